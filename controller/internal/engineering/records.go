package engineering

import (
	"cmp"
	"net/netip"
	"slices"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/record"
	"meshflow/controller/internal/topology"
	"meshflow/controller/internal/traffic"
)

// Publish adds to a router's record the moves and grants that begin at it.
func (p *Planner) Publish(r *topology.Router, rec *record.Router) {
	for _, n := range p.mesh.NodesOf(r) {
		p.families[n.Graph].publish(n, rec)
	}
	slices.SortFunc(rec.Moves, func(a, b record.Move) int {
		return cmp.Or(a.Source.Compare(b.Source), a.Destination.Compare(b.Destination))
	})
}

func (f *family) publish(n *topology.Node, rec *record.Router) {
	for pair, move := range f.plan.Moves {
		if move.From == n.Index {
			rec.Moves = append(rec.Moves, record.Move{
				Source: pair.Source, Destination: pair.Destination, Route: f.encodeRoute(move.Route, move.Reason),
				Leaves: move.Leaves, Policy: move.Policy, At: move.At, TunnelPort: f.tunnelPorts[pair],
			})
		}
	}
	for _, demand := range f.demands {
		if demand.From != n.Index {
			continue
		}
		grant := f.plan.Grants[demand.ID]
		route := record.Route{Reason: grant.Problem}
		if grant.Routed {
			route = f.encodeRoute(grant.Route, grant.Problem)
			route.DelayMs = api.Round(grant.DelayMs)
		}
		rec.Grants[demand.ID] = route
	}
}

// encodeRoute names routers by address, as their indexes differ between controllers.
func (f *family) encodeRoute(route traffic.Route, reason string) record.Route {
	routers := f.model.Routers
	encoded := record.Route{To: routers[route.To].Address, Steer: map[netip.Addr]netip.Addr{}, Reason: reason}
	for at, next := range route.Steer {
		encoded.Steer[routers[at].Address] = routers[next].Address
	}
	return encoded
}

// decodeRoute also reports whether the route leads to its end in the present graph.
func (f *family) decodeRoute(from *topology.Node, encoded record.Route) (traffic.Route, bool) {
	nodes := f.graph.Nodes
	if nodes[encoded.To] == nil {
		return traffic.Route{}, false
	}
	route := traffic.Route{From: from.Index, To: nodes[encoded.To].Index, Steer: map[traffic.Node]traffic.Node{}}
	for at, next := range encoded.Steer {
		if nodes[at] == nil || nodes[next] == nil {
			return route, false
		}
		route.Steer[nodes[at].Index] = nodes[next].Index
	}
	return route, f.model.Reach(route) != nil
}

// remoteDecisions returns what other masters have decided for the traffic that begins at their routers.
func (f *family) remoteDecisions() traffic.Plan {
	decided := traffic.Plan{Moves: map[inet.Pair]*traffic.Move{}, Grants: map[string]traffic.Grant{}}
	for _, n := range f.graph.Nodes {
		if n.Router == nil || n.Router.Published == nil {
			continue
		}
		for _, m := range n.Router.Published.Moves {
			if route, ok := f.decodeRoute(n, m.Route); ok {
				pair := inet.Pair{Source: m.Source, Destination: m.Destination}
				decided.Moves[pair] = &traffic.Move{Route: route, Leaves: m.Leaves, Policy: m.Policy, Reason: m.Reason, At: m.At}
				f.tunnelPorts[pair] = m.TunnelPort
			}
		}
	}
	for _, demand := range f.demands {
		from := f.graph.ByIndex[demand.From]
		if from.Router.Published == nil {
			continue
		}
		encoded := from.Router.Published.Grants[demand.ID]
		grant := traffic.Grant{DelayMs: encoded.DelayMs, Problem: encoded.Reason}
		grant.Route, grant.Routed = f.decodeRoute(from, encoded)
		if !grant.Routed {
			grant.Problem = cmp.Or(encoded.Reason, "the master of "+from.Addr.String()+" has yet to route it")
		}
		decided.Grants[demand.ID] = grant
	}
	return decided
}
