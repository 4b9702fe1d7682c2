package olsr

import (
	"net/netip"
	"slices"

	"meshflow/olsr/wire"
)

// This file keeps other routers' traffic flowing during an address conflict. If routers with the same
// main address shared a record, they would overwrite each other's links, and seem to join distant
// parts of the mesh. So each gets its own: one in database.routers, the rest in database.extraRecords.

// recordsOf returns, in a new slice, what is known of the routers with a main address.
func (r *Router) recordsOf(main netip.Addr) (records []*routerRecord) {
	if first := r.routers[main]; first != nil {
		records = append(records, first)
	}
	return append(records, r.extraRecords[main]...)
}

// recordFor finds or adds the record of one user of an address. The first user takes over the record that they all shared.
func (r *Router) recordFor(u *addressUser) *routerRecord {
	if u.record != nil {
		return u.record
	}
	first := r.routers[u.main]
	taken := slices.ContainsFunc(r.watched[u.main].users, func(other *addressUser) bool { return other.record == first })
	if first != nil && !taken && !r.isLocal(u.main) {
		u.record = first
	} else {
		u.record = &routerRecord{main: u.main}
		r.extraRecords[u.main] = append(r.extraRecords[u.main], u.record)
	}
	return u.record
}

// takeFromShared removes a record's networks and addresses from the first record, which
// learned them before the routers were told apart. What both announce comes back with the next message.
func (r *Router) takeFromShared(record *routerRecord) {
	first := r.routers[record.main]
	if first == nil || first == record {
		return
	}
	removeTuples(r, &first.networks, func(t tuple[netip.Prefix]) bool {
		_, moved := findTuple(record.networks, t.key)
		return moved
	})
	r.removeAliases(first, func(t tuple[netip.Addr]) bool {
		_, moved := findTuple(record.aliases, t.key)
		return moved
	})
}

// dropRecord removes the record of a user that has gone. If that was the first record, another moves up.
func (r *Router) dropRecord(u *addressUser) {
	gone := u.record
	if gone == nil {
		return
	}
	u.record = nil
	removeTuples(r, &gone.edges, everyTuple)
	removeTuples(r, &gone.networks, everyTuple)
	r.removeAliases(gone, everyTuple)
	rest := slices.DeleteFunc(r.extraRecords[u.main], func(record *routerRecord) bool { return record == gone })
	if r.routers[u.main] == gone && len(rest) > 0 {
		r.routers[u.main] = rest[0]
		rest = rest[1:]
	}
	r.extraRecords[u.main] = rest
	if len(rest) == 0 {
		delete(r.extraRecords, u.main)
	}
	r.triggerRoutes()
}

// mergeRecords ends a conflict: only the record of the user that was heard last stays.
func (r *Router) mergeRecords(w *watchedAddress) {
	var survivor *addressUser
	for _, u := range w.users {
		if u.record != nil && !r.isLocal(u.main) && (survivor == nil || u.last > survivor.last) {
			survivor = u
		}
	}
	for _, u := range w.users {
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

// recordsLinkedTo returns those routers with a main address in conflict that advertise a link to another router.
func (r *Router) recordsLinkedTo(main, other netip.Addr) []*routerRecord {
	return slices.DeleteFunc(r.recordsOf(main), func(record *routerRecord) bool { return !record.linksTo(other) })
}

// recordsOnLink returns the routers in conflict that may be at the other end of a link.
func (r *Router) recordsOnLink(l *link) []*routerRecord {
	records := r.recordsLinkedTo(l.neighbor.main, r.main)
	if len(l.neighbor.links) == 1 {
		return records
	}
	return slices.DeleteFunc(records, func(record *routerRecord) bool { return !sameSeries(l.helloSeq, record.tcSeq) })
}

// ambiguous reports whether a conflict leaves in doubt which routers a link joins. Such a link
// is the last resort, since olsrd cannot tell those routers apart but does follow costs.
func (r *Router) ambiguous(l *link) bool {
	return l.shared || r.inConflict(l.neighbor.main) || r.duplicateHasOtherNeighbors()
}

// duplicateHasOtherNeighbors reports whether another router with this one's address advertises
// other links. With the same links, it does no harm to take the two for one router.
func (r *Router) duplicateHasOtherNeighbors() bool {
	for _, record := range r.extraRecords[r.main] {
		for _, n := range r.neighbors {
			if _, listed := findTuple(record.edges, n.main); n.advertised && !listed {
				return true
			}
		}
		if slices.ContainsFunc(record.edges, func(e tuple[netip.Addr]) bool { return r.neighbors[e.key] == nil }) {
			return true
		}
	}
	return false
}

// relaysForConflict reports whether a message must be relayed whoever the MPRs
// are. Each party to a conflict takes the other for itself and chooses no relay
// to reach it, so neither would learn of the conflict without its neighbours' help.
func (r *Router) relaysForConflict(m *wire.Message) bool {
	if len(r.watched) == 0 || m.Hops > 0 && r.neighbors[m.Originator] == nil {
		return false
	}
	for _, w := range r.watched {
		if w.confirmed && slices.ContainsFunc(w.users, func(u *addressUser) bool { return u.main == m.Originator }) {
			return true
		}
	}
	return false
}
