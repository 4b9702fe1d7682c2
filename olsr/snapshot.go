package olsr

import (
	"net/netip"
	"slices"
	"time"
)

// A Snapshot is a router's tables at one moment, with their timers. Any goroutine may read it, none may change it.
type Snapshot struct {
	Main       netip.Addr
	Config     Config
	Interfaces []Interface
	Links      []TimedLink
	Neighbors  []Neighbor
	Routers    []Advertisement // this one included, by address
	Routes     []Route
}

// A TimedLink is a link with the time that each of its states has left.
type TimedLink struct {
	Link
	Advertised                      Quality // LQ and NLQ after cost rules and damping
	HeardFor, SymmetricFor, KeptFor time.Duration
	HelloInterval, HelloValidity    time.Duration // the neighbour's
	NextMiss                        time.Duration // until its next HELLO counts as lost
	Hysteresis                      float64       // 0 if that is off
	Pending                         bool          // hysteresis has not admitted it
}

// Quality is a link as one of its ends advertises it.
type Quality struct {
	LQ, NLQ float64
	Cost    Cost
}

// An Advertisement is all that one router advertises. This router's own has no timers or sequence numbers.
type Advertisement struct {
	Main      netip.Addr
	Seq, ANSN uint16 // of its latest TC
	Edges     []TimedEdge
	Aliases   []Timed[netip.Addr]
	Networks  []Timed[netip.Prefix]
}

// Timed is a value with its remaining validity.
type Timed[T any] struct {
	Value    T
	ValidFor time.Duration
}

// A TimedEdge is an entry of a TC.
type TimedEdge struct {
	To netip.Addr
	Quality
	ANSN     uint16
	ValidFor time.Duration
}

// Snapshot copies the tables.
func (r *Router) Snapshot(now time.Time) *Snapshot {
	r.setTime(now)
	s := &Snapshot{Main: r.main, Config: r.config, Neighbors: r.Neighbors(), Routes: r.routes}
	for _, i := range r.interfaces {
		s.Interfaces = append(s.Interfaces, i.Interface)
	}
	for at, public := range r.Links() {
		s.Links = append(s.Links, r.timedLink(r.links[at], public))
	}
	s.Routers = append(make([]Advertisement, 0, 1+len(r.routers)), r.ownAdvertisement())
	for _, other := range r.routers {
		if !other.empty() {
			s.Routers = append(s.Routers, r.advertisement(other))
		}
	}
	slices.SortFunc(s.Routers, func(a, b Advertisement) int { return a.Main.Compare(b.Main) })
	return s
}

func (r *Router) until(t instant) time.Duration { return max(t-r.now, 0) }

func (r *Router) timedLink(l *link, public Link) TimedLink {
	t := TimedLink{
		Link: public, Advertised: r.config.Metric.publicQuality(l.quality),
		HeardFor: r.until(l.heardUntil), SymmetricFor: r.until(l.symmetricUntil), KeptFor: r.until(l.keptUntil),
		HelloInterval: l.helloInterval, NextMiss: r.until(l.nextMiss),
	}
	// The last HELLO set both timers, and each miss since has moved one on by an interval.
	lastHello := l.nextMiss - l.helloInterval*3/2 - time.Duration(l.missed)*l.helloInterval
	t.HelloValidity = max(l.heardUntil-lastHello, 0).Round(time.Second / 16)
	if r.config.Hysteresis {
		t.Hysteresis, t.Pending = l.hysteresis.level, !l.hysteresis.established
	}
	return t
}

func (r *Router) ownAdvertisement() Advertisement {
	own := Advertisement{Main: r.main}
	for _, n := range r.sortedNeighbors() {
		if l := n.bestLink(); l != nil {
			own.Edges = append(own.Edges, TimedEdge{To: n.main, Quality: r.config.Metric.publicQuality(l.quality)})
		}
	}
	for _, alias := range r.ownAliases() {
		own.Aliases = append(own.Aliases, Timed[netip.Addr]{Value: alias})
	}
	for _, network := range r.networks {
		own.Networks = append(own.Networks, Timed[netip.Prefix]{Value: network})
	}
	return own
}

func (r *Router) advertisement(other *routerRecord) Advertisement {
	edges := make([]TimedEdge, len(other.edges))
	for i, e := range other.edges {
		edges[i] = TimedEdge{e.key, r.config.Metric.publicQuality(e.quality), e.ansn, r.until(e.validUntil)}
	}
	return Advertisement{other.main, other.tcSeq, other.ansn, edges, timed(r, other.aliases), timed(r, other.networks)}
}

func timed[T any](r *Router, tuples []tuple[T]) (all []Timed[T]) {
	for _, t := range tuples {
		all = append(all, Timed[T]{t.key, r.until(t.validUntil)})
	}
	return all
}

func (m Metric) publicQuality(q quality) Quality {
	share := func(n uint8) float64 {
		if m == MetricETXEther && n > 0 && n < perfect { // undo the offset of etx_ffeth: see Metric.cost
			n++
		}
		return float64(n) / perfect
	}
	return Quality{share(q.in), share(q.out), m.cost(q)}
}

// Router returns what a router advertises, or nil.
func (s *Snapshot) Router(main netip.Addr) *Advertisement {
	at, ok := slices.BinarySearchFunc(s.Routers, main, func(a Advertisement, main netip.Addr) int { return a.Main.Compare(main) })
	if ok {
		return &s.Routers[at]
	}
	return nil
}

// Distance returns the cost and length of the path to an address: Unusable and 0 if
// there is none. Default routes do not count.
func (s *Snapshot) Distance(to netip.Addr) (cost Cost, hops int) {
	if to == s.Main {
		return 0, 0
	}
	for prefix := host(to); !IsDefault(prefix); prefix = netip.PrefixFrom(to, prefix.Bits()-1).Masked() {
		if route := findRoute(s.Routes, prefix); route != nil {
			return route.Cost, route.Hops
		}
	}
	return Unusable, 0
}

// Gateway returns the router that the default route leads to, or the unspecified address.
func (s *Snapshot) Gateway() netip.Addr {
	if at := slices.IndexFunc(s.Routes, func(route Route) bool { return IsDefault(route.Prefix) }); at >= 0 {
		return s.Routes[at].Originator
	}
	return netip.PrefixFrom(s.Main, 0).Masked().Addr()
}
