package echo

import "time"

// This file decides when a link is in doubt, and when it has failed.

// A check is the probing of a link since its last sign of life.
//
// A routine check measures delay and loss, and takes seconds to fail a link. An urgent one has a cause:
// frames that should have come have not. It probes quickly, and ends with any frame from the neighbour.
type check struct {
	probes int

	urgent        bool
	since         time.Time // when the silence began
	streamStopped bool      // the neighbour's steady stream is what is missing
	reported      bool      // we have told the neighbour
	overheard     bool      // another router misses the neighbour too
	complaint     time.Time // when the neighbour told us that our stream has stopped
	confirmed     bool      // and our own counters agree
}

func (c *check) restart(now time.Time) {
	*c = check{urgent: c.urgent, since: now, streamStopped: c.streamStopped}
}

const (
	silentAfter = 100 * time.Millisecond
	// A link fails after this silence. Most fades are shorter.
	failAfter, failAfterMoving = 225 * time.Millisecond, 80 * time.Millisecond
	// On a link that has faded lately, the time rises above the length of those fades.
	maxFailAfter = time.Second

	// A stream has stopped when it has paused for so many times as long as before.
	pausesToStop = 3

	// The odds that the link's usual loss explains a verdict.
	silentOdds, failedOdds = 1e-3, 1e-8
	// Less will do where faults are common, or another router agrees.
	failedOddsMoving, failedOddsOverheard = 1e-4, 1e-6
	// This loss is assumed where a full queue may be dropping probes, or where nothing else speaks against the link.
	assumedLoss = 0.64
	// maxRun is the most probes that a verdict waits for. A link that needs more is left to the routing protocol.
	maxRun = 100

	// A neighbour needs this long to see that a stream is steady, and this many frames a second despite loss.
	watchedAfter, watchedRate = 300 * time.Millisecond, 1.5 * steadyRate
)

// Suspect starts an urgent check, because there are other signs that the link is down.
func (s *Session) Suspect(now time.Time) {
	if s.state == Working && !s.check.urgent {
		s.check = check{urgent: true, since: latest(s.heardAt, now.Add(-busyInterval))}
	}
}

// Reported takes the neighbour's report that our frames have stopped arriving, which came by another way.
func (s *Session) Reported(now time.Time) {
	s.Suspect(now)
	if s.proven() && s.check.complaint.IsZero() {
		s.check.complaint = now
	}
}

// Overheard takes another router's report that the neighbour's frames have stopped arriving. A full queue can
// cause that too, and only a link in use knows of that queue. So other links ignore it.
func (s *Session) Overheard(now time.Time) {
	if s.out.steady() && !s.out.stopped(now) {
		s.Suspect(now)
		s.check.overheard = s.check.urgent && s.queueAllowance(now) < unknownQueue // long queues explain both signs
	}
}

func (s *Session) lookForTrouble(now time.Time) {
	if pause := s.pauseToStop(now); s.in.steady() && now.Sub(s.in.last) >= pause && s.heardAt.Sub(s.in.last) < s.in.longestPause() {
		s.Suspect(now)
		s.check.since = earliest(s.check.since, latest(s.in.last, now.Add(-pause-watchPoll)))
		s.check.streamStopped = true
	}
	if s.out.last.After(s.heardAt) && now.Sub(s.heardAt) >= busyInterval && !s.neighborWatches(now) && !s.Congested(now) {
		s.Suspect(now)
	}
}

// pauseToStop returns how long the neighbour's stream must pause to count as stopped. Full queues make long pauses.
func (s *Session) pauseToStop(now time.Time) time.Duration {
	if s.Congested(now) {
		return max(s.in.longestPause(), min(s.failAfter(now)/2, silentAfter), pausesToStop*s.in.pause)
	}
	return s.in.longestPause()
}

func (s *Session) neighborWatches(now time.Time) bool {
	return s.Watched && s.out.rate >= watchedRate && now.Sub(s.out.since) >= watchedAfter && s.heardAt.After(s.out.since)
}

func (s *Session) failAfter(now time.Time) time.Duration {
	if s.Moving {
		return failAfterMoving
	}
	return min(max(failAfter, s.fade(now)*3/2), maxFailAfter)
}

// reportDue does not wait for probes that a queue may hold. The neighbour knows whether it has gone on sending.
func (s *Session) reportDue(now time.Time) bool {
	if !s.check.streamStopped || s.check.reported || s.check.probes == 0 {
		return false
	}
	if s.Congested(now) {
		return now.Sub(s.check.since) >= s.pauseToStop(now)
	}
	return s.state == Silent
}

// confirmsComplaint reports whether the neighbour misses frames that were really sent, or both ends miss each other's.
// Its report has also been sent on this link, through the same queue. So if nothing has come, frames are lost, not late.
func (s *Session) confirmsComplaint(now time.Time) bool {
	if s.check.complaint.IsZero() || s.check.complaint.Sub(s.heardAt) < failAfterMoving/2 {
		return false
	}
	keptSending := s.out.steady() && !s.out.stopped(now) && now.Sub(s.out.since) >= watchedAfter+s.delay
	return keptSending || s.check.reported
}

func (s *Session) judge(now time.Time) {
	c := &s.check
	c.confirmed = c.confirmed || s.confirmsComplaint(now)
	silence, limit := now.Sub(c.since), s.failAfter(now)
	certain := c.urgent && !s.Congested(now)
	longEnough := !c.urgent || silence >= limit
	// A queue that has filled since the last echo thins a stream out. If the link has really failed, the sender will say so.
	if c.streamStopped && !s.Moving && !s.out.last.After(c.since) {
		certain = certain && silence >= pausesToStop*s.in.pause
		longEnough = longEnough && (!s.in.thin() || silence >= maxFailAfter)
	}
	loss, odds := s.loss(), failedOdds
	if !certain {
		loss = max(loss, assumedLoss)
	} else if s.Moving {
		odds = failedOddsMoving
	}
	if c.overheard {
		odds = failedOddsOverheard
	}
	switch {
	case c.confirmed && now.Sub(c.complaint) >= s.restOfSilence(now),
		s.lostInARow(unlikelyRun(loss, odds), now) && longEnough:
		s.state, s.unheard = Failed, now
		if !c.urgent {
			c.since = now
		}
	case c.confirmed, certain && s.lostInARow(unlikelyRun(loss, silentOdds), now) && silence >= min(limit/2, silentAfter):
		s.state = Silent
	case c.probes > maxRun && unlikelyRun(loss, odds) > maxRun:
		s.forget()
	}
}

// restOfSilence returns how long a link must stay silent after the neighbour's report. Queues have delayed that already.
func (s *Session) restOfSilence(now time.Time) time.Duration {
	limit := s.failAfter(now)
	rest := limit - min(limit/2, silentAfter)
	if s.Congested(now) {
		return rest / 2
	}
	return rest
}

// lostInARow reports whether the check has sent so many probes, and the last of those is overdue.
func (s *Session) lostInARow(run int, now time.Time) bool {
	later := s.check.probes - run
	if later < 0 || run > maxRun {
		return false
	}
	return later >= len(s.sentAt) || now.Sub(*s.sendTime(s.number - uint32(later))) >= s.echoTimeout(now)
}

func (s *Session) echoTimeout(now time.Time) time.Duration {
	return max(retryInterval, s.delay+4*s.jitter, s.quickest+s.queueAllowance(now))
}

func earliest(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
