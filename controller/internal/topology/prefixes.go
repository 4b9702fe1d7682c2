package topology

import (
	"cmp"
	"net/netip"
	"slices"

	"meshflow/controller/internal/inet"
	"meshflow/olsr"
)

// An Origin is a prefix together with a node that announces it.
type Origin struct {
	Prefix    netip.Prefix
	Node      *Node
	IsAddress bool // of the router itself, not a network behind it
	Anycast   bool // another router announces it too, as with a default route
}

func (g *Graph) collectOrigins() {
	origins := g.Origins[:0]
	for _, n := range g.Nodes {
		if !n.Present {
			continue
		}
		for _, a := range append([]netip.Addr{n.Addr}, n.Aliases...) {
			origins = append(origins, Origin{Prefix: inet.Host(a), Node: n, IsAddress: true})
		}
		for _, p := range n.Networks {
			if !p.IsSingleIP() || g.Nodes[p.Addr()] == nil { // as in OLSR, no announcement overrides a router's main address
				origins = append(origins, Origin{Prefix: p, Node: n})
			}
		}
	}
	slices.SortFunc(origins, func(a, b Origin) int { return cmp.Or(a.Prefix.Compare(b.Prefix), a.Node.Addr.Compare(b.Node.Addr)) })
	origins = slices.CompactFunc(origins, func(a, b Origin) bool { return a.Prefix == b.Prefix && a.Node == b.Node })
	for i := 1; i < len(origins); i++ {
		if origins[i].Prefix == origins[i-1].Prefix {
			origins[i].Anycast, origins[i-1].Anycast = true, true
		}
	}
	g.Origins = origins
}

// isExclusive reports whether all addresses of the origin at an index belong to its node.
// A flow for any other prefix would take packets that OLSR sends elsewhere.
func (g *Graph) isExclusive(index int) bool {
	outer := g.Origins[index]
	for _, inner := range g.Origins[index:] {
		if !outer.Prefix.Contains(inner.Prefix.Addr()) {
			break
		} else if inner.Node != outer.Node || inner.Anycast {
			return false
		}
	}
	return true
}

// Replan brings a graph's routing table up to date, and decides which prefixes lead to each node. A node that
// loses a steered prefix is first drained: left to OLSR altogether, so that its flows go in loop-free order.
func (m *Mesh) Replan(g *Graph) {
	g.Replan()
	for n := range g.draining {
		if !g.Pending(n.Index) {
			delete(g.draining, n)
			n.Steered = nil
			g.originsStale = true
			g.Suspend(n.Index, false)
		}
	}
	if !g.originsStale {
		return
	}
	g.originsStale = false
	g.collectOrigins()
	routed, steered := map[*Node][]netip.Prefix{}, map[*Node][]netip.Prefix{}
	for i, origin := range g.Origins {
		if !origin.Anycast {
			routed[origin.Node] = append(routed[origin.Node], origin.Prefix)
		}
		if g.isExclusive(i) {
			steered[origin.Node] = append(steered[origin.Node], origin.Prefix)
		}
	}
	for _, n := range g.Nodes {
		g.setPrefixes(n, routed[n], steered[n])
	}
	m.Changed.Prefixes = true
}

func (g *Graph) setPrefixes(n *Node, routed, steered []netip.Prefix) {
	isLost := func(p netip.Prefix) bool { return !slices.Contains(steered, p) }
	if !g.draining[n] && slices.ContainsFunc(n.Steered, isLost) {
		g.draining[n] = true
		g.Suspend(n.Index, true)
	}
	if g.draining[n] {
		steered = n.Steered
	}
	if !slices.Equal(n.Routed, routed) || !slices.Equal(n.Steered, steered) {
		n.Routed, n.Steered = routed, steered
		g.RepeatFor(n.Index)
	}
}

// Draining reports whether the flows to some node are being withdrawn.
func (g *Graph) Draining() bool { return len(g.draining) > 0 }

// IsSteered reports whether routers get flows for the prefix.
func (o Origin) IsSteered() bool { return slices.Contains(o.Node.Steered, o.Prefix) }

// OriginOf returns the first origin of exactly this prefix.
func (g *Graph) OriginOf(prefix netip.Prefix) (Origin, bool) {
	i, ok := slices.BinarySearchFunc(g.Origins, prefix, func(o Origin, p netip.Prefix) int { return o.Prefix.Compare(p) })
	if !ok {
		return Origin{}, false
	}
	return g.Origins[i], true
}

// Lookup returns the origin that packets to an address follow: the longest match, and of
// those the nearest to from, which may be nil. It is false if that origin's node is not present.
func (g *Graph) Lookup(from *Node, to netip.Addr) (best Origin, ok bool) {
	var bestCost uint32
	for _, origin := range g.Origins {
		if !origin.Prefix.Contains(to) || best.Node != nil && origin.Prefix.Bits() < best.Prefix.Bits() {
			continue
		}
		var cost uint32
		if from != nil {
			cost, _ = from.Cost(origin.Node)
		}
		if origin.Prefix != best.Prefix || cost < bestCost {
			best, bestCost = origin, cost
		}
	}
	return best, best.Node != nil && best.Node.Present
}

// LookupInside returns the longest match for an address inside the mesh. Default routes do not count.
func (g *Graph) LookupInside(a netip.Addr) (Origin, bool) {
	for bits := a.BitLen(); bits >= 0; bits-- {
		if prefix, _ := a.Prefix(bits); !olsr.IsDefault(prefix) {
			if origin, ok := g.OriginOf(prefix); ok && origin.Node.Present {
				return origin, true
			}
		}
	}
	return Origin{}, false
}
