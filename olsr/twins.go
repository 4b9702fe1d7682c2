package olsr

import (
	"net/netip"
	"slices"

	"meshflow/olsr/wire"
)

// This file keeps other routers' traffic flowing during an address conflict.
// Routers with the same main address are called twins. Taken for one router,
// they would overwrite each other's links, and seem to join distant parts of
// the mesh. So each gets its own record: one in Router.routers, the rest in Router.twins.

// recordsOf returns what is known of the routers with a main address.
func (r *Router) recordsOf(main netip.Addr) []*router {
	if first := r.routers[main]; first != nil {
		return append([]*router{first}, r.twins[main]...)
	}
	return r.twins[main]
}

// recordFor finds or makes the record of one twin. The first to ask takes over the one that they shared.
func (r *Router) recordFor(u *addressUser) *router {
	if u.record != nil {
		return u.record
	}
	first := r.routers[u.main]
	taken := slices.ContainsFunc(r.suspects[u.main].users, func(other *addressUser) bool { return other.record == first })
	if first != nil && !taken && !r.isLocal(u.main) {
		u.record = first
	} else {
		u.record = &router{main: u.main}
		r.twins[u.main] = append(r.twins[u.main], u.record)
	}
	return u.record
}

// takeFromShared removes a twin's networks and addresses from the first record, which
// learned them before the twins were told apart. What both announce comes back with the next message.
func (r *Router) takeFromShared(twin *router) {
	first := r.routers[twin.main]
	if first == nil || first == twin {
		return
	}
	forget(r, &first.networks, func(f fact[netip.Prefix]) bool {
		_, moved := find(twin.networks, f.about)
		return moved
	})
	r.forgetAliases(first, func(f fact[netip.Addr]) bool {
		_, moved := find(twin.aliases, f.about)
		return moved
	})
}

// dropRecord forgets a twin that has gone. If it had the first record, another moves up.
func (r *Router) dropRecord(u *addressUser) {
	gone := u.record
	if gone == nil {
		return
	}
	u.record = nil
	forget(r, &gone.edges, func(fact[netip.Addr]) bool { return true })
	forget(r, &gone.networks, func(fact[netip.Prefix]) bool { return true })
	r.forgetAliases(gone, func(fact[netip.Addr]) bool { return true })
	rest := slices.DeleteFunc(r.twins[u.main], func(twin *router) bool { return twin == gone })
	if r.routers[u.main] == gone && len(rest) > 0 {
		r.routers[u.main] = rest[0]
		rest = rest[1:]
	}
	r.twins[u.main] = rest
	if len(rest) == 0 {
		delete(r.twins, u.main)
	}
	r.reroute()
}

// mergeRecords ends a conflict: only the record of the twin that was heard last stays.
func (r *Router) mergeRecords(s *suspect) {
	var survivor *addressUser
	for _, u := range s.users {
		if u.record != nil && !r.isLocal(u.main) && (survivor == nil || u.last > survivor.last) {
			survivor = u
		}
	}
	for _, u := range s.users {
		if u != survivor {
			r.dropRecord(u)
		}
	}
	if survivor == nil {
		return
	}
	if r.routers[survivor.main] == survivor.record {
		survivor.record = nil
	} else {
		r.dropRecord(survivor)
	}
}

// twinsLinkedTo returns those routers with a main address in conflict that advertise a link to another router.
func (r *Router) twinsLinkedTo(main, other netip.Addr) (linked []*router) {
	for _, twin := range r.recordsOf(main) {
		if at, ok := find(twin.edges, other); ok && twin.edges[at].quality.usable() {
			linked = append(linked, twin)
		}
	}
	return linked
}

// twinsOn returns the twins that may be at the other end of a link.
func (r *Router) twinsOn(l *link) []*router {
	twins := r.twinsLinkedTo(l.neighbor.main, r.main)
	if len(l.neighbor.links) == 1 {
		return twins
	}
	return slices.DeleteFunc(twins, func(twin *router) bool { return !sameSeries(l.helloSeq, twin.tcSeq) })
}

// ambiguous reports whether a conflict leaves in doubt which routers a link joins. Such
// a link is the last resort, since olsrd cannot tell twins apart but does follow costs.
func (r *Router) ambiguous(l *link) bool {
	return l.shared || r.inConflict(l.neighbor.main) || r.twinHasOtherNeighbors()
}

// twinHasOtherNeighbors reports whether this router's twin advertises other links than
// it does itself. With the same links, it does no harm to take the two for one router.
func (r *Router) twinHasOtherNeighbors() bool {
	for _, twin := range r.twins[r.main] {
		for _, n := range r.neighbors {
			if _, listed := find(twin.edges, n.main); n.advertised && !listed {
				return true
			}
		}
		if slices.ContainsFunc(twin.edges, func(e fact[netip.Addr]) bool { return r.neighbors[e.about] == nil }) {
			return true
		}
	}
	return false
}

// relaysForConflict reports whether a message must be relayed whoever the MPRs
// are. Each party to a conflict takes the other for itself and chooses no relay
// to reach it, so neither would learn of the conflict without its neighbours' help.
func (r *Router) relaysForConflict(m *wire.Message) bool {
	if len(r.suspects) == 0 {
		return false
	}
	if m.Hops > 0 && r.neighbors[m.Originator] == nil {
		return false
	}
	for _, s := range r.suspects {
		if s.confirmed && slices.ContainsFunc(s.users, func(u *addressUser) bool { return u.main == m.Originator }) {
			return true
		}
	}
	return false
}
