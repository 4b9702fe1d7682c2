package engineering

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/settings"
	"meshflow/controller/internal/topology"
	"meshflow/controller/internal/traffic"
	"meshflow/internal/announce"
	"meshflow/olsr"
)

// Snapshot returns the traffic as of the last plan. isExporter is as for topology's Reachable.
func (p *Planner) Snapshot(isExporter func(netip.Addr) bool, now time.Time) api.Traffic {
	t := api.Traffic{Policies: api.Policies(p.settings.Policies)}
	for _, g := range p.mesh.Graphs {
		g.Replan()
		f := p.families[g]
		t.Flows = append(t.Flows, f.describeFlows()...)
		t.Congested = append(t.Congested, f.describeCongestion(now)...)
		for _, n := range f.gateways {
			gateway := f.describeGateway(n)
			if p.mesh.IsFailing(n.Addr) {
				gateway.Problem = "its neighbours' pings through it get no answer"
			}
			t.Gateways = append(t.Gateways, gateway)
		}
	}
	slices.SortFunc(t.Gateways, func(a, b api.Gateway) int { return a.Address.Compare(b.Address) })
	for _, r := range settings.ByID(p.settings.GatewayRules) {
		problem := p.familyOf(r.Gateway).ruleProblem(r, isExporter)
		t.GatewayRules = append(t.GatewayRules, api.GatewayRuleState{GatewayRule: api.GatewayRule(r), Problem: problem})
	}
	for _, r := range settings.ByID(p.settings.Reservations) {
		f := p.familyOf(r.Source.Addr())
		state := api.ReservationState{Reservation: api.Reservation(r), Routers: []netip.Addr{}, Problem: f.problem(r.ID)}
		if grant := f.plan.Grants[r.ID]; grant.Routed {
			state.Routers = f.describeRoute(grant.Route, nil)
			state.DelayMs = api.Round(grant.DelayMs)
		}
		t.Reservations = append(t.Reservations, state)
	}
	return t
}

// Airtime returns the load of the air around a node, as far as the known traffic explains it.
func (p *Planner) Airtime(n *topology.Node) float64 {
	return api.Round(max(0, p.families[n.Graph].plan.Loads[traffic.Resource{Kind: traffic.Air, Router: n.Index}]))
}

func (f *family) describeRoute(r traffic.Route, seen []traffic.Node) []netip.Addr {
	routers := []netip.Addr{}
	for _, at := range f.model.Path(r, seen) {
		routers = append(routers, f.model.Routers[at].Address)
	}
	return routers
}

func (f *family) describeFlows() (flows []api.Flow) {
	for _, flow := range f.flows {
		from := f.graph.ByIndex[flow.From]
		continues := func(rest traffic.Flow) bool { return rest.Pair == flow.Pair && rest.From == flow.To }
		if from == nil || from.Router == nil && !flow.Leaves && slices.ContainsFunc(f.flows, continues) {
			continue // this is only the part from a legacy router to where the flow is listed
		}
		unsteered := traffic.Route{From: flow.From, To: flow.To}
		one := api.Flow{
			Source: flow.Source.Addr(), Destination: flow.Destination.Addr(),
			Routers: f.describeRoute(unsteered, flow.Seen), Leaves: flow.Leaves,
			BitsPerSecond: math.Round(1000 * flow.Kbps), LimitBitsPerSecond: math.Round(1000 * f.plan.Limits[flow.Pair].Kbps),
		}
		if move := f.plan.Moves[flow.Pair]; move != nil && move.From == flow.From {
			if gateway := f.defaultGateway(from); flow.Leaves && gateway != nil {
				unsteered.To = gateway.Index
			}
			one.Routers, one.OLSR = f.describeRoute(move.Route, nil), f.describeRoute(unsteered, nil)
			one.Policy, one.Reason, one.MovedAt = move.Policy, move.Reason, move.At
		}
		flows = append(flows, one)
	}
	return flows
}

func (f *family) describeCongestion(now time.Time) (all []api.Congestion) {
	for _, c := range f.plan.Congested {
		one := api.Congestion{Kind: string(c.Kind), Router: f.model.Routers[c.Router].Address, Load: api.Round(c.Load), Reason: c.Reason}
		if c.Kind == traffic.Cable {
			one.Neighbor = f.model.Routers[c.To].Address
		}
		if n := f.graph.Nodes[one.Router]; n != nil && n.Router != nil && now.Before(n.Router.AlarmsHeldUntil) {
			one.AlarmsHeldUntil = n.Router.AlarmsHeldUntil
		}
		all = append(all, one)
	}
	return all
}

func (f *family) describeGateway(n *topology.Node) api.Gateway {
	g := api.Gateway{Address: n.Addr}
	if u, ok := n.Uplink(); ok {
		bits := func(kbps uint32) float64 { return 1000 * float64(kbps) }
		g.Uplink = &api.Uplink{
			NAT: !u.Routed, TakesTunnels: u.Unwraps,
			Down: bits(u.DownKbps), Up: bits(u.UpKbps), DownCapacity: bits(u.DownCapacityKbps), UpCapacity: bits(u.UpCapacityKbps),
		}
	}
	if shares := f.shares[n]; shares != nil {
		g.Reason, g.SharedAt = shares.Reason, shares.At
		for _, other := range f.gateways {
			if part := api.Round(shares.Of[other.Index]); part > 0 {
				g.Shares = append(g.Shares, api.Share{Gateway: other.Addr, Part: part})
			}
		}
	}
	return g
}

// internetBeyondDefault returns a part of the Internet that a router announces, and that connections follow whatever their gateway.
func internetBeyondDefault(n *topology.Node) netip.Prefix {
	for _, network := range n.Networks {
		if announce.IsInternet(network) && !olsr.IsDefault(network) {
			return network
		}
	}
	return netip.Prefix{}
}

// ruleProblem says why a gateway rule does not apply to all its connections, or is empty.
func (f *family) ruleProblem(r settings.GatewayRule, isExporter func(netip.Addr) bool) string {
	_, blocked := f.matchGatewayRules(r.Pair())
	switch gateway := f.graph.Nodes[r.Gateway]; {
	case gateway != nil && r.Action == settings.Block && internetBeyondDefault(gateway).IsValid():
		return fmt.Sprintf("%v also announces %v, and traffic to that still goes there", r.Gateway, internetBeyondDefault(gateway))
	case gateway != nil && r.BlocksAll() && !gateway.IsGateway() && len(gateway.Refused) > 0: // the rule has ended all that it announced
	case gateway == nil || !gateway.IsGateway():
		return fmt.Sprintf("%v is no gateway's main address now", r.Gateway)
	case r.Action == settings.Pin && !gateway.TakesTunnels():
		return fmt.Sprintf("%v takes no tunnels, so it gets only what OLSR sends there", r.Gateway)
	case r.Action == settings.Block && len(f.unblockedGateways(blocked)) == 0:
		return "no other gateway takes tunnels, so OLSR decides"
	}
	overlapsSource := func(p netip.Prefix) bool { return !olsr.IsDefault(p) && p.Overlaps(r.Source) }
	for _, n := range f.graph.Reachable(isExporter) {
		switch {
		case !r.Source.Contains(n.Addr) && !slices.ContainsFunc(n.Networks, overlapsSource):
		case n.IsGateway() && r.Source.Bits() > 0:
			return fmt.Sprintf("it does not hold for the clients of %v, which take its own uplink", n.Addr)
		case !n.IsGateway() && n.Role != routing.Steerable:
			return fmt.Sprintf("it does not hold for the clients of %v, which is not steered", n.Addr)
		}
	}
	return ""
}
