package echo

import (
	"math"
	"time"
)

// A Method is a way to make a neighbour send a packet back.
type Method uint8

// Methods. Each works with some neighbours that do not answer the other.
const (
	// LinkLocalPing is an ICMPv6 echo request. Its reply crosses the same link, whatever the neighbour's routes.
	LinkLocalPing Method = iota
	// Forwarded is a padded BFD echo. It needs no IPv6, but comes back by the neighbour's route.
	Forwarded
)

// An MTUProbe asks the caller to send a padded probe.
type MTUProbe struct {
	Method Method
	Number uint32
	Size   int // of the IP packet
}

const (
	// smallSize crosses any link, and holds a probe of either method and family.
	smallSize = 96
	// maxProbeSize is a jumbo frame. Only virtual links have larger MTUs.
	maxProbeSize = 9216

	minProbeInterval, maxRoundTrip = 100 * time.Millisecond, 2 * time.Second
	// congestionDelay marks a full queue, which drops large packets before small ones.
	congestionDelay = 100 * time.Millisecond

	// The odds that random loss is mistaken for a size limit: in the first test of the
	// full size, which decides, and in each step of the search for the limit.
	falseLimitOdds, searchOdds = 1e-6, 0.02
	maxAttempts                = 300 // in the test of one size
	maxUnanswered              = 6   // small probes, after which a method is given up

	firstRetryInterval = 2 * time.Second
	idleCheckInterval  = 30 * time.Minute // more often would be most of an idle router's bytes
	busyCheckInterval  = 10 * time.Second
	// trafficPerCheck is how much traffic, in full-size packets, justifies an early check.
	trafficPerCheck = 10

	recoveryInterval  = 5 * time.Second
	remeasureInterval = 10 * time.Minute
	// The hold-down keeps a path MTU in force while the return direction cannot be tested. It doubles between these.
	minHoldDown, maxHoldDown = 30 * time.Second, 30 * time.Minute
)

// An MTUSession finds out whether a link silently drops packets that the
// interface's MTU allows, in the manner of RFC 8899. A healthy link costs one
// full-size probe for each check. If that is lost, each further one is paired
// with a small probe, and only losses beside a returned small probe count.
type MTUSession struct {
	mtu     int
	pathMTU int // the result: the largest size that passes, or 0 if the interface's MTU does

	number    uint32
	recent    [32]sentProbe
	method    Method // that last brought a probe back
	pingWorks bool
	minRTT    time.Duration
	latestRTT time.Duration

	check     *mtuCheck // nil between checks
	due       time.Time
	checkedAt time.Time
	retry     time.Duration // until the next check, while none has been conclusive
	carried   uint64        // bytes since the last check

	holdDown  time.Duration
	heldUntil time.Time
}

type sentProbe struct {
	MTUProbe
	at         time.Time
	pairedSize int // for a small probe, the size of the large one that it went with
}

// An mtuCheck tests the full size, then searches for the limit, then tests the full size once more.
type mtuCheck struct {
	passes, fails int // the largest size known to pass, and the smallest known to fail; 0 before that

	size         int // under test
	attempts     int
	largeLosses  int // losses of that size beside a small probe that returned
	smallSent    [2]int
	smallReturns [2]int
	indirect     bool // Forwarded probes return over other links
}

// NewMTUSession starts to test a link whose interface has an MTU. pathMTU is an earlier result, or 0.
func NewMTUSession(mtu, pathMTU int, now time.Time) *MTUSession {
	s := &MTUSession{mtu: min(mtu, maxProbeSize), due: now, retry: firstRetryInterval, holdDown: minHoldDown}
	if pathMTU >= smallSize && pathMTU < s.mtu {
		s.pathMTU, s.heldUntil = pathMTU, now.Add(minHoldDown)
	}
	return s
}

// PathMTU returns the link's path MTU, or 0 unless that is known to be below the interface's MTU.
func (s *MTUSession) PathMTU() int { return s.pathMTU }

// Carried reports bytes that were sent on the link. A link in use is checked more often.
func (s *MTUSession) Carried(bytes uint64) { s.carried += bytes }

// Next returns when Tick has work to do.
func (s *MTUSession) Next() time.Time {
	early := s.checkedAt.Add(busyCheckInterval)
	if s.check == nil && s.pathMTU == 0 && s.carried >= trafficPerCheck*uint64(s.mtu) && early.Before(s.due) {
		return early
	}
	return s.due
}

// Tick returns the probes to send now.
func (s *MTUSession) Tick(now time.Time) []MTUProbe {
	if now.Before(s.Next()) || s.mtu <= smallSize {
		return nil
	}
	if s.check == nil {
		if s.pathMTU != 0 && now.Sub(s.checkedAt) < remeasureInterval {
			return s.probeForRecovery(now)
		}
		s.startCheck()
	}
	if s.check.sizeFails() {
		s.sizeFailed(now)
	}
	if s.check == nil {
		return nil
	}
	return s.attempt(now)
}

func (s *MTUSession) startCheck() { s.check = &mtuCheck{size: s.mtu, passes: smallSize} }

// probeForRecovery tries one byte more than is known to pass.
func (s *MTUSession) probeForRecovery(now time.Time) []MTUProbe {
	s.due = now.Add(recoveryInterval)
	method := Forwarded
	if s.pingWorks {
		method = LinkLocalPing
	}
	return []MTUProbe{s.newProbe(method, s.pathMTU+1, 0, now)}
}

func (s *MTUSession) attempt(now time.Time) []MTUProbe {
	c := s.check
	if c.unanswered(LinkLocalPing) {
		s.pingWorks = false
	}
	method, ok := s.chooseMethod()
	if !ok || c.attempts == maxAttempts {
		s.endCheck(now) // with no result
		return nil
	}
	first := c.attempts == 0 && c.fails == 0
	c.attempts++
	s.due = now.Add(max(minProbeInterval, 2*s.latestRTT))
	var probes []MTUProbe
	pairedSize := 0
	if first || c.smallReturns[method] > 0 { // a neighbour that returns nothing gets small probes only
		probes = append(probes, s.newProbe(method, c.size, 0, now))
		pairedSize = c.size
	}
	if !first {
		probes = append(probes, s.newProbe(method, smallSize, pairedSize, now))
		c.smallSent[method]++
	}
	return probes
}

// chooseMethod alternates, so that a filter against one kind of large packet is not mistaken for a size limit.
func (s *MTUSession) chooseMethod() (method Method, ok bool) {
	c := s.check
	method = (s.method + Method(c.attempts%2)) % 2
	for _, m := range []Method{method, 1 - method} {
		redundant := m == Forwarded && c.indirect && s.pingWorks
		if !c.unanswered(m) && !redundant {
			return m, true
		}
	}
	return 0, false
}

func (c *mtuCheck) unanswered(m Method) bool {
	return c.smallReturns[m] == 0 && c.smallSent[m] >= maxUnanswered
}

// sizeFails reports whether the size under test has been lost too often for chance.
func (c *mtuCheck) sizeFails() bool {
	var sent, back int
	for m := range c.smallSent {
		if c.smallReturns[m] > 0 {
			sent, back = sent+c.smallSent[m], back+c.smallReturns[m]
		}
	}
	if back == 0 {
		return false
	}
	// Bit errors hit long frames more often, so expect only half as many of them to return.
	expected := float64(back) / float64(sent) / 2
	odds := searchOdds
	if c.fails == 0 {
		odds = falseLimitOdds
	}
	return math.Pow(1-expected, float64(c.largeLosses)) < odds
}

func (s *MTUSession) sizeFailed(now time.Time) {
	c := s.check
	if c.fails != c.passes+1 { // the search is not over
		c.fails = c.size
		s.nextSize()
		return
	}
	if s.pathMTU == 0 {
		s.heldUntil = now.Add(s.holdDown)
		s.holdDown = min(2*s.holdDown, maxHoldDown)
	}
	s.pathMTU = c.passes
	s.endCheck(now)
}

// nextSize halves the range. When none is left it returns to the full size, in case the fault has passed.
func (s *MTUSession) nextSize() {
	c := s.check
	c.size = (c.passes + c.fails) / 2
	c.attempts, c.largeLosses = 0, 0
	if c.fails == c.passes+1 {
		c.size = s.mtu
	}
}

func (s *MTUSession) endCheck(now time.Time) {
	s.check = nil
	s.checkedAt, s.carried = now, 0
	s.due = now.Add(s.retry)
	s.retry = min(2*s.retry, idleCheckInterval)
	if s.pathMTU != 0 {
		s.due = now.Add(recoveryInterval)
	}
}

func (s *MTUSession) newProbe(method Method, size, pairedSize int, now time.Time) MTUProbe {
	s.number++
	probe := MTUProbe{method, s.number, size}
	s.recent[s.number%uint32(len(s.recent))] = sentProbe{probe, now, pairedSize}
	return probe
}

// Returned takes a probe that has come back. One that is not direct came back over other links.
func (s *MTUSession) Returned(number uint32, direct bool, now time.Time) {
	slot := &s.recent[number%uint32(len(s.recent))]
	if slot.Number != number || slot.at.IsZero() {
		return
	}
	probe := *slot
	*slot = sentProbe{} // a duplicate must not count again
	s.latestRTT = min(now.Sub(probe.at), maxRoundTrip)
	if s.minRTT == 0 || s.latestRTT < s.minRTT {
		s.minRTT = s.latestRTT
	}
	s.pingWorks = s.pingWorks || probe.Method == LinkLocalPing
	if s.check != nil && !direct {
		s.check.indirect = true
	}
	switch {
	case probe.Size == smallSize:
		s.smallReturned(probe)
	case direct:
		s.method = probe.Method
		s.largeReturned(probe.Size, true, now)
	case s.pingWorks: // it tests both directions, so it decides
	case s.pathMTU == 0 || !now.Before(s.heldUntil):
		// Once the link is avoided, the neighbour returns probes over other links, which tests one
		// direction only. The other can only be tested by using the link again, hence the hold-down.
		s.largeReturned(probe.Size, false, now)
	case s.check != nil:
		s.endCheck(now)
	}
}

func (s *MTUSession) smallReturned(probe sentProbe) {
	c := s.check
	if c == nil || c.smallReturns[probe.Method] == c.smallSent[probe.Method] {
		return
	}
	c.smallReturns[probe.Method]++
	if probe.pairedSize == c.size && s.latestRTT < s.minRTT+congestionDelay {
		c.largeLosses++
	}
}

func (s *MTUSession) largeReturned(size int, direct bool, now time.Time) {
	c := s.check
	switch {
	case size == s.mtu:
		if direct {
			s.retry, s.holdDown = idleCheckInterval, minHoldDown
		} else if s.pathMTU != 0 {
			s.retry = firstRetryInterval // check again as soon as the neighbour uses the link
		}
		s.pathMTU = 0
		s.endCheck(now)
	case c == nil:
		if s.pathMTU != 0 && size > s.pathMTU {
			s.startCheck()
			s.due = now
		}
	case c.fails != 0 && size > c.passes:
		c.passes = size
		if size >= c.fails { // it was only late
			c.fails = s.mtu
		}
		s.nextSize()
	}
}
