package olsr

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/internal/valid"
	"meshflow/olsr/wire"
)

// database is the topology database: what TC, MID and HNA messages say of the other routers.
type database struct {
	routers     map[netip.Addr]*routerRecord
	aliases     map[netip.Addr]*routerRecord
	tuples      int    // of all routers together
	changeCount uint64 // calls of topologyChanged
	nextSweep   instant

	badNetworks  map[Refusal]instant // faulty HNA entries, and until when they are announced
	watched      map[netip.Addr]*watchedAddress
	extraRecords map[netip.Addr][]*routerRecord // further routers with a main address that is in conflict
}

func newDatabase() database {
	return database{
		routers: map[netip.Addr]*routerRecord{}, aliases: map[netip.Addr]*routerRecord{}, nextSweep: never,
		badNetworks: map[Refusal]instant{}, watched: map[netip.Addr]*watchedAddress{}, extraRecords: map[netip.Addr][]*routerRecord{},
	}
}

// allRouters includes those that share a main address.
func (r *Router) allRouters() iter.Seq[*routerRecord] {
	return func(yield func(*routerRecord) bool) {
		for _, known := range r.routers {
			if !yield(known) {
				return
			}
		}
		for _, records := range r.extraRecords {
			for _, record := range records {
				if !yield(record) {
					return
				}
			}
		}
	}
}

// routerFor finds or adds a router's record.
func (r *Router) routerFor(main netip.Addr) (*routerRecord, error) {
	if known := r.routers[main]; known != nil {
		return known, nil
	}
	if len(r.routers) == maxRouters {
		return nil, fmt.Errorf("%w: %d routers", valid.ErrLimit, maxRouters)
	}
	r.routers[main] = &routerRecord{main: main, knownSince: r.now}
	r.sweepAt(r.now + duplicateHold)
	return r.routers[main], nil
}

// A routerRecord is what another router has advertised. Its lists are sorted.
type routerRecord struct {
	main     netip.Addr
	edges    []tuple[netip.Addr]
	aliases  []tuple[netip.Addr]
	networks []tuple[netip.Prefix]

	ansn, tcSeq    uint16
	lastSeq        uint16  // of its latest TC, MID or HNA
	allFragments   bool    // the latest TC continues a series of fragments with none missing
	changedLocally bool    // its last change came in a TC that fisheye keeps from distant routers
	lastTC         instant // 0 before the first
	changedAt      instant
	lostEdgeAt     instant
	knownSince     instant
	keptUntil      instant
	seen           duplicateSet

	paths // scratch for the route computation
}

func (rec *routerRecord) empty() bool { return len(rec.edges)+len(rec.aliases)+len(rec.networks) == 0 }

// linksTo reports whether the router advertises a usable link to another.
func (rec *routerRecord) linksTo(main netip.Addr) bool {
	at, ok := findTuple(rec.edges, main)
	return ok && rec.edges[at].quality.usable()
}

// A tuple is one entry of a TC, MID or HNA message, with its expiry: RFC 3626, section 4.
type tuple[T any] struct {
	key        T
	validUntil instant
	quality    quality // edges only
	ansn       uint16
}

func everyTuple[T any](tuple[T]) bool { return true }

type ordered[T any] interface{ Compare(T) int }

func findTuple[T ordered[T]](tuples []tuple[T], key T) (int, bool) {
	return slices.BinarySearchFunc(tuples, key, func(t tuple[T], key T) int { return t.key.Compare(key) })
}

// store adds or refreshes a tuple, and returns the one that it replaces.
func store[T ordered[T]](r *Router, set *[]tuple[T], t tuple[T], limit int, what string) (old tuple[T], known bool, err error) {
	at, known := findTuple(*set, t.key)
	switch {
	case known:
		old, (*set)[at] = (*set)[at], t
	case len(*set) >= limit:
		return old, false, fmt.Errorf("%w: %d %s of one router", valid.ErrLimit, limit, what)
	case r.tuples >= maxTuples:
		return old, false, fmt.Errorf("%w: %d links, addresses and networks in the mesh", valid.ErrLimit, maxTuples)
	default:
		*set = slices.Insert(*set, at, t)
		r.tuples++
	}
	r.sweepAt(t.validUntil)
	return old, known, nil
}

// removeTuples reports whether it removed any.
func removeTuples[T any](r *Router, set *[]tuple[T], match func(tuple[T]) bool) bool {
	before := len(*set)
	*set = slices.DeleteFunc(*set, match)
	r.tuples -= before - len(*set)
	r.worsened = r.worsened || len(*set) < before
	return len(*set) < before
}

func (r *Router) removeAliases(of *routerRecord, match func(tuple[netip.Addr]) bool) {
	removeTuples(r, &of.aliases, func(t tuple[netip.Addr]) bool {
		if match(t) && r.aliases[t.key] == of {
			delete(r.aliases, t.key)
			r.mprsStale = true
		}
		return match(t)
	})
}

// topologyChanged notes that an entry has appeared or vanished, or a cost has changed greatly. The router's messages become urgent.
func (r *Router) topologyChanged(from *routerRecord) {
	from.changedAt = r.now
	r.changeCount++
	r.triggerRoutes()
}

// A Revision tells whether Topology may have changed since an earlier one.
type Revision struct {
	Shape uint64 // rises when something appears or vanishes, or a cost changes greatly
	Costs uint64 // rises when a cost changes a little
}

// Revision returns the present revision of the topology.
func (r *Router) Revision() Revision { return r.revision }

func (r *Router) triggerRoutes() {
	r.revision.Shape++
	r.routeTimer.Trigger(r.now, 0)
}

// minorCostChange delays the route computation so that minor changes share one. The larger the mesh, the longer it waits.
func (r *Router) minorCostChange() {
	const perRouter, maxDelay = 12 * time.Millisecond, 3 * time.Second
	r.costUpdateDue = min(r.costUpdateDue, r.now+min(time.Duration(len(r.routers))*perRouter, maxDelay))
	r.revision.Costs++
}

// seqDiff returns by how much sequence number a is ahead of b.
func seqDiff(a, b uint16) int { return int(int16(a - b)) }

func newer(a, b uint16) bool { return seqDiff(a, b) > 0 }

// outdated reports whether a newer TC has overtaken this one. After a restart
// the ANSN may be lower too, but then the sequence number is far off.
func (r *Router) outdated(from *routerRecord, seq, ansn uint16) bool {
	const changes, reordering, maxDelay = 256, 1024, 15 * time.Second
	return newer(from.ansn, ansn) && from.ansn-ansn < changes && from.tcSeq-seq < reordering && r.now-from.lastTC < maxDelay
}

func (r *Router) receiveTC(from *routerRecord, m *wire.Message) error {
	tc, err := m.TC()
	if err != nil {
		return malformed(err)
	}
	if r.outdated(from, m.Seq, tc.ANSN) {
		return nil
	}
	from.allFragments = tc.Lower == wire.OpenBorder || from.allFragments && m.Seq == from.tcSeq+1
	from.ansn, from.tcSeq, from.lastTC = tc.ANSN, m.Seq, r.now
	whole := tc.Lower == wire.OpenBorder && tc.Upper == wire.OpenBorder
	if whole { // after a restart, the ANSN alone may not tell old edges from new
		for i := range from.edges {
			from.edges[i].ansn = tc.ANSN - 1
		}
	}
	for _, e := range tc.Neighbors {
		if !valid.RouterAddress(e.Addr) || e.Addr == from.main {
			continue
		}
		edge := tuple[netip.Addr]{e.Addr, r.now + m.Validity.Duration(), r.config.Metric.decode(e.Quality), tc.ANSN}
		old, known, refusal := store(r, &from.edges, edge, maxEdgesPerRouter, "links")
		err = cmp.Or(err, refusal)
		if refusal != nil || known && old.quality == edge.quality {
			continue
		}
		if before, cost := r.config.Metric.cost(old.quality), r.config.Metric.cost(edge.quality); !known || majorChange(before, cost) {
			r.worsened = r.worsened || known && cost > before
			r.topologyChanged(from)
		} else {
			r.minorCostChange()
		}
	}
	r.removeStaleEdges(from, tc, m)
	if whole && len(tc.Neighbors) == 0 { // the router is shutting down
		r.removeAliases(from, everyTuple)
		removeTuples(r, &from.networks, everyTuple)
		r.userLeft(m)
	}
	return err
}

// removeStaleEdges removes the edges of earlier TCs once the current one is complete.
// The borders of olsrd's fragments cannot be trusted to say more than that.
func (r *Router) removeStaleEdges(from *routerRecord, tc wire.TC, m *wire.Message) {
	stale := func(t tuple[netip.Addr]) bool { return t.ansn != tc.ANSN }
	if from.allFragments && tc.Upper == wire.OpenBorder && slices.ContainsFunc(from.edges, stale) {
		for _, t := range from.edges {
			if stale(t) && m.TTL > 0 { // else it came by database sync, and may be old
				r.edgeRemoved(from, t.key, m)
			}
		}
		removeTuples(r, &from.edges, stale)
		from.lostEdgeAt = r.now
		r.topologyChanged(from)
	}
	if tc.Lower != 0 || tc.Upper != 0 {
		return
	}
	// RFC 3626 does not say whether more fragments follow, so wait for them a little.
	deadline := r.now + 2*time.Second
	for i, t := range from.edges {
		if stale(t) && t.validUntil > deadline {
			from.edges[i].validUntil = deadline
			from.changedAt = r.now
			r.sweepAt(deadline)
		}
	}
}

func (r *Router) receiveMID(from *routerRecord, m *wire.Message) error {
	addrs, err := m.MID()
	if err != nil {
		return malformed(err)
	}
	var errs errorList
	var overLimit error
	for _, a := range addrs {
		if !valid.RouterAddress(a) || a == from.main {
			continue
		}
		if m.TTL > 0 { // else it came by database sync, and may be old
			r.checkAlias(from, a)
		}
		if r.isLocal(a) {
			continue
		}
		alias := tuple[netip.Addr]{key: a, validUntil: r.now + m.Validity.Duration()}
		_, known, err := store(r, &from.aliases, alias, maxAliasesPerRouter, "addresses")
		if err != nil {
			overLimit = err
			continue
		}
		// An alias that moves back and forth between two routers is no topology change.
		// If it were, neighbours would send each other sync updates of the two MIDs without end.
		if !known {
			r.topologyChanged(from)
			errs.add(r.checkFilters(host(a), from))
		}
		if r.aliases[a] != from {
			r.aliases[a] = from
			r.twoHopChanged()
		}
	}
	errs.add(overLimit)
	return errs.orNil()
}

func (r *Router) receiveHNA(from *routerRecord, m *wire.Message) error {
	entries, err := m.Networks()
	if err != nil {
		return malformed(err)
	}
	var errs errorList
	var overLimit error
	validUntil := r.now + m.Validity.Duration()
	for _, entry := range entries {
		p, fault := checkNetwork(entry)
		if fault != "" {
			errs.add(r.noteBadNetwork(from, entry, fault, validUntil))
		}
		if !p.IsValid() {
			continue
		}
		if m.Validity.Duration() < withdrawValidity {
			if removeTuples(r, &from.networks, func(t tuple[netip.Prefix]) bool { return t.key == p }) {
				r.topologyChanged(from)
			}
			continue
		}
		network := tuple[netip.Prefix]{key: p, validUntil: validUntil}
		_, known, err := store(r, &from.networks, network, maxNetworksPerRouter, "networks")
		if err != nil {
			overLimit = err
		} else if !known {
			r.topologyChanged(from)
			errs.add(r.checkFilters(p, from))
		}
	}
	errs.add(overLimit)
	return errs.orNil()
}

// sweepAt schedules a sweep soon after t. Rounding keeps sweeps a second apart.
func (r *Router) sweepAt(t instant) {
	r.nextSweep = min(r.nextSweep, t.Truncate(time.Second)+time.Second)
}

// expired reports whether a time has passed. If not, it schedules a sweep for then.
func (r *Router) expired(validUntil instant) bool {
	if validUntil > r.now {
		r.sweepAt(validUntil)
	}
	return validUntil <= r.now
}

// sweep removes all that has expired.
func (r *Router) sweep() {
	r.nextSweep = never
	r.control.Sweep(r.now)
	r.sweepWatched()
	maps.DeleteFunc(r.badNetworks, func(_ Refusal, validUntil instant) bool { return r.expired(validUntil) })
	for _, n := range r.neighbors {
		before := len(n.twoHop)
		maps.DeleteFunc(n.twoHop, func(_ netip.Addr, hop twoHop) bool { return r.expired(hop.validUntil) })
		if len(n.twoHop) < before {
			r.twoHopChanged()
		}
	}
	addressExpired := func(t tuple[netip.Addr]) bool { return r.expired(t.validUntil) }
	for other := range r.allRouters() {
		before := r.tuples
		removeTuples(r, &other.edges, addressExpired)
		r.removeAliases(other, addressExpired)
		removeTuples(r, &other.networks, func(t tuple[netip.Prefix]) bool { return r.expired(t.validUntil) })
		if r.tuples < before {
			r.triggerRoutes()
		}
		if other.empty() && r.expired(other.keptUntil) && !r.inConflict(other.main) {
			delete(r.routers, other.main)
		}
	}
}
