package olsr

import (
	"cmp"
	"net/netip"
	"slices"
)

// A Route says where to send the packets for a prefix.
type Route struct {
	Prefix     netip.Prefix
	Interface  string
	Gateway    netip.Addr // the neighbour's address on that interface
	Originator netip.Addr // the router that has or announces the prefix
	Cost       Cost
	Hops       int
	// Alternate takes over when the link fails: a neighbour that will not send
	// the packets back, even before it knows (RFC 5286). It is zero if there is none.
	Alternate Hop
	Source    Source
}

// A Source says who has made a route. For one prefix, the lowest wins.
type Source int8

// Sources. All but OLSR occur only on a controller-only router, and leave the fields zero that they do not know.
const (
	FromController Source = iota - 1
	FromOLSR
	FromTrail // of a beacon or a join
	FromLostController
)

func (s Source) String() string {
	return [...]string{"controller", "olsr", "trail", "lost-controller"}[s-FromController]
}

// A Hop is a neighbour's address on one of the router's interfaces.
type Hop struct {
	Interface string
	Gateway   netip.Addr
}

func (r *Route) hop() Hop { return Hop{r.Interface, r.Gateway} }

// Routes returns the routing table, sorted by prefix. The caller must not change it.
func (r *Router) Routes() []Route { return r.routes }

// Gateways returns the routers whose default route this one could take. The caller must not change it.
func (r *Router) Gateways() []netip.Addr { return r.gateways }

// findRoute returns the route for exactly that prefix in a sorted table, or nil.
func findRoute(table []Route, prefix netip.Prefix) *Route {
	at, ok := slices.BinarySearchFunc(table, prefix, func(route Route, p netip.Prefix) int { return route.Prefix.Compare(p) })
	if !ok {
		return nil
	}
	return &table[at]
}

// A claim is a reachable router's word that a prefix is its own.
type claim struct {
	prefix netip.Prefix
	by     *router
	kind   claimKind
}

// A router's own address beats another's announcement of it, however near that is.
type claimKind uint8

const (
	mainAddress claimKind = iota
	interfaceAddress
	network
)

// compareClaims orders by prefix and kind, and then as olsrd ranks competing announcements.
func compareClaims(a, b claim) int {
	if order := a.prefix.Compare(b.prefix); order != 0 {
		return order
	}
	return cmp.Or(cmp.Compare(a.kind, b.kind), cmp.Compare(a.by.best.cost, b.by.best.cost), cmp.Compare(a.by.best.hops, b.by.best.hops), a.by.main.Compare(b.by.main))
}

// owns reports whether a route for prefix would lead away from what the router
// has itself. A gateway's default route covers all ways of spelling another's.
func (r *Router) owns(prefix netip.Prefix) bool {
	return prefix.IsSingleIP() && r.isLocal(prefix.Addr()) ||
		slices.ContainsFunc(r.networks, func(own netip.Prefix) bool { return own == prefix || own.Bits() == 0 && IsDefault(prefix) })
}

func (s *search) collectClaims() {
	for _, to := range s.reached {
		add := func(prefix netip.Prefix, kind claimKind, filtered bool) {
			if !s.owns(prefix) && (!filtered || !s.policy.denies(prefix, to.main)) {
				s.claims = append(s.claims, claim{prefix, to, kind})
			}
		}
		add(host(to.main), mainAddress, false)
		for _, f := range to.aliases {
			add(host(f.about), interfaceAddress, true)
		}
		for _, f := range to.networks {
			add(f.about, network, true)
		}
		if n := s.neighbors[to.main]; n != nil {
			for _, l := range n.links {
				add(host(l.remote), interfaceAddress, false)
			}
		}
	}
	slices.SortFunc(s.claims, compareClaims)
}

// IsDefault reports whether announcing p makes a router a gateway. That includes 2000::/3.
func IsDefault(p netip.Prefix) bool { return p.Bits() <= 3 }

// keeps reports whether a default route should stay with a gateway that is not
// the nearest, since a change breaks every connection through NAT. The detour
// must cost less than its own first link: the next hop is then nearer to some
// gateway than we are to any, so routers that disagree cannot form a loop.
func (r *Router) keeps(c claim, nearest *router) bool {
	if !IsDefault(c.prefix) {
		return false
	}
	current, excess := findRoute(r.routes, c.prefix), c.by.best.cost-nearest.best.cost
	return current != nil && current.Originator == c.by.main && excess < c.by.best.first.cost && excess <= c.by.best.cost/3
}

func (r *Router) computeRoutes() {
	s := r.search()
	defer searches.Put(s)
	for _, i := range r.interfaces {
		i.weakest = 1
	}
	for _, to := range s.reached {
		if l := to.best.first; to.best.hops == 1 {
			l.iface.weakest = min(l.iface.weakest, r.delivery(l))
		}
	}
	s.collectClaims()
	var nearest claim
	var gateways []netip.Addr
	for _, c := range s.claims {
		if IsDefault(c.prefix) {
			gateways = append(gateways, c.by.main)
		}
		if c.prefix != nearest.prefix {
			nearest, s.table = c, append(s.table, s.route(c))
		} else if r.keeps(c, nearest.by) {
			s.table[len(s.table)-1] = s.route(c)
		}
	}
	slices.SortFunc(gateways, netip.Addr.Compare)
	if gateways = slices.Compact(gateways); !slices.Equal(gateways, r.gateways) {
		r.gateways, r.changed = gateways, true
	}
	if r.control.ControllerOnly() {
		s.table = r.addControlRoutes(s.table)
	}
	if !slices.Equal(s.table, r.routes) {
		r.routes, r.changed = slices.Clone(s.table), true
	}
}

func (s *search) route(c claim) Route {
	best := c.by.best
	route := Route{Prefix: c.prefix, Interface: best.first.iface.Name, Gateway: best.first.remote, Originator: c.by.main, Cost: best.cost, Hops: int(best.hops)}
	if l := s.alternate(c.by); l != nil {
		route.Alternate = Hop{l.iface.Name, l.remote}
	}
	return route
}

func host(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }
