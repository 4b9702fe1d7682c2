// Package echo tests a link with probes that the neighbour's forwarding plane
// returns (RFC 9747). That needs nothing of its routing daemon, and so goes on
// working while the daemon restarts. The package does no I/O and reads no clock.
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
	Unproven State = iota // so their absence means nothing
	Working
	Failed
)

func (s State) String() string { return [...]string{"unproven", "working", "failed"}[s] }

const (
	busyInterval   = 50 * time.Millisecond
	idleInterval   = 30 * time.Second
	slowInterval   = time.Second           // while failed, or unproven under traffic
	chaseInterval  = 15 * time.Millisecond // once a probe is overdue
	leastPatience  = 120 * time.Millisecond
	mostPatience   = 2 * time.Second
	proof          = 8   // echoes that make a link Working
	mourning       = 30  // unanswered probes after which a firewall is likelier than a fault
	longestRun     = 100 // of unanswered probes that is waited for
	falseAlarmOdds = 1e-8
)

// A Session tests one link. The zero value is ready, and wants to send at once.
type Session struct {
	state    State
	proofs   int
	failedAt time.Time

	number     uint32 // of the latest probe
	unanswered int    // the latest probes that have not returned
	sentAt     [128]time.Time
	owed       bool // a hint asks for a probe now

	trafficGap   time.Duration
	trafficUntil time.Time

	sent, lost    float64 // of the last thousand or so
	delay, jitter time.Duration
	hiccup        time.Duration // the longest recent silence that proved harmless
}

// State returns the verdict so far.
func (s *Session) State() State { return s.state }

// Delay returns the smoothed round-trip time and its mean deviation, as in RFC 6298.
func (s *Session) Delay() (delay, jitter time.Duration) { return s.delay, s.jitter }

// Unanswered returns how many of the latest probes have not come back.
func (s *Session) Unanswered() int { return s.unanswered }

// Carried reports the packets that the link has sent in the period that ends
// now. Probes are never more frequent than those.
func (s *Session) Carried(packets uint64, period time.Duration, now time.Time) {
	if packets > 0 {
		s.trafficGap, s.trafficUntil = max(busyInterval, period/time.Duration(packets)), now.Add(2*period)
	}
}

// Suspect has the link tested now, for there are signs that it is gone.
func (s *Session) Suspect() { s.owed = s.state == Working }

func (s *Session) at(number uint32) *time.Time { return &s.sentAt[number%uint32(len(s.sentAt))] }

func (s *Session) overdue() time.Duration { return max(chaseInterval, s.delay+4*s.jitter) }

// Next returns when Tick has work to do.
func (s *Session) Next() time.Time {
	last := *s.at(s.number)
	busy := last.Before(s.trafficUntil)
	switch {
	case s.state != Working:
		limit := 2 * idleInterval
		if busy || s.state == Failed {
			limit = slowInterval
		}
		return last.Add(min(s.overdue()<<min(s.unanswered, 16), limit))
	case s.unanswered == 1:
		return last.Add(s.overdue())
	case s.unanswered > 1:
		return last.Add(max(chaseInterval, s.overdue()/4))
	case s.owed:
		return last.Add(chaseInterval)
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
	if s.state == Working && now.Sub(due) > leastPatience {
		s.unanswered = 0 // we were not running, and may not have listened either
	}
	switch {
	case s.state == Working && s.silentTooLong(now):
		s.state, s.proofs, s.unanswered, s.failedAt = Failed, 0, 0, now
	case s.state == Working && s.unanswered >= longestRun, s.state == Failed && s.unanswered >= mourning:
		s.state, s.proofs = Unproven, 0
	}
	s.number++
	s.unanswered, s.owed = min(s.unanswered+1, len(s.sentAt)), false
	*s.at(s.number) = now
	return s.number, true
}

// silentTooLong wants a run of losses that the link's own loss would all but never make.
func (s *Session) silentTooLong(now time.Time) bool {
	loss := (s.lost + 2*math.Sqrt(s.lost) + 3) / (s.sent + 3) // errs on the high side, less so with more probes
	run := math.Ceil(math.Log(falseAlarmOdds) / math.Log(min(loss, 0.99)))
	if float64(s.unanswered) < run {
		return false
	}
	first := s.number - uint32(s.unanswered) + 1
	patience := min(max(leastPatience, 2*s.hiccup), mostPatience)
	return now.Sub(*s.at(first)) >= patience && now.Sub(*s.at(first + uint32(run) - 1)) >= s.overdue()
}

// Returned takes an echo. One that is not direct came back over other links,
// whose faults must not be held against this one.
func (s *Session) Returned(number uint32, direct bool, now time.Time) {
	later := s.number - number
	if later >= uint32(len(s.sentAt)) || s.at(number).IsZero() {
		return
	}
	if !direct {
		s.state, s.proofs = Unproven, 0
		return
	}
	s.measure(now.Sub(*s.at(number)))
	if int(later) >= s.unanswered { // overtaken, or given up
		return
	}
	if s.state == Working || s.proofs > 0 {
		s.lost += float64(s.unanswered - 1 - int(later))
		s.sent += float64(s.unanswered - int(later))
		s.remember(now.Sub(*s.at(s.number - uint32(s.unanswered) + 1)))
	}
	s.unanswered = int(later)
	if s.proofs = min(s.proofs+1, proof); s.proofs == proof {
		if s.state == Failed && now.Sub(s.failedAt) < mostPatience { // a false alarm, or as good as one
			s.remember(max(leastPatience, 2*s.hiccup))
		}
		s.state = Working
	}
}

func (s *Session) measure(roundTrip time.Duration) {
	if s.delay == 0 {
		s.delay, s.jitter = roundTrip, roundTrip/2
	}
	s.jitter += ((roundTrip - s.delay).Abs() - s.jitter) / 4
	s.delay += (roundTrip - s.delay) / 8
}

// remember notes a silence that ended, and lets older knowledge fade.
func (s *Session) remember(silence time.Duration) {
	const memory = 1000 // probes
	s.hiccup = min(max(s.hiccup-s.hiccup/memory, silence), mostPatience)
	if s.sent > memory {
		s.sent, s.lost = s.sent*7/8, s.lost*7/8
	}
}
