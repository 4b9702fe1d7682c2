package echo

import "time"

// This file says when a session reads its counters, and when it probes.

const (
	// Reading the counters costs no airtime, only a little CPU time.
	watchPoll  = 20 * time.Millisecond  // of a link in use
	activePoll = 100 * time.Millisecond // of the other links of its interface, since the traffic may move there
	idlePoll   = 500 * time.Millisecond
	activeTime = 2 * time.Second // how long a link or an interface counts as in use

	retryInterval     = 10 * time.Millisecond // in an urgent check
	busyInterval      = 50 * time.Millisecond // while we send, hear nothing, and nobody watches
	routineInterval   = 2 * time.Second       // on a link in use
	congestedInterval = 3 * time.Second
	idleInterval      = 30 * time.Second
)

// Next returns when Tick has work to do.
func (s *Session) Next() time.Time {
	poll := s.pollInterval()
	nextPoll := s.lastTick.Add(poll - max(s.lastTick.Sub(s.iface.epoch), 0)%poll)
	return earliest(nextPoll, latest(s.nextProbe(), s.lastTick))
}

func (s *Session) pollInterval() time.Duration {
	now := s.lastTick
	sending := now.Sub(s.out.last) < activeTime && s.out.rate >= steadyRate/2
	receiving := now.Sub(s.in.last) < activeTime && s.in.steady()
	switch {
	case s.proven() && s.check.urgent:
		return retryInterval
	case s.proven() && (sending || receiving):
		return watchPoll
	case s.Moving || now.Sub(s.iface.lastStream) < activeTime:
		return activePoll
	}
	return idlePoll
}

func (s *Session) nextProbe() time.Time {
	return latest(s.lastProbe().Add(s.probeInterval(s.lastTick)), s.overBudget)
}

func (s *Session) probeInterval(now time.Time) time.Duration {
	last := s.lastProbe()
	inUse := s.out.last.After(last) || s.in.steady() && s.in.last.After(last)
	timeout := s.echoTimeout(now)
	switch {
	case s.state == Unproven && inUse:
		return min(timeout<<min(s.unanswered+s.detours, 16), time.Second)
	case s.state == Unproven:
		return min(timeout<<min(s.unanswered+s.detours, 16), 2*idleInterval)
	case s.state == Failed:
		return s.recoveryInterval(last)
	case s.check.urgent:
		return s.urgentInterval(timeout, now)
	case s.iface.untested() && inUse && s.check.probes > 2 && now.Sub(s.heardAt) > 2*timeout:
		return busyInterval // the link may have died before the load began, and then no echo will ever test the queues
	case s.iface.untested() && inUse:
		return unknownQueue
	case s.Congested(now) && (inUse || s.check.probes > 0):
		return congestedInterval
	case s.check.probes > 0:
		return max(timeout, busyInterval)
	case inUse:
		return routineInterval
	case s.inflated(): // what a past load has left must not stand for long
		return min(max(last.Sub(latest(s.out.last, s.provenAt)), routineInterval), idleInterval)
	}
	return idleInterval
}

// urgentInterval sends few probes while the first may only be late, and many once it is lost.
func (s *Session) urgentInterval(timeout time.Duration, now time.Time) time.Duration {
	switch {
	case s.check.probes == 0:
		return 0
	case now.Sub(s.check.since) < timeout && !s.check.overheard:
		return max(retryInterval, timeout/3)
	}
	return max(retryInterval, timeout/24)
}

// recoveryInterval grows with the outage, so that finding the link again adds little to it.
func (s *Session) recoveryInterval(lastProbe time.Time) time.Duration {
	outage := lastProbe.Sub(s.check.since)
	switch {
	case s.heardAt.After(lastProbe):
		return min(outage/8, activePoll)
	case s.Moving && !s.helloAt.After(s.check.since): // HELLOs are frequent, and find it sooner
		return min(2*outage, idleInterval)
	case s.bringsHellos(lastProbe):
		return min(outage/8, time.Second)
	}
	return min(outage/8, idleInterval)
}
