package topology

import (
	"meshflow/controller/internal/routing"
	of "meshflow/openflow"
)

// Babel floods no topology, and its choices depend on their history. So in a graph with Babel routers,
// a next hop is sure only if its router reports it. All others are guesses from the links that are known.

// HasBabel reports whether any router of the graph is known to run Babel.
func (g *Graph) HasBabel() bool { return len(g.babel) > 0 }

// RunsBabel is false also for a router of which that is not known.
func (n *Node) RunsBabel() bool { return n.IsUnseen() || n.Router != nil && n.Router.Description.Babel }

// IsUnseen reports whether only Babel's routes tell of it. Of its links, only those that its neighbours report are known.
func (n *Node) IsUnseen() bool {
	return n.Router == nil && n.linkState != nil && len(n.linkState.Edges) == 0
}

// refreshBabel gives an unseen router the reverse of each link that is reported to it.
func (m *Mesh) refreshBabel(n *Node) {
	g := n.Graph
	delete(g.babel, n)
	if n.RunsBabel() {
		g.babel[n] = true
	}
	m.setPassive(g)
	if n.IsUnseen() {
		for other := range g.babel {
			if cost := other.advertised[n.Addr]; cost != 0 && other.Router != nil {
				n.advertised[other.Addr] = cost
			}
		}
	}
	for other := range n.Links {
		if other.IsUnseen() {
			delete(other.advertised, n.Addr)
		}
		if other.IsUnseen() && n.Router == nil {
			m.unlink(n, other)
		}
	}
	for a, cost := range n.advertised {
		if other := g.Nodes[a]; n.Router != nil && other != nil && other.IsUnseen() {
			other.advertised[n.Addr] = cost
		}
	}
}

func (r *Router) setRoutes(report *of.MeshNextHops) {
	if report.Reset {
		clear(r.Routes)
	}
	for _, hop := range report.Routers {
		delete(r.Routes, hop.To)
		if len(hop.Via) > 0 && len(hop.Via) <= maxVia && len(r.Routes) < maxRoutes {
			r.Routes[hop.To] = hop.Via
		}
	}
}

// These bound the memory that one router's next hops can take.
const maxRoutes, maxVia = 2 * routing.MaxNodes, 4

// reportedHops returns nil unless a router has reported its next hops, and the graph has a link to each.
func (g *Graph) reportedHops(from, to routing.Node) (hops []routing.Node) {
	n, destination := g.ByIndex[from], g.ByIndex[to]
	if n == nil || destination == nil || n.Router == nil || !n.Router.Description.Babel {
		return nil
	}
	for _, via := range n.Router.Routes[destination.Addr] {
		if _, isLinked := n.Links[g.Nodes[via]]; !isLinked {
			return nil
		}
		hops = append(hops, g.Nodes[via].Index)
	}
	return hops
}

// IsGuess reports whether NextHops may be wrong.
func (g *Graph) IsGuess(from, to routing.Node) bool {
	return g.HasBabel() && g.reportedHops(from, to) == nil
}
