// Package echo tests a link with probes that the neighbour's forwarding plane returns: unaffiliated
// BFD echo, RFC 9747. That needs nothing of the neighbour's routing daemon, and so goes on working while
// the daemon restarts. Padded probes find the link's path MTU. The package does no I/O and reads no clock.
package echo

import (
	"math"
	"time"
)

// State is what echoes say of a link.
type State uint8

// States.
//
//	Unproven --echoes return--> Working --they stop--> Failed
//	    ^                          ^----they return------|
//	    '-------------------they stay away---------------'
const (
	Unproven State = iota // too few echoes have returned for their absence to mean a fault
	Working
	Failed
)

func (s State) String() string { return [...]string{"unproven", "working", "failed"}[s] }

const (
	busyInterval  = 50 * time.Millisecond
	idleInterval  = 30 * time.Second
	slowInterval  = time.Second           // while failed, or unproven under traffic
	retryInterval = 15 * time.Millisecond // once a probe is overdue

	// The detection time is how long a link must be silent to fail.
	minDetectionTime, maxDetectionTime = 120 * time.Millisecond, 2 * time.Second

	echoesToWork         = 8   // echoes that make a link Working
	maxUnansweredFailed  = 30  // unanswered probes of a Failed link, after which a firewall is likelier than a fault
	maxUnansweredWorking = 100 // unanswered probes after which a link too lossy to fail becomes Unproven
	falseAlarmOdds       = 1e-8
)

// A Session tests one link. The zero value is ready, and wants to send at once.
type Session struct {
	state    State
	echoes   int // echoes so far, up to echoesToWork
	failedAt time.Time

	number     uint32 // of the latest probe
	unanswered int    // the latest probes that have not returned
	sentAt     [128]time.Time
	probeNow   bool // Suspect has asked for a probe now

	trafficGap   time.Duration
	trafficUntil time.Time

	sent, lost     float64 // of the last thousand or so
	delay, jitter  time.Duration
	longestSilence time.Duration // the longest recent silence that was no failure
}

// State returns the link's present state.
func (s *Session) State() State { return s.state }

// Delay returns the smoothed round-trip time and its mean deviation, as in RFC 6298.
func (s *Session) Delay() (delay, jitter time.Duration) { return s.delay, s.jitter }

// Unanswered returns how many of the latest probes have not come back.
func (s *Session) Unanswered() int { return s.unanswered }

// Carried reports the packets that the link has sent in the period that ends
// now. Probes are never more frequent than those.
func (s *Session) Carried(packets uint64, period time.Duration, now time.Time) {
	if packets > 0 {
		s.trafficGap = max(busyInterval, period/time.Duration(packets))
		s.trafficUntil = now.Add(2 * period)
	}
}

// Suspect asks for a probe now, because there are other signs that the link is down.
func (s *Session) Suspect() { s.probeNow = s.state == Working }

func (s *Session) sendTime(number uint32) *time.Time { return &s.sentAt[number%uint32(len(s.sentAt))] }

func (s *Session) echoTimeout() time.Duration { return max(retryInterval, s.delay+4*s.jitter) }

// Next returns when Tick has work to do.
func (s *Session) Next() time.Time {
	last := *s.sendTime(s.number)
	busy := last.Before(s.trafficUntil)
	switch {
	case s.state != Working:
		limit := 2 * idleInterval
		if busy || s.state == Failed {
			limit = slowInterval
		}
		return last.Add(min(s.echoTimeout()<<min(s.unanswered, 16), limit))
	case s.unanswered == 1:
		return last.Add(s.echoTimeout())
	case s.unanswered > 1:
		return last.Add(max(retryInterval, s.echoTimeout()/4))
	case s.probeNow:
		return last.Add(retryInterval)
	case busy:
		return last.Add(s.trafficGap)
	}
	return last.Add(idleInterval)
}

// Tick returns the number of a probe to send, if one is due.
func (s *Session) Tick(now time.Time) (number uint32, send bool) {
	due := s.Next()
	if now.Before(due) {
		return 0, false
	}
	if s.state == Working && now.Sub(due) > minDetectionTime {
		s.unanswered = 0 // this process was stalled, and may have missed the echoes
	}
	switch {
	case s.state == Working && s.silentTooLong(now):
		s.state, s.failedAt = Failed, now
		s.echoes, s.unanswered = 0, 0
	case s.state == Working && s.unanswered >= maxUnansweredWorking, s.state == Failed && s.unanswered >= maxUnansweredFailed:
		s.state, s.echoes = Unproven, 0
	}
	s.number++
	s.unanswered = min(s.unanswered+1, len(s.sentAt))
	s.probeNow = false
	*s.sendTime(s.number) = now
	return s.number, true
}

// silentTooLong reports whether the detection time has passed, with a run of losses too long for the link's loss estimate to explain.
func (s *Session) silentTooLong(now time.Time) bool {
	loss := (s.lost + 2*math.Sqrt(s.lost) + 3) / (s.sent + 3) // errs on the high side, less so with more probes
	run := math.Ceil(math.Log(falseAlarmOdds) / math.Log(min(loss, 0.99)))
	if float64(s.unanswered) < run {
		return false
	}
	first := s.number - uint32(s.unanswered) + 1
	detectionTime := min(max(minDetectionTime, 2*s.longestSilence), maxDetectionTime)
	return now.Sub(*s.sendTime(first)) >= detectionTime && now.Sub(*s.sendTime(first + uint32(run) - 1)) >= s.echoTimeout()
}

// Returned takes an echo. One that is not direct came back over other links,
// whose faults must not be held against this one.
func (s *Session) Returned(number uint32, direct bool, now time.Time) {
	later := s.number - number
	if later >= uint32(len(s.sentAt)) || s.sendTime(number).IsZero() {
		return
	}
	if !direct {
		s.state, s.echoes = Unproven, 0
		return
	}
	s.updateDelay(now.Sub(*s.sendTime(number)))
	if int(later) >= s.unanswered { // overtaken, or given up
		return
	}
	if s.state == Working || s.echoes > 0 {
		s.lost += float64(s.unanswered - 1 - int(later))
		s.sent += float64(s.unanswered - int(later))
		s.recordSilence(now.Sub(*s.sendTime(s.number - uint32(s.unanswered) + 1)))
	}
	s.unanswered = int(later)
	s.echoes = min(s.echoes+1, echoesToWork)
	if s.echoes == echoesToWork {
		if s.state == Failed && now.Sub(s.failedAt) < maxDetectionTime { // a false alarm, or as good as one
			s.recordSilence(max(minDetectionTime, 2*s.longestSilence))
		}
		s.state = Working
	}
}

func (s *Session) updateDelay(roundTrip time.Duration) {
	if s.delay == 0 {
		s.delay, s.jitter = roundTrip, roundTrip/2
	}
	s.jitter += ((roundTrip - s.delay).Abs() - s.jitter) / 4
	s.delay += (roundTrip - s.delay) / 8
}

// recordSilence notes a silence that ended, and decays the older statistics.
func (s *Session) recordSilence(silence time.Duration) {
	const window = 1000 // probes
	s.longestSilence = min(max(s.longestSilence-s.longestSilence/window, silence), maxDetectionTime)
	if s.sent > window {
		s.sent, s.lost = s.sent*7/8, s.lost*7/8
	}
}
