package topology

import (
	"net/netip"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/routing"
)

// Cost returns that of the planned path to a node, and whether there is one. Like all in this file, it is as of the last Replan.
func (n *Node) Cost(to *Node) (uint32, bool) { return n.Graph.Cost(n.Index, to.Index) }

// Nearest returns the candidate that n reaches at the least cost, or nil.
func (n *Node) Nearest(candidates []*Node) (best *Node) {
	var least uint32
	for _, candidate := range candidates {
		if cost, ok := n.Cost(candidate); ok && (best == nil || cost < least) {
			best, least = candidate, cost
		}
	}
	return best
}

// NextHops returns the planned next hop, or else those that the router's own routes may take.
func (g *Graph) NextHops(from, to routing.Node) []routing.Node {
	if next := g.Next(from, to); next != routing.None {
		return []routing.Node{next}
	}
	return g.routedHops(from, to)
}

func (g *Graph) routedHops(from, to routing.Node) []routing.Node {
	if hops := g.reportedHops(from, to); hops != nil {
		return hops
	}
	return g.OLSRHops(from, to)
}

// Trace follows the likeliest hops to a node, by the plan if steered and else by the routes alone.
// The route has no routers if those hops do not lead there.
func (n *Node) Trace(to *Node, steered bool) (api.Route, []api.Step) {
	g := n.Graph
	route, steps := api.Route{Routers: []netip.Addr{n.Addr}}, []api.Step{}
	for at := n; at != to; {
		step := api.Step{Router: at.Addr, By: "olsr"}
		hops := g.routedHops(at.Index, to.Index)
		switch next := g.Next(at.Index, to.Index); {
		case steered && next != routing.None:
			step.By = "controller"
			hops = []routing.Node{next}
		case g.IsGuess(at.Index, to.Index):
			step.By = "guess"
		case g.HasBabel():
			step.By = "reported"
		case !at.HasDatapath():
			step.By = "legacy"
		}
		if len(hops) == 0 || len(steps) == len(g.Nodes) { // reports and guesses may disagree
			return api.Route{Routers: []netip.Addr{}}, nil
		}
		for _, tie := range hops[1:] {
			step.Ties = append(step.Ties, g.ByIndex[tie].Addr)
		}
		steps = append(steps, step)

		next := g.ByIndex[hops[0]]
		route.ETX += at.ETX(next)
		route.DelayMs += at.DelayMs(next)
		route.Routers = append(route.Routers, next.Addr)
		at = next
	}
	route.ETX, route.DelayMs = api.Round(route.ETX), api.Round(route.DelayMs)
	return route, steps
}
