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

// database holds what flooded messages say of the other routers.
type database struct {
	routers   map[netip.Addr]*router
	aliases   map[netip.Addr]*router
	facts     int
	newsCount uint64
	nextSweep instant

	badNetworks map[Refusal]instant // faulty HNA entries, and until when they are announced
	suspects    map[netip.Addr]*suspect
	twins       map[netip.Addr][]*router // further routers with a main address that is in conflict
}

func newDatabase() database {
	return database{
		routers: map[netip.Addr]*router{}, aliases: map[netip.Addr]*router{}, nextSweep: never,
		badNetworks: map[Refusal]instant{}, suspects: map[netip.Addr]*suspect{}, twins: map[netip.Addr][]*router{},
	}
}

// allRouters includes the twins.
func (r *Router) allRouters() iter.Seq[*router] {
	return func(yield func(*router) bool) {
		for _, known := range r.routers {
			if !yield(known) {
				return
			}
		}
		for _, twins := range r.twins {
			for _, twin := range twins {
				if !yield(twin) {
					return
				}
			}
		}
	}
}

// routerFor finds or makes a router.
func (r *Router) routerFor(main netip.Addr) (*router, error) {
	if known := r.routers[main]; known != nil {
		return known, nil
	}
	if len(r.routers) == maxRouters {
		return nil, fmt.Errorf("%w: %d routers", valid.ErrLimit, maxRouters)
	}
	r.routers[main] = &router{main: main}
	r.sweepAt(r.now + duplicateHold)
	return r.routers[main], nil
}

// A router is another OLSR speaker. Its lists are sorted.
type router struct {
	main     netip.Addr
	edges    []fact[netip.Addr]
	aliases  []fact[netip.Addr]
	networks []fact[netip.Prefix]

	ansn, tcSeq uint16
	lastSeq     uint16  // of its latest TC, MID or HNA
	unbroken    bool    // the latest TC continues a series of fragments with none missing
	untold      bool    // its news came by a TC that fisheye keeps from distant routers
	lastTC      instant // 0 before the first
	lastNews    instant
	keptUntil   instant
	seen        duplicates

	paths // scratch for the route computation
}

// A fact is something that a router has said, and that holds for a while.
type fact[T any] struct {
	about      T
	validUntil instant
	quality    quality // edges only
	ansn       uint16
}

type ordered[T any] interface{ Compare(T) int }

func find[T ordered[T]](facts []fact[T], about T) (int, bool) {
	return slices.BinarySearchFunc(facts, about, func(f fact[T], about T) int { return f.about.Compare(about) })
}

// learn stores or refreshes a fact, and returns the one that it replaces.
func learn[T ordered[T]](r *Router, facts *[]fact[T], f fact[T], limit int, what string) (old fact[T], known bool, err error) {
	at, known := find(*facts, f.about)
	switch {
	case known:
		old, (*facts)[at] = (*facts)[at], f
	case len(*facts) >= limit:
		return old, false, fmt.Errorf("%w: %d %s of one router", valid.ErrLimit, limit, what)
	case r.facts >= maxFacts:
		return old, false, fmt.Errorf("%w: %d links, addresses and networks in the mesh", valid.ErrLimit, maxFacts)
	default:
		*facts = slices.Insert(*facts, at, f)
		r.facts++
	}
	r.sweepAt(f.validUntil)
	return old, known, nil
}

// forget reports whether it removed any fact.
func forget[T any](r *Router, facts *[]fact[T], doomed func(fact[T]) bool) bool {
	before := len(*facts)
	*facts = slices.DeleteFunc(*facts, doomed)
	r.facts -= before - len(*facts)
	return len(*facts) < before
}

func (r *Router) forgetAliases(of *router, doomed func(fact[netip.Addr]) bool) {
	forget(r, &of.aliases, func(f fact[netip.Addr]) bool {
		if doomed(f) && r.aliases[f.about] == of {
			delete(r.aliases, f.about)
			r.mprsStale = true
		}
		return doomed(f)
	})
}

// news notes that something has appeared or vanished, which others should hear of soon.
func (r *Router) news(from *router) {
	from.lastNews = r.now
	r.newsCount++
	r.reroute()
}

// A Revision tells whether Topology may have changed since an earlier one.
type Revision struct {
	Shape uint64 // rises when something appears or vanishes, or a cost leaps
	Costs uint64 // rises when a cost drifts
}

// Revision returns the present one.
func (r *Router) Revision() Revision { return r.revision }

func (r *Router) reroute() {
	r.revision.Shape++
	r.routeTimer.Trigger(r.now, 0)
}

// costsDrifted lets small changes share a route computation, the longer the dearer that is.
func (r *Router) costsDrifted() {
	const perRouter, most = 12 * time.Millisecond, 3 * time.Second
	r.driftDue = min(r.driftDue, r.now+min(time.Duration(len(r.routers))*perRouter, most))
	r.revision.Costs++
}

// lead returns by how much sequence number a is ahead of b.
func lead(a, b uint16) int { return int(int16(a - b)) }

func newer(a, b uint16) bool { return lead(a, b) > 0 }

// outdated tells a TC that another has overtaken from the first ones after a
// restart, whose ANSN may be lower too but whose sequence number is far off.
func (r *Router) outdated(from *router, seq, ansn uint16) bool {
	const changes, reordering, longestDelay = 256, 1024, 15 * time.Second
	return newer(from.ansn, ansn) && from.ansn-ansn < changes && from.tcSeq-seq < reordering && r.now-from.lastTC < longestDelay
}

func (r *Router) receiveTC(from *router, m *wire.Message, tc wire.TC) (err error) {
	if r.outdated(from, m.Seq, tc.ANSN) {
		return nil
	}
	from.unbroken = tc.Lower == wire.OpenBorder || from.unbroken && m.Seq == from.tcSeq+1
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
		edge := fact[netip.Addr]{e.Addr, r.now + m.Validity.Duration(), r.config.Metric.decode(e.Quality), tc.ANSN}
		old, known, refusal := learn(r, &from.edges, edge, maxEdgesPerRouter, "links")
		if err = cmp.Or(err, refusal); refusal != nil || known && old.quality == edge.quality {
			continue
		} else if !known || drastic(r.config.Metric.cost(old.quality), r.config.Metric.cost(edge.quality)) {
			r.news(from)
		} else {
			r.costsDrifted()
		}
	}
	r.retireEdges(from, tc)
	if whole && len(tc.Neighbors) == 0 { // a farewell
		r.forgetAliases(from, func(fact[netip.Addr]) bool { return true })
		forget(r, &from.networks, func(fact[netip.Prefix]) bool { return true })
		r.userLeft(m)
	}
	return err
}

// retireEdges removes the edges of earlier TCs once the current one is complete.
// The borders of olsrd's fragments cannot be trusted to say more than that.
func (r *Router) retireEdges(from *router, tc wire.TC) {
	stale := func(f fact[netip.Addr]) bool { return f.ansn != tc.ANSN }
	if from.unbroken && tc.Upper == wire.OpenBorder && forget(r, &from.edges, stale) {
		r.news(from)
	}
	if tc.Lower != 0 || tc.Upper != 0 {
		return
	}
	// RFC 3626 does not say whether more fragments follow, so wait for them a little.
	deadline := r.now + 2*time.Second
	for i, f := range from.edges {
		if stale(f) && f.validUntil > deadline {
			from.edges[i].validUntil, from.lastNews = deadline, r.now
			r.sweepAt(deadline)
		}
	}
}

func (r *Router) receiveMID(from *router, m *wire.Message, addrs []netip.Addr) error {
	var errs errorList
	var overLimit error
	for _, a := range addrs {
		if !valid.RouterAddress(a) || a == from.main {
			continue
		}
		if m.TTL > 0 { // else it is from a summary, and may be old
			r.checkAlias(from, a)
		}
		if r.isLocal(a) {
			continue
		}
		alias := fact[netip.Addr]{about: a, validUntil: r.now + m.Validity.Duration()}
		_, known, err := learn(r, &from.aliases, alias, maxAliasesPerRouter, "addresses")
		if err != nil {
			overLimit = err
			continue
		}
		// An alias that passes to and fro between two routers is no news. If it were,
		// neighbours would send each other excerpts of the two MIDs without end.
		if !known {
			r.news(from)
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

func (r *Router) receiveHNA(from *router, m *wire.Message, entries []wire.Network) error {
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
		if m.Validity.Duration() < withdrawing {
			r.forgetNetwork(from, p)
			continue
		}
		_, known, err := learn(r, &from.networks, fact[netip.Prefix]{about: p, validUntil: validUntil}, maxNetworksPerRouter, "networks")
		if err != nil {
			overLimit = err
		} else if !known {
			r.news(from)
			errs.add(r.checkFilters(p, from))
		}
	}
	errs.add(overLimit)
	return errs.orNil()
}

func (r *Router) forgetNetwork(of *router, p netip.Prefix) {
	removed := forget(r, &of.networks, func(f fact[netip.Prefix]) bool { return f.about == p })
	if removed {
		r.news(of)
	}
}

// sweepAt makes sure of a sweep soon after t. Rounding keeps sweeps a second apart.
func (r *Router) sweepAt(t instant) {
	r.nextSweep = min(r.nextSweep, t.Truncate(time.Second)+time.Second)
}

// expired also schedules the sweep for what has not expired yet.
func (r *Router) expired(validUntil instant) bool {
	if validUntil > r.now {
		r.sweepAt(validUntil)
	}
	return validUntil <= r.now
}

func (r *Router) sweep() {
	r.nextSweep = never
	r.control.Sweep(r.now)
	r.sweepSuspects()
	maps.DeleteFunc(r.badNetworks, func(_ Refusal, validUntil instant) bool { return r.expired(validUntil) })
	for _, n := range r.neighbors {
		before := len(n.twoHop)
		maps.DeleteFunc(n.twoHop, func(_ netip.Addr, hop twoHop) bool { return r.expired(hop.validUntil) })
		if len(n.twoHop) < before {
			r.twoHopChanged()
		}
	}
	address := func(f fact[netip.Addr]) bool { return r.expired(f.validUntil) }
	for other := range r.allRouters() {
		before := r.facts
		forget(r, &other.edges, address)
		r.forgetAliases(other, address)
		forget(r, &other.networks, func(f fact[netip.Prefix]) bool { return r.expired(f.validUntil) })
		if r.facts < before {
			r.reroute()
		}
		empty := len(other.edges)+len(other.aliases)+len(other.networks) == 0
		if empty && r.expired(other.keptUntil) && !r.inConflict(other.main) {
			delete(r.routers, other.main)
		}
	}
}
