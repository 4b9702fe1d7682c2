package olsr

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/internal/valid"
	"meshflow/olsr/wire"
)

// This file detects duplicate addresses. Routers that share an address are told
// apart by their main addresses or, where those are the same, by their message
// sequence numbers. A restart, or an address that moves, replaces one user of
// the address with another. Only users that keep taking turns are a conflict.

// A Conflict is an address that several routers use at once.
type Conflict struct {
	Address   netip.Addr
	Own       bool         // this router is one of them
	Routers   []netip.Addr // their main addresses, each once
	Neighbors []netip.Addr // of those routers, as far as known; they help to find them
}

const (
	// minTurns is how often each of two users must be heard after the other.
	minTurns = 3
	// conflictMemory spans three of the 40 s at which fisheye lets distant routers be heard.
	conflictMemory = 2 * time.Minute
	// lateCopyPeriod is how long copies of a flooded message may still be under way.
	lateCopyPeriod = 15 * time.Second
)

// A suspect is an address that more than one router has used lately.
type suspect struct {
	users     []*addressUser // the one heard last is at the end
	keptUntil instant
	confirmed bool

	// Late copies of the messages of a user that has left must not replace what another has said.
	farewellSeq   uint16
	farewellUntil instant
}

// An addressUser is one of the routers that use a suspect address.
type addressUser struct {
	sighting
	first, last instant
	longestGap  time.Duration
	turns       int
	record      *router // what it has flooded, while its main address is in conflict
}

// A sighting is the part of a message that identifies its sender.
type sighting struct {
	main netip.Addr
	// The rest is set only where the suspect address is the main address. HELLOs are
	// counted apart, because they overtake the flooded messages that wait in a queue.
	hello bool
	seq   uint16
}

// sameSeries reports whether seq can follow last from one router, given loss and reordering.
func sameSeries(seq, last uint16) bool {
	const mostBehind, mostAhead = 128, 1024
	return lead(seq, last) >= -mostBehind && lead(seq, last) <= mostAhead
}

// Conflicts returns the addresses that are in conflict now, in order.
func (r *Router) Conflicts() (all []Conflict) {
	for _, address := range slices.SortedFunc(maps.Keys(r.suspects), netip.Addr.Compare) {
		if r.inConflict(address) {
			all = append(all, r.describeConflict(address))
		}
	}
	return all
}

func (r *Router) describeConflict(address netip.Addr) Conflict {
	c := Conflict{Address: address, Own: r.isLocal(address)}
	if c.Own {
		c.Routers = append(c.Routers, r.main)
	}
	for _, u := range r.suspects[address].users {
		if r.silentAt(u) > r.now {
			c.Routers = append(c.Routers, u.main)
		}
	}
	c.Routers = sortedSet(c.Routers)
	for _, main := range c.Routers {
		for _, record := range r.recordsOf(main) {
			c.Neighbors = append(c.Neighbors, subjects(record.edges)...)
		}
	}
	c.Neighbors = sortedSet(c.Neighbors)
	return c
}

func sortedSet(addresses []netip.Addr) []netip.Addr {
	slices.SortFunc(addresses, netip.Addr.Compare)
	return slices.Compact(addresses)
}

func (r *Router) inConflict(address netip.Addr) bool {
	s := r.suspects[address]
	return s != nil && s.confirmed
}

// checkOwnAddress looks at a message that has one of this router's addresses as its originator.
// It returns the other router that sent it, if that is in conflict with this one.
func (r *Router) checkOwnAddress(m *wire.Message) *addressUser {
	if !r.identifiesSender(m) || m.Originator == r.main && r.sentLately(m.Seq) {
		return nil
	}
	return r.sight(m.Originator, sighting{m.Originator, m.Type == r.helloType(), m.Seq}, true)
}

// checkOwnSource looks at a datagram from one of this router's addresses. Most
// are its own broadcasts, but a neighbour that has the address sends such too.
func (r *Router) checkOwnSource(source netip.Addr, data []byte) {
	packet, _ := wire.Parse(data, r.addrSize()) // whole messages are enough
	for i := range packet.Messages {
		m := &packet.Messages[i]
		switch {
		case m.Type != r.helloType() || !valid.RouterAddress(m.Originator):
		case r.isLocal(m.Originator):
			r.checkOwnAddress(m)
		default:
			r.sight(source, sighting{main: m.Originator}, true)
		}
	}
}

// checkHello looks for a second user of a neighbour's main address and of its address on the link.
func (r *Router) checkHello(in *iface, source netip.Addr, m *wire.Message) {
	l := r.link(in, source)
	if l != nil && l.neighbor.main != m.Originator {
		r.suspectAddress(source)
	}
	if source != m.Originator {
		r.sight(source, sighting{main: m.Originator}, false)
	}
	n := r.neighbors[m.Originator]
	r.sight(m.Originator, sighting{m.Originator, true, m.Seq}, n != nil && !sameSeries(m.Seq, n.helloSeq))
}

// checkFlooded looks for a second user of a message's originator address. It
// returns the router that sent the message, if that address is in conflict.
func (r *Router) checkFlooded(from *router, m *wire.Message) *addressUser {
	if !r.identifiesSender(m) {
		return nil
	}
	leaps := from.seen.count > 0 && !sameSeries(m.Seq, from.lastSeq)
	from.lastSeq = m.Seq
	return r.sight(m.Originator, sighting{m.Originator, false, m.Seq}, leaps)
}

// checkAlias looks for a second user of an address in a MID message.
func (r *Router) checkAlias(from *router, alias netip.Addr) {
	owner := r.aliases[alias]
	taken := r.isLocal(alias) || r.routers[alias] != nil || owner != nil && owner.main != from.main
	r.sight(alias, sighting{main: from.main}, taken)
}

// identifiesSender leaves out the types that may be repeated long after they were sent, as beacons are.
func (r *Router) identifiesSender(m *wire.Message) bool {
	return m.Type == r.helloType() || m.Type == r.tcType() || m.Type == wire.TypeMID || m.Type == wire.TypeHNA
}

// sentCounter counts the router's messages of the last 30 to 60 s.
type sentCounter struct {
	current, previous int
	rolloverAt        instant
}

func (c *sentCounter) add(now instant) {
	if now >= c.rolloverAt {
		c.previous, c.current = c.current, 0
		c.rolloverAt = now + 30*time.Second
	}
	c.current++
}

// sentLately reports whether a message with this number can be the router's own, relayed back.
func (r *Router) sentLately(seq uint16) bool {
	return int(r.messageSeq-seq) < r.sent.current+r.sent.previous
}

// suspectAddress starts or prolongs the watch on an address, if there is room.
func (r *Router) suspectAddress(address netip.Addr) {
	s := r.suspects[address]
	if s == nil {
		if len(r.suspects) >= maxSuspects {
			return
		}
		s = &suspect{}
		r.suspects[address] = s
	}
	s.keptUntil = r.now + conflictMemory
	r.sweepAt(s.keptUntil)
}

// sight notes a use of an address, if that is suspicious or the address is
// watched already. It returns the user if the address is in conflict.
func (r *Router) sight(address netip.Addr, seen sighting, suspicious bool) *addressUser {
	if suspicious {
		r.suspectAddress(address)
	}
	s := r.suspects[address]
	if s == nil {
		return nil
	}
	u := s.find(seen)
	switch {
	case u == nil:
		u = r.addUser(s, seen)
	case seen.main != address || newer(seen.seq, u.seq): // a late copy says nothing of the present
		if r.now > u.last && (r.isLocal(address) || s.rivalHeardSince(u)) {
			u.turns++
		}
		u.longestGap = max(u.longestGap, r.now-u.last)
		u.seq, u.last = seen.seq, r.now
		s.moveToEnd(u)
	}
	r.judge(address, s)
	if !s.confirmed {
		return nil
	}
	return u
}

// find returns the user whose sequence number is nearest, or nil if none fits.
func (s *suspect) find(seen sighting) (nearest *addressUser) {
	distance := func(u *addressUser) int { return max(lead(seen.seq, u.seq), lead(u.seq, seen.seq)) }
	for _, u := range s.users {
		fits := u.main == seen.main && u.hello == seen.hello && sameSeries(seen.seq, u.seq)
		if fits && (nearest == nil || distance(u) < distance(nearest)) {
			nearest = u
		}
	}
	return nearest
}

func (r *Router) addUser(s *suspect, seen sighting) *addressUser {
	if len(s.users) == maxUsersPerAddress {
		oldest := s.users[0]
		r.dropUsers(s, func(u *addressUser) bool { return u == oldest })
	}
	u := &addressUser{sighting: seen, first: r.now, last: r.now, turns: 1}
	s.users = append(s.users, u)
	return u
}

func (r *Router) dropUsers(s *suspect, doomed func(*addressUser) bool) {
	for _, u := range s.users {
		if doomed(u) {
			r.dropRecord(u)
		}
	}
	s.users = slices.DeleteFunc(s.users, doomed)
}

// rivals reports whether two users are different routers.
func rivals(a, b *addressUser) bool { return a != b && (a.main != b.main || a.hello == b.hello) }

func (s *suspect) rivalHeardSince(u *addressUser) bool {
	later := s.users[slices.Index(s.users, u):]
	return slices.ContainsFunc(later, func(other *addressUser) bool { return rivals(u, other) })
}

func (s *suspect) moveToEnd(u *addressUser) {
	s.users = slices.DeleteFunc(s.users, func(other *addressUser) bool { return other == u })
	s.users = append(s.users, u)
}

// silentAt returns when a user counts as gone, unless it is heard again.
func (r *Router) silentAt(u *addressUser) instant {
	return u.last + min(max(3*u.longestGap, 4*r.config.TCInterval), conflictMemory)
}

// conflictEnd returns until when the users of an address are known to be in conflict.
func (r *Router) conflictEnd(address netip.Addr, s *suspect) (end instant) {
	// Messages wait for a HELLO at each hop, so those from before a restart or a move can be this late.
	overlap := max(2*r.config.TCInterval, 5*r.config.HelloInterval)
	for _, u := range s.users {
		if u.turns < minTurns {
			continue
		}
		if r.isLocal(address) && u.last-u.first >= overlap {
			end = max(end, r.silentAt(u))
		}
		for _, other := range s.users {
			together := min(u.last, other.last) - max(u.first, other.first)
			if rivals(u, other) && other.turns >= minTurns && together >= overlap {
				end = max(end, min(r.silentAt(u), r.silentAt(other)))
			}
		}
	}
	return end
}

// judge starts or ends the conflict over an address.
func (r *Router) judge(address netip.Addr, s *suspect) {
	confirmed := !r.expired(r.conflictEnd(address, s))
	if confirmed == s.confirmed {
		return
	}
	s.confirmed = confirmed
	if !confirmed {
		r.mergeRecords(s)
	}
	for _, l := range r.links {
		l.shared = l.shared && r.inConflict(l.remote)
		r.evaluate(l)
	}
	r.mprsStale, r.changed = true, true
	r.reroute()
}

// userLeft ends a conflict without the wait, since one of the routers has sent its last TC.
func (r *Router) userLeft(m *wire.Message) {
	s := r.suspects[m.Originator]
	if s == nil || !s.confirmed {
		return
	}
	s.farewellSeq, s.farewellUntil = m.Seq, r.now+lateCopyPeriod
	leaver := s.find(sighting{m.Originator, false, m.Seq})
	leaversHellos := s.find(sighting{m.Originator, true, m.Seq})
	r.dropUsers(s, func(u *addressUser) bool { return u == leaver || u == leaversHellos })
	r.judge(m.Originator, s)
}

// isFromDepartedTwin reports whether m is one of the last messages of the router that userLeft has seen.
func (r *Router) isFromDepartedTwin(m *wire.Message) bool {
	s := r.suspects[m.Originator]
	const lastMessages = 64
	return s != nil && r.now < s.farewellUntil && s.farewellSeq-m.Seq < lastMessages
}

// forgetSuspect starts afresh with an address, as when this router gains or loses it.
func (r *Router) forgetSuspect(address netip.Addr) {
	s := r.suspects[address]
	if s == nil {
		return
	}
	r.dropUsers(s, func(*addressUser) bool { return true })
	r.judge(address, s)
	delete(r.suspects, address)
}

func (r *Router) sweepSuspects() {
	for _, address := range slices.SortedFunc(maps.Keys(r.suspects), netip.Addr.Compare) {
		s := r.suspects[address]
		r.judge(address, s)
		for _, u := range s.users {
			if u.record != nil && r.expired(r.silentAt(u)) {
				r.dropRecord(u)
			}
		}
		r.dropUsers(s, func(u *addressUser) bool { return r.now-u.last > conflictMemory })
		if !s.confirmed && r.expired(s.keptUntil) {
			delete(r.suspects, address)
		}
	}
}
