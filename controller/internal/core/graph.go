package core

import (
	"net/netip"
	"slices"

	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/traffic"
	of "meshflow/openflow"
)

// A graph is the mesh in one address family.
type graph struct {
	routing.Table
	nodes   map[netip.Addr]*node
	byIndex []*node // nil where the index is free
	free    []routing.Node

	claims        []claim // by prefix
	prefixesStale bool
	draining      map[*node]bool // their flows are being taken back

	trafficPlan
}

func newGraph() *graph {
	g := &graph{nodes: map[netip.Addr]*node{}, draining: map[*node]bool{}}
	g.lanes, g.ports = map[lane]*carriage{}, map[traffic.Pair]uint16{}
	g.SetPassive(true)
	return g
}

func (c *Core) graphOf(a netip.Addr) *graph {
	if a.Is6() {
		return c.graphs[1]
	}
	return c.graphs[0]
}

// A node is a router. What it says itself counts before what OLSR says of it.
type node struct {
	*graph
	addr     netip.Addr
	index    routing.Node
	session  *session
	exported *of.MeshNode

	// As of the last refresh:
	present    bool
	role       routing.Role
	aliases    []netip.Addr
	networks   []netip.Prefix
	advertised map[netip.Addr]uint32 // ETX in 1024ths
	links      map[*node]uint32      // those that the other end advertises too, with their port
	histories  map[netip.Addr]*linkHistory

	routed, steered []netip.Prefix // what routes, and what flows, lead to it
}

// node finds or makes a node. It returns nil if there is no room.
func (c *Core) node(a netip.Addr) *node {
	g := c.graphOf(a)
	if n := g.nodes[a]; n != nil {
		return n
	}
	n := &node{graph: g, addr: a, links: map[*node]uint32{}, histories: map[netip.Addr]*linkHistory{}}
	switch {
	case len(g.free) > 0:
		n.index, g.free = g.free[len(g.free)-1], g.free[:len(g.free)-1]
	case len(g.byIndex) < routing.MaxNodes:
		n.index, g.byIndex = g.Add(), append(g.byIndex, nil)
	default:
		c.refuse("a router is over the limit, and left to OLSR", "router", a, "limit", routing.MaxNodes)
		return nil
	}
	g.nodes[a], g.byIndex[n.index] = n, n
	return n
}

// sweep frees the nodes that nothing refers to. No step may be pending.
func (g *graph) sweep() {
	for _, n := range g.nodes {
		if n.session == nil && n.exported == nil && len(n.steered) == 0 && !g.draining[n] {
			delete(g.nodes, n.addr)
			g.byIndex[n.index], g.free = nil, append(g.free, n.index)
		}
	}
}

// refresh brings the graph up to date with all that is known of n.
func (c *Core) refresh(n *node) {
	c.update.begin()
	c.fitRole(n)
	n.advertised = n.advertisement()
	for other := range n.links {
		if n.advertised[other.addr] == 0 {
			c.unlink(n, other)
		}
	}
	for a := range n.advertised {
		if other := n.nodes[a]; other != nil && other != n && other.advertised[n.addr] != 0 {
			c.link(n, other)
		}
	}
	aliases, networks := n.addresses()
	if !slices.Equal(networks, n.networks) && n.present {
		c.emit(Event{Kind: "networks-changed", Router: n.addr})
	}
	n.prefixesStale = n.prefixesStale || !slices.Equal(aliases, n.aliases) || !slices.Equal(networks, n.networks)
	n.aliases, n.networks = aliases, networks
	c.fitPresence(n)
}

func (c *Core) fitRole(n *node) {
	role := routing.Legacy
	switch s := n.session; {
	case s == nil:
	case s.router.ControllerOnly:
		role = routing.Dependent
	case s.takesFlows():
		role = routing.Steerable
	}
	n.role = role
	n.SetRole(n.index, role)
}

func (c *Core) fitPresence(n *node) {
	if present := n.session != nil || len(n.links) > 0; present != n.present {
		n.present, n.prefixesStale = present, true
		c.upheaval(map[bool]string{true: "router-appeared", false: "router-vanished"}[present], n.addr)
	}
}

// advertisement takes a connected router's word on which links it has. For
// their costs OLSR's word is better, as that is what legacy routers go by,
// unless it is far off: fisheye can keep it 40 s behind.
func (n *node) advertisement() map[netip.Addr]uint32 {
	flooded := map[netip.Addr]uint32{}
	if n.exported != nil {
		for _, e := range n.exported.Edges {
			flooded[e.To] = e.Cost
		}
	}
	if n.session == nil {
		return flooded
	}
	own := map[netip.Addr]uint32{}
	for a, l := range n.session.neighbors {
		if own[a] = l.Cost; n.role != routing.Dependent && 3*uint64(max(flooded[a], l.Cost)) <= 4*uint64(min(flooded[a], l.Cost)) {
			own[a] = flooded[a]
		}
	}
	return own
}

func (n *node) addresses() (aliases []netip.Addr, networks []netip.Prefix) {
	if s := n.session; s != nil {
		for _, i := range s.router.Interfaces {
			aliases = append(aliases, i.Addresses...)
		}
		networks = slices.Clone(s.router.Networks)
	} else if n.exported != nil {
		aliases, networks = slices.Clone(n.exported.Aliases), slices.Clone(n.exported.Networks)
	}
	aliases = slices.DeleteFunc(aliases, func(a netip.Addr) bool { return a.BitLen() != n.addr.BitLen() || a == n.addr })
	networks = slices.DeleteFunc(networks, func(p netip.Prefix) bool { return p.Addr().BitLen() != n.addr.BitLen() })
	slices.SortFunc(aliases, netip.Addr.Compare)
	slices.SortFunc(networks, netip.Prefix.Compare)
	return slices.Compact(aliases), slices.Compact(networks)
}

// report returns what n itself says of its link to another router.
func (n *node) report(to *node) (l of.MeshLink, ok bool) {
	if n.session != nil {
		l, ok = n.session.neighbors[to.addr]
	}
	return l, ok
}

func (c *Core) link(a, b *node) {
	_, known := a.links[b]
	a.SetLink(a.index, b.index, c.arc(a, b), c.arc(b, a))
	for _, ends := range [][2]*node{{a, b}, {b, a}} {
		from, to := ends[0], ends[1]
		l, _ := from.report(to)
		if known && from.links[to] != l.Port {
			from.RepeatVia(from.index, to.index)
		}
		from.links[to] = l.Port
		from.record(to)
		c.fitPresence(from)
	}
	if !known {
		c.emit(Event{Kind: "link-up", Router: a.addr, Neighbor: b.addr})
	}
}

func (c *Core) unlink(a, b *node) {
	a.RemoveLink(a.index, b.index)
	c.emit(Event{Kind: "link-down", Router: a.addr, Neighbor: b.addr})
	for _, ends := range [][2]*node{{a, b}, {b, a}} {
		delete(ends[0].links, ends[1])
		ends[0].record(ends[1])
		c.fitPresence(ends[0])
	}
}

const perfectETX = 1024

func (c *Core) arc(from, to *node) routing.Arc {
	l, reported := from.report(to)
	arc := routing.Arc{ETX: from.advertised[to.addr], Named: l.Port != 0 || reported && from.role == routing.Dependent}
	switch c.metric {
	case MetricETX:
		arc.Weight = arc.ETX
		return arc
	case MetricHops:
		arc.Weight = 1
	case MetricDelay: // in whole milliseconds, or noise would move the flows
		arc.Weight = max(1, uint32(from.delayMs(to)+0.5))
	}
	// By these metrics a link that hardly works would be as good as any.
	const poor, penalty = 10 * perfectETX, 100
	if arc.ETX > poor {
		arc.Weight *= penalty
	}
	return arc
}

// delayMs is one way. Where neither end measures it, each expected transmission counts a millisecond.
func (n *node) delayMs(to *node) float64 {
	there, _ := n.report(to)
	back, _ := to.report(n)
	if roundTrip := max(there.DelayUs, back.DelayUs); roundTrip > 0 {
		return float64(roundTrip) / 2000
	}
	return float64(n.advertised[to.addr]) / perfectETX
}
