package olsr

import (
	"cmp"
	"container/heap"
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
}

// Routes returns the routing table, sorted by prefix. The caller must not change it.
func (r *Router) Routes() []Route { return r.routes }

// A path is the best way to a router found so far.
type path struct {
	first *link // nil if there is none
	cost  Cost
	hops  int32
}

func (p path) better(than path) bool {
	return than.first == nil || cmp.Or(
		cmp.Compare(p.cost, than.cost), cmp.Compare(p.hops, than.hops), p.first.remote.Compare(than.first.remote),
	) < 0
}

type candidate struct {
	to *router
	path
}

type frontier []candidate

func (f frontier) Len() int           { return len(f) }
func (f frontier) Less(i, j int) bool { return f[i].cost < f[j].cost }
func (f frontier) Swap(i, j int)      { f[i], f[j] = f[j], f[i] }
func (f *frontier) Push(x any)        { *f = append(*f, x.(candidate)) }

func (f *frontier) Pop() any {
	last := (*f)[len(*f)-1]
	*f = (*f)[:len(*f)-1]
	return last
}

// A search is one run of Dijkstra's algorithm.
type search struct {
	*Router
	frontier frontier
	silent   map[netip.Addr]*router // reachable, but no flooded message of theirs has come
}

func (s *search) node(addr netip.Addr) *router {
	if known := cmp.Or(s.routers[addr], s.silent[addr]); known != nil {
		return known
	}
	s.silent[addr] = &router{main: addr}
	return s.silent[addr]
}

func (s *search) offer(to *router, p path) {
	if p.better(to.path) {
		to.path = p
		heap.Push(&s.frontier, candidate{to, p})
	}
}

func (s *search) extend(from, to *router, cost Cost) {
	if cost < Unusable-from.cost {
		s.offer(to, path{from.first, from.cost + cost, from.hops + 1})
	}
}

// expand follows a router's edges. With link qualities, both ends must
// advertise an edge: olsrd insists on that, and differing views make loops.
func (s *search) expand(from *router) {
	if s.config.Metric == MetricHops {
		s.expandRFC(from)
		return
	}
	for _, e := range from.edges {
		if to := s.routers[e.about]; to != nil {
			if back, ok := find(to.edges, from.main); ok && s.config.Metric.cost(to.edges[back].quality) != Unusable {
				s.extend(from, to, s.config.Metric.cost(e.quality))
			}
		}
	}
}

// expandRFC follows section 10, where routers need only advertise those that chose them as relay.
func (s *search) expandRFC(from *router) {
	if n := s.neighbors[from.main]; n != nil && from.hops == 1 {
		if n.willingness == WillNever {
			return
		}
		for addr := range s.reach(n) {
			s.extend(from, s.node(addr), perfectCost)
		}
	}
	for _, e := range from.edges {
		if !s.isLocal(e.about) {
			s.extend(from, s.node(e.about), perfectCost)
		}
	}
}

// shortestPaths returns the reachable routers, each with its path set.
func (r *Router) shortestPaths() []*router {
	for _, other := range r.routers {
		other.path = path{}
	}
	s := search{Router: r, silent: map[netip.Addr]*router{}}
	for _, n := range r.neighbors {
		if l := n.bestLink(); l != nil {
			s.offer(s.node(n.main), path{l, l.cost, 1})
		}
	}
	reached := make([]*router, 0, len(r.routers))
	for len(s.frontier) > 0 {
		if c := heap.Pop(&s.frontier).(candidate); c.path == c.to.path {
			reached = append(reached, c.to)
			s.expand(c.to)
		}
	}
	return reached
}

func (r *Router) computeRoutes() []Route {
	routes := make([]Route, 0, len(r.routes)+8)
	for _, i := range r.interfaces {
		i.weakest = 1
	}
	for _, to := range r.shortestPaths() {
		if l := to.first; to.hops == 1 {
			l.iface.weakest = min(l.iface.weakest, float64(l.quality.out)/perfect)
		}
		route := Route{Interface: to.first.iface.Name, Gateway: to.first.remote, Originator: to.main, Cost: to.cost, Hops: int(to.hops)}
		add := func(prefix netip.Prefix) {
			if route.Prefix = prefix; !slices.Contains(r.networks, prefix) && (!prefix.IsSingleIP() || !r.isLocal(prefix.Addr())) {
				routes = append(routes, route)
			}
		}
		add(host(to.main))
		for _, f := range to.aliases {
			add(host(f.about))
		}
		if n := r.neighbors[to.main]; n != nil {
			for _, l := range n.links {
				add(host(l.remote))
			}
		}
		for _, f := range to.networks {
			add(f.about)
		}
	}
	slices.SortFunc(routes, compareRoutes)
	return slices.CompactFunc(routes, func(a, b Route) bool { return a.Prefix == b.Prefix })
}

// compareRoutes orders by prefix, and then as olsrd ranks competing announcements.
func compareRoutes(a, b Route) int {
	if order := a.Prefix.Compare(b.Prefix); order != 0 {
		return order
	}
	return cmp.Or(cmp.Compare(a.Cost, b.Cost), cmp.Compare(a.Hops, b.Hops), a.Originator.Compare(b.Originator))
}

func host(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }
