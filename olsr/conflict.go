package olsr

import (
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/internal/valid"
	"meshflow/olsr/wire"
)

// This file detects duplicate addresses. Routers that share an address are told
// apart by their main addresses or, where those are the same, by their message
// sequence numbers. A restart, or an address that moves, replaces one user of
// the address with another. Only users whose messages keep alternating are a conflict.

// A Conflict is an address that several routers use at once.
type Conflict struct {
	Address   netip.Addr
	Own       bool         // this router is one of them
	Routers   []netip.Addr // their main addresses, each once
	Neighbors []netip.Addr // of those routers, as far as known; they help to find them
}

const (
	// minAlternations is how often each of two users must be heard after the other.
	minAlternations = 3
	// conflictHold spans three of the 40 s periods at which fisheye lets distant routers be heard.
	conflictHold = 2 * time.Minute
	// lateCopyPeriod is how long copies of a flooded message may still be under way.
	lateCopyPeriod = 15 * time.Second
)

// A watchedAddress is an address that more than one router has used lately.
type watchedAddress struct {
	users     []*addressUser // the one heard last is at the end
	keptUntil instant
	confirmed bool

	// The last TC of a user that has left. Late copies of its messages must not replace another user's.
	departedSeq   uint16
	departedUntil instant
}

// An addressUser is one of the routers that use a watched address.
type addressUser struct {
	senderID
	first, last  instant
	longestGap   time.Duration
	alternations int
	record       *routerRecord // what it has flooded, while its main address is in conflict
}

// A senderID is the part of a message that identifies its sender.
type senderID struct {
	main netip.Addr
	// The rest is set only where the watched address is the main address. HELLOs are
	// counted apart, because they overtake the flooded messages that wait in a queue.
	hello bool
	seq   uint16
}

// sameSeries reports whether seq can follow last from one router, given loss and reordering.
func sameSeries(seq, last uint16) bool {
	const maxBehind, maxAhead = 128, 1024
	return seqDiff(seq, last) >= -maxBehind && seqDiff(seq, last) <= maxAhead
}

// Conflicts returns the addresses that are in conflict now, in order.
func (r *Router) Conflicts() (all []Conflict) {
	for _, address := range sortedAddrs(r.watched) {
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
	for _, u := range r.watched[address].users {
		if r.userExpiry(u) > r.now {
			c.Routers = append(c.Routers, u.main)
		}
	}
	c.Routers = sortedSet(c.Routers)
	for _, main := range c.Routers {
		for _, record := range r.recordsOf(main) {
			c.Neighbors = append(c.Neighbors, tupleKeys(record.edges)...)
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
	w := r.watched[address]
	return w != nil && w.confirmed
}

// checkOwnAddress looks at a message that has one of this router's addresses as its originator.
// It returns the other router that sent it, if that is in conflict with this one.
func (r *Router) checkOwnAddress(m *wire.Message) *addressUser {
	if !r.identifiesSender(m) || m.Originator == r.main && r.sentRecently(m.Seq) {
		return nil
	}
	return r.observeUse(m.Originator, senderID{m.Originator, m.Type == r.helloType(), m.Seq}, true)
}

// checkOwnSource looks at a datagram from one of this router's addresses. Most
// are its own broadcasts, but some may come from a neighbour with the same address.
func (r *Router) checkOwnSource(source netip.Addr, data []byte) {
	packet, _ := wire.Parse(data, r.addrSize()) // whole messages are enough
	for i := range packet.Messages {
		m := &packet.Messages[i]
		switch {
		case m.Type != r.helloType() || !valid.RouterAddress(m.Originator):
		case r.isLocal(m.Originator):
			r.checkOwnAddress(m)
		default:
			r.observeUse(source, senderID{main: m.Originator}, true)
		}
	}
}

// checkHello looks for a second user of a neighbour's main address and of its address on the link.
func (r *Router) checkHello(in *iface, source netip.Addr, m *wire.Message) {
	l := r.link(in.Name, source)
	if l != nil && l.neighbor.main != m.Originator {
		r.watch(source)
	}
	if source != m.Originator {
		r.observeUse(source, senderID{main: m.Originator}, false)
	}
	n := r.neighbors[m.Originator]
	r.observeUse(m.Originator, senderID{m.Originator, true, m.Seq}, n != nil && !sameSeries(m.Seq, n.helloSeq))
}

// checkFlooded looks for a second user of a message's originator address. It
// returns the router that sent the message, if that address is in conflict.
func (r *Router) checkFlooded(from *routerRecord, m *wire.Message) *addressUser {
	if !r.identifiesSender(m) {
		return nil
	}
	jumped := from.seen.count > 0 && !sameSeries(m.Seq, from.lastSeq)
	from.lastSeq = m.Seq
	return r.observeUse(m.Originator, senderID{m.Originator, false, m.Seq}, jumped)
}

// checkAlias looks for a second user of an address in a MID message.
func (r *Router) checkAlias(from *routerRecord, alias netip.Addr) {
	owner := r.aliases[alias]
	taken := r.isLocal(alias) || r.routers[alias] != nil || owner != nil && owner.main != from.main
	r.observeUse(alias, senderID{main: from.main}, taken)
}

// identifiesSender reports whether m's sequence number is current. Other types, such as beacons, may be resent much later.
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

// sentRecently reports whether a message with this number can be the router's own, relayed back.
func (r *Router) sentRecently(seq uint16) bool {
	return int(r.messageSeq-seq) < r.sent.current+r.sent.previous
}

// watch starts or prolongs the watch on an address, if there is room.
func (r *Router) watch(address netip.Addr) {
	w := r.watched[address]
	if w == nil {
		if len(r.watched) >= maxWatched {
			return
		}
		w = &watchedAddress{}
		r.watched[address] = w
	}
	w.keptUntil = r.now + conflictHold
	r.sweepAt(w.keptUntil)
}

// observeUse records a use of an address, if that is suspicious or the address is
// watched already. It returns the user if the address is in conflict.
func (r *Router) observeUse(address netip.Addr, seen senderID, suspicious bool) *addressUser {
	if suspicious && !r.starved() { // a starved mesh can deliver a message so late that it looks like another router's
		r.watch(address)
	}
	w := r.watched[address]
	if w == nil {
		return nil
	}
	u := w.findUser(seen)
	switch {
	case u == nil:
		u = r.addUser(w, seen)
	case seen.main != address || newer(seen.seq, u.seq): // a late copy says nothing of the present
		if seen.main != address && r.now > r.userExpiry(u) { // the address has come back to this router
			u.first, u.alternations = r.now, 0
		}
		if r.now > u.last && (r.isLocal(address) || w.otherHeardSince(u)) {
			u.alternations++
		}
		u.longestGap = max(u.longestGap, r.now-u.last)
		u.seq, u.last = seen.seq, r.now
		w.users = slices.DeleteFunc(w.users, func(other *addressUser) bool { return other == u })
		w.users = append(w.users, u)
	}
	r.updateConflict(address, w)
	if !w.confirmed {
		return nil
	}
	return u
}

// findUser returns the user whose sequence number is nearest, or nil if none matches.
func (w *watchedAddress) findUser(seen senderID) (nearest *addressUser) {
	distance := func(u *addressUser) int { return max(seqDiff(seen.seq, u.seq), seqDiff(u.seq, seen.seq)) }
	for _, u := range w.users {
		matches := u.main == seen.main && u.hello == seen.hello && sameSeries(seen.seq, u.seq)
		if matches && (nearest == nil || distance(u) < distance(nearest)) {
			nearest = u
		}
	}
	return nearest
}

func (r *Router) addUser(w *watchedAddress, seen senderID) *addressUser {
	if len(w.users) == maxUsersPerAddress {
		oldest := w.users[0]
		r.dropUsers(w, func(u *addressUser) bool { return u == oldest })
	}
	u := &addressUser{senderID: seen, first: r.now, last: r.now, alternations: 1}
	w.users = append(w.users, u)
	return u
}

func (r *Router) dropUsers(w *watchedAddress, match func(*addressUser) bool) {
	for _, u := range w.users {
		if match(u) {
			r.dropRecord(u)
		}
	}
	w.users = slices.DeleteFunc(w.users, match)
}

// differentRouters is false for a HELLO series and a flooded series of one main address, which may be one router's.
func differentRouters(a, b *addressUser) bool {
	return a != b && (a.main != b.main || a.hello == b.hello)
}

func (w *watchedAddress) otherHeardSince(u *addressUser) bool {
	later := w.users[slices.Index(w.users, u):]
	return slices.ContainsFunc(later, func(other *addressUser) bool { return differentRouters(u, other) })
}

// userExpiry returns when a user counts as gone, unless it is heard again.
func (r *Router) userExpiry(u *addressUser) instant {
	return u.last + min(max(3*u.longestGap, 4*r.config.TCInterval), conflictHold)
}

// conflictEnd returns until when the users of an address are known to be in conflict.
func (r *Router) conflictEnd(address netip.Addr, w *watchedAddress) (end instant) {
	// Messages wait for a HELLO at each hop, so those from before a restart or a move can be this late.
	overlap := max(2*r.config.TCInterval, 5*r.config.HelloInterval)
	for _, u := range w.users {
		if u.alternations < minAlternations {
			continue
		}
		if r.isLocal(address) && u.last-u.first >= overlap {
			end = max(end, r.userExpiry(u))
		}
		for _, other := range w.users {
			together := min(u.last, other.last) - max(u.first, other.first)
			if differentRouters(u, other) && other.alternations >= minAlternations && together >= overlap {
				end = max(end, min(r.userExpiry(u), r.userExpiry(other)))
			}
		}
	}
	return end
}

// updateConflict starts or ends the conflict over an address.
func (r *Router) updateConflict(address netip.Addr, w *watchedAddress) {
	confirmed := !r.expired(r.conflictEnd(address, w))
	if confirmed == w.confirmed {
		return
	}
	w.confirmed = confirmed
	if !confirmed {
		r.mergeRecords(w)
	}
	for _, l := range r.links {
		l.shared = l.shared && r.inConflict(l.remote)
		r.updateLink(l)
	}
	r.mprsStale, r.changed = true, true
	r.triggerRoutes()
}

// userLeft ends a conflict without the usual timeout, since one of the routers has sent its last TC.
func (r *Router) userLeft(m *wire.Message) {
	w := r.watched[m.Originator]
	if w == nil || !w.confirmed {
		return
	}
	w.departedSeq, w.departedUntil = m.Seq, r.now+lateCopyPeriod
	departed := w.findUser(senderID{m.Originator, false, m.Seq})
	departedHellos := w.findUser(senderID{m.Originator, true, m.Seq})
	r.dropUsers(w, func(u *addressUser) bool { return u == departed || u == departedHellos })
	r.updateConflict(m.Originator, w)
}

// isFromDepartedUser reports whether m is one of the last messages of the router that userLeft has seen.
func (r *Router) isFromDepartedUser(m *wire.Message) bool {
	w := r.watched[m.Originator]
	const lastMessages = 64
	return w != nil && r.now < w.departedUntil && w.departedSeq-m.Seq < lastMessages
}

// unwatch discards what is known of an address's users, as when this router gains or loses the address.
func (r *Router) unwatch(address netip.Addr, w *watchedAddress) {
	r.dropUsers(w, func(*addressUser) bool { return true })
	r.updateConflict(address, w)
	delete(r.watched, address)
}

func (r *Router) sweepWatched() {
	for _, address := range sortedAddrs(r.watched) {
		w := r.watched[address]
		r.updateConflict(address, w)
		for _, u := range w.users {
			if u.record != nil && r.expired(r.userExpiry(u)) {
				r.dropRecord(u)
			}
		}
		r.dropUsers(w, func(u *addressUser) bool { return r.now-u.last > conflictHold })
		if !w.confirmed && r.expired(w.keptUntil) {
			delete(r.watched, address)
		}
	}
}
