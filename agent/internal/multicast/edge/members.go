package edge

import (
	"net/netip"
	"slices"
	"time"

	of "meshflow/openflow"
)

// The timers of RFC 3376, section 8.
const (
	robustness                  = 2
	queryInterval, queryTimeout = 125 * time.Second, 10 * time.Second
	memberTimeout               = robustness*queryInterval + queryTimeout
	lastMemberInterval          = time.Second
)

// leaveDelay is how long a group that has been left keeps its place in a tree.
const leaveDelay = 30 * time.Second

// A Segment is an interface with clients.
type Segment struct {
	Name string
	// Addresses are the router's there, with the length of their subnets.
	Addresses []netip.Prefix
}

type segment struct {
	Segment
	queries   int // that have been sent
	nextQuery time.Time
}

func (s Segment) isLocalHost(host netip.Addr) bool {
	return !host.IsLinkLocalUnicast() && slices.ContainsFunc(s.Addresses, func(p netip.Prefix) bool { return p.Contains(host) })
}

// membership is a group's receivers.
type membership struct {
	on     map[string]*listeners // by segment
	leftAt time.Time             // when the last one went
}

type listeners struct {
	until     time.Time
	leaving   bool      // one has left, and the others have yet to speak up
	nextQuery time.Time // zero if they have been asked twice
}

// SetSegments replaces the segments. One that is new, or has a new address, is queried for its receivers.
func (e *Edge) SetSegments(all []Segment, now time.Time) {
	old := e.segments
	e.segments = map[string]*segment{}
	for _, s := range all {
		known := old[s.Name]
		if known == nil || !slices.Equal(known.Addresses, s.Addresses) {
			known = &segment{Segment: s}
			e.learningUntil = now.Add((robustness + 1) * lastMemberInterval)
		}
		e.segments[s.Name] = known
	}
	e.tickMembers(now)
}

func (e *Edge) sendQuery(s *segment, group netip.Addr, within time.Duration) {
	for _, p := range s.Addresses {
		if from := p.Addr(); from.Is4() && group.Is4() || from.Is6() && group.Is6() && from.IsLinkLocalUnicast() {
			to, packet := query(from, group, within)
			_ = e.out.ToClients(s.Name, to, packet) // queries are repeated
			return
		}
	}
}

func (e *Edge) receiveRecord(s *segment, r record, now time.Time) {
	m := e.joined[r.group]
	switch {
	case !routable(r.group):
	case !r.joins:
		if m != nil && m.on[s.Name] != nil && !m.on[s.Name].leaving {
			m.on[s.Name] = &listeners{now.Add(robustness * lastMemberInterval), true, now.Add(lastMemberInterval / 2)}
			e.sendQuery(s, r.group, lastMemberInterval)
		}
	case m == nil && !e.hasRoom(r.group, len(e.joined), of.MaxJoinedGroups):
		e.Counters.OverLimit++
	default:
		if m == nil {
			m = &membership{on: map[string]*listeners{}}
		}
		e.changed = e.changed || len(m.on) == 0
		e.joined[r.group] = m
		m.on[s.Name] = &listeners{until: now.Add(memberTimeout)}
	}
}

func (e *Edge) tickMembers(now time.Time) {
	for _, s := range e.segments {
		if now.Before(s.nextQuery) {
			continue
		}
		within, gap := queryTimeout, queryInterval
		s.queries++
		if s.queries <= robustness { // after a restart, receivers are waiting
			within, gap = lastMemberInterval/2, lastMemberInterval
		}
		s.nextQuery = now.Add(gap)
		e.sendQuery(s, netip.IPv4Unspecified(), within)
		e.sendQuery(s, netip.IPv6Unspecified(), within)
	}
	for group, m := range e.joined {
		for name, l := range m.on {
			if e.segments[name] == nil || !now.Before(l.until) {
				delete(m.on, name)
				m.leftAt, e.changed = now, true
			} else if !l.nextQuery.IsZero() && !now.Before(l.nextQuery) {
				l.nextQuery = time.Time{}
				e.sendQuery(e.segments[name], group, lastMemberInterval)
			}
		}
		if len(m.on) == 0 && now.Sub(m.leftAt) >= leaveDelay {
			delete(e.joined, group)
			e.changed = true
		}
	}
}
