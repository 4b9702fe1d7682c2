package olsr

import (
	"cmp"
	"net/netip"
	"slices"
	"time"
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
	FromTrail // along a controller tree: upstream or downstream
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

func (r *Route) useAlternate() {
	if r.Alternate != (Hop{}) {
		r.Interface, r.Gateway = r.Alternate.Interface, r.Alternate.Gateway
		r.Alternate = Hop{}
	}
}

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

// An origin is a reachable router that has or announces a prefix.
type origin struct {
	prefix netip.Prefix
	owner  *routerRecord
	kind   originKind
}

// A router's own address beats another's announcement of it, however near that is.
type originKind uint8

const (
	mainAddress originKind = iota
	interfaceAddress
	network
)

// compareOrigins orders by prefix and kind, and then as olsrd ranks competing announcements.
func compareOrigins(a, b origin) int {
	if order := a.prefix.Compare(b.prefix); order != 0 {
		return order
	}
	byDistance := cmp.Or(cmp.Compare(a.owner.best.cost, b.owner.best.cost), cmp.Compare(a.owner.best.hops, b.owner.best.hops))
	return cmp.Or(cmp.Compare(a.kind, b.kind), byDistance, a.owner.main.Compare(b.owner.main))
}

// owns reports whether prefix is one of the router's own addresses or networks, and so must get no route.
// A gateway's default route covers every prefix that IsDefault accepts.
func (r *Router) owns(prefix netip.Prefix) bool {
	return prefix.IsSingleIP() && r.isLocal(prefix.Addr()) ||
		slices.ContainsFunc(r.networks, func(own netip.Prefix) bool { return own == prefix || own.Bits() == 0 && IsDefault(prefix) })
}

func (s *spf) collectOrigins() {
	for _, to := range s.reached {
		add := func(prefix netip.Prefix, kind originKind, filtered bool) {
			if !s.owns(prefix) && (!filtered || s.refusal(prefix, to.main) == "") {
				s.origins = append(s.origins, origin{prefix, to, kind})
			}
		}
		add(host(to.main), mainAddress, false)
		for _, t := range to.aliases {
			add(host(t.key), interfaceAddress, true)
		}
		for _, t := range to.networks {
			add(t.key, network, true)
		}
		if n := s.neighbors[to.main]; n != nil {
			for _, l := range n.links {
				add(host(l.remote), interfaceAddress, false)
			}
		}
	}
	slices.SortFunc(s.origins, compareOrigins)
}

// IsDefault reports whether announcing p makes a router a gateway. That includes 2000::/3.
func IsDefault(p netip.Prefix) bool { return p.Bits() <= 3 }

// gatewaySettling is how long a new router gives up its gateway for any that is cheaper and fewer hops away. It would
// otherwise stay for good with the one that it happened to hear of first. Costs alone are still too unsteady then.
const gatewaySettling = (qualityWindow + 8) * time.Second

// keepsGateway reports whether a default route should stay with a gateway that is not
// the nearest, since a change breaks every connection through NAT. The extra cost must
// be less than that of the first link: the next hop is then nearer to some gateway
// than this router is to any, so routers that disagree cannot form a loop.
func (r *Router) keepsGateway(o origin, nearest *routerRecord) bool {
	if !IsDefault(o.prefix) || r.now < r.keepGatewayFrom && nearest.best.hops < o.owner.best.hops {
		return false
	}
	current, excess := findRoute(r.routes, o.prefix), o.owner.best.cost-nearest.best.cost
	return current != nil && current.Originator == o.owner.main && excess < o.owner.best.first.cost && excess <= o.owner.best.cost/3
}

// Routers that hold back a route computation disagree with their neighbours, and form loops. So they wait only
// as long as a slow CPU needs to stay mostly idle, which grows with the mesh.
const (
	minRouteGap, maxRouteGap = 4 * time.Millisecond, 500 * time.Millisecond
	routeGapPerRouter        = time.Millisecond
)

func (r *Router) routeBackoff() (first, longest time.Duration) {
	if r.starved() {
		return starvedRouteGap, starvedRouteGap
	}
	longest = min(max(time.Duration(len(r.routers))*routeGapPerRouter, minRouteGap), maxRouteGap)
	return max(longest/10, minRouteGap), longest
}

func (r *Router) computeRoutes() {
	r.routeTimer.SetBackoff(r.routeBackoff())
	s := r.runSPF()
	defer spfPool.Put(s)
	for _, i := range r.interfaces {
		i.worstDelivery = 1
	}
	for _, to := range s.reached {
		if l := to.best.first; to.best.hops == 1 {
			l.iface.worstDelivery = min(l.iface.worstDelivery, r.delivery(l))
		}
	}
	s.collectOrigins()
	var nearest origin
	var gateways []netip.Addr
	for _, o := range s.origins {
		if IsDefault(o.prefix) {
			gateways = append(gateways, o.owner.main)
		}
		if o.prefix != nearest.prefix {
			nearest = o
			s.table = append(s.table, s.route(o))
		} else if r.keepsGateway(o, nearest.owner) {
			s.table[len(s.table)-1] = s.route(o)
		}
	}
	gateways = sortedSet(gateways)
	if len(gateways) > 0 {
		r.keepGatewayFrom = min(r.keepGatewayFrom, r.now+gatewaySettling)
	}
	if !slices.Equal(gateways, r.gateways) {
		r.gateways, r.changed = gateways, true
	}
	s.deferChanges()
	if r.control.ControllerOnly() {
		s.table = r.addControlRoutes(s.table)
	}
	if !slices.Equal(s.table, r.routes) {
		r.routes, r.changed = slices.Clone(s.table), true
	}
}

func (s *spf) route(o origin) Route {
	best := o.owner.best
	route := Route{Prefix: o.prefix, Originator: o.owner.main, Cost: best.cost, Hops: int(best.hops)}
	route.Interface, route.Gateway = best.first.iface.Name, best.first.remote
	if l := s.alternate(o.owner); l != nil {
		route.Alternate = l.hop()
	}
	if best.first.silent {
		route.useAlternate()
	}
	return route
}

func host(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }
