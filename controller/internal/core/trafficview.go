package core

import (
	"context"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/traffic"
	"meshflow/olsr"
)

// Traffic is what crosses the mesh, and what the controller does about it.
type Traffic struct {
	Policies     Policies
	Flows        []Flow // largest first in each family
	Congested    []Congestion
	Gateways     []Gateway
	GatewayRules []GatewayRuleState // by id
	Reservations []ReservationState // by id
}

// A Flow is the traffic between two addresses, from the first programmable router that sees it.
type Flow struct {
	Source        netip.Addr   `json:"source"`
	Destination   netip.Addr   `json:"destination"`
	BitsPerSecond float64      `json:"bits_per_second"`
	Routers       []netip.Addr `json:"routers"`
	Leaves        bool         `json:"leaves"` // by the last router's uplink

	// A flow that has been moved has these.
	OLSR    []netip.Addr `json:"olsr_routers,omitempty"`
	Policy  string       `json:"policy,omitempty"`
	Reason  string       `json:"reason,omitempty"`
	MovedAt time.Time    `json:"moved_at,omitzero"`

	LimitBitsPerSecond float64 `json:"limit_bits_per_second,omitempty"` // for a reservation's sake
}

// Congestion is something that is over 80% full, and that no move has relieved.
type Congestion struct {
	Kind            string     `json:"kind"` // air, link, queue or uplink
	Router          netip.Addr `json:"router"`
	Neighbor        netip.Addr `json:"neighbor,omitzero"`
	Load            float64    `json:"load"` // what is offered, so it can exceed 1
	Reason          string     `json:"reason"`
	AlarmsHeldUntil time.Time  `json:"alarms_held_until,omitzero"`
}

// A Gateway announces a default route. A legacy one has only its address.
type Gateway struct {
	Address netip.Addr `json:"address"`
	Uplink  *Uplink    `json:"uplink,omitempty"`
	// Shares says where new connections go that OLSR would send here.
	Shares   []Share   `json:"shares,omitempty"`
	Reason   string    `json:"reason,omitempty"`
	SharedAt time.Time `json:"shared_at,omitzero"`
}

// An Uplink is a gateway's way out. Rates are in bit/s, and a capacity of 0 is unknown.
type Uplink struct {
	NAT          bool    `json:"nat"`
	TakesTunnels bool    `json:"takes_tunnels"`
	Down         float64 `json:"down_bits_per_second"`
	Up           float64 `json:"up_bits_per_second"`
	DownCapacity float64 `json:"down_capacity"`
	UpCapacity   float64 `json:"up_capacity"`
}

// A Share is a gateway's part, from 0 to 1.
type Share struct {
	Gateway netip.Addr `json:"gateway"`
	Part    float64    `json:"part"`
}

// GatewayRuleState is a rule with its effect.
type GatewayRuleState struct {
	GatewayRule
	Problem string `json:"problem,omitempty"` // why it does not hold, or not for all
}

// ReservationState is a reservation with its path.
type ReservationState struct {
	Reservation
	Routers []netip.Addr `json:"routers"`
	DelayMs float64      `json:"delay_ms,omitempty"` // estimated
	Problem string       `json:"problem,omitempty"`  // why it is not met
}

func round3(v float64) float64 { return math.Round(1000*v) / 1000 }

// Traffic returns it as of the last plan.
func (c *Core) Traffic(ctx context.Context) (Traffic, error) {
	return ask(ctx, c, func() (Traffic, error) {
		t := Traffic{Policies: c.policies}
		for _, g := range c.graphs {
			g.Replan()
			t.Flows, t.Congested = append(t.Flows, g.describeFlows()...), append(t.Congested, g.describeCongestion()...)
			for _, n := range g.gateways {
				t.Gateways = append(t.Gateways, n.describeGateway())
			}
		}
		slices.SortFunc(t.Gateways, func(a, b Gateway) int { return a.Address.Compare(b.Address) })
		for _, id := range slices.Sorted(maps.Keys(c.gatewayRules)) {
			t.GatewayRules = append(t.GatewayRules, GatewayRuleState{c.gatewayRules[id], c.ruleProblem(c.gatewayRules[id])})
		}
		for _, id := range slices.Sorted(maps.Keys(c.reservations)) {
			r := c.reservations[id]
			g, state := c.graphOf(r.Source.Addr()), ReservationState{Reservation: r.Reservation, Routers: []netip.Addr{}, Problem: r.problem}
			if grant := g.plan.Grants[id]; grant.Routed {
				state.Routers, state.DelayMs = g.describeRoute(grant.Route, nil), round3(grant.DelayMs)
			}
			t.Reservations = append(t.Reservations, state)
		}
		return t, nil
	})
}

func (g *graph) describeRoute(r traffic.Route, seen []traffic.Node) []netip.Addr {
	routers := []netip.Addr{}
	for _, at := range g.mesh.Path(r, seen) {
		routers = append(routers, g.mesh.Routers[at].Address)
	}
	return routers
}

func (g *graph) describeFlows() (flows []Flow) {
	for _, f := range g.flows {
		from := g.byIndex[f.From]
		if from == nil || from.session == nil && !f.Leaves && slices.ContainsFunc(g.flows, func(rest traffic.Flow) bool { return rest.Pair == f.Pair && rest.From == f.To }) {
			continue // only a legacy router's way to where the flow is listed
		}
		usual := traffic.Route{From: f.From, To: f.To}
		one := Flow{Source: f.Source.Addr(), Destination: f.Destination.Addr(), BitsPerSecond: math.Round(1000 * f.Kbps), Leaves: f.Leaves, Routers: g.describeRoute(usual, f.Seen)}
		if move := g.plan.Moves[f.Pair]; move != nil && move.From == f.From {
			if home := from.home(); f.Leaves && home != nil {
				usual.To = home.index
			}
			one.Routers, one.OLSR = g.describeRoute(move.Route, nil), g.describeRoute(usual, nil)
			one.Policy, one.Reason, one.MovedAt = move.Policy, move.Reason, move.At
		}
		one.LimitBitsPerSecond = math.Round(1000 * g.plan.Limits[f.Pair].Kbps)
		flows = append(flows, one)
	}
	return flows
}

func (g *graph) describeCongestion() (all []Congestion) {
	for _, c := range g.plan.Congested {
		one := Congestion{Kind: string(c.Kind), Router: g.mesh.Routers[c.Router].Address, Load: round3(c.Load), Reason: c.Reason}
		if c.Kind == traffic.Cable {
			one.Neighbor = g.mesh.Routers[c.To].Address
		}
		if n := g.nodes[one.Router]; n != nil && n.session != nil && time.Now().Before(n.session.hushedUntil) {
			one.AlarmsHeldUntil = n.session.hushedUntil
		}
		all = append(all, one)
	}
	return all
}

func (n *node) describeGateway() Gateway {
	g := Gateway{Address: n.addr}
	if u, ok := n.uplink(); ok {
		bits := func(kbps uint32) float64 { return 1000 * float64(kbps) }
		g.Uplink = &Uplink{!u.Routed, u.Unwraps, bits(u.DownKbps), bits(u.UpKbps), bits(u.DownCapacityKbps), bits(u.UpCapacityKbps)}
	}
	if shares := n.shares[n]; shares != nil {
		g.Reason, g.SharedAt = shares.Reason, shares.At
		for _, other := range n.gateways {
			if part := round3(shares.Of[other.index]); part > 0 {
				g.Shares = append(g.Shares, Share{other.addr, part})
			}
		}
	}
	return g
}

func (c *Core) ruleProblem(r GatewayRule) string {
	g := c.graphOf(r.Gateway)
	_, blocked := c.rulesFor(r.pair())
	switch gateway := g.nodes[r.Gateway]; {
	case gateway == nil || !gateway.isGateway():
		return fmt.Sprintf("%v is no gateway's main address now", r.Gateway)
	case r.Action == "pin" && !gateway.unwraps():
		return fmt.Sprintf("%v takes no tunnels, so it gets only what OLSR sends there", r.Gateway)
	case r.Action == "block" && !slices.ContainsFunc(g.gateways, func(n *node) bool { return n.unwraps() && !slices.Contains(blocked, n.addr) }):
		return "no other gateway takes tunnels, so OLSR decides"
	}
	for _, n := range c.reachable(g) {
		own := r.Source.Contains(n.addr) || slices.ContainsFunc(n.networks, func(p netip.Prefix) bool { return !olsr.IsDefault(p) && p.Overlaps(r.Source) })
		if own && n.isGateway() && r.Source.Bits() > 0 {
			return fmt.Sprintf("it does not hold for the clients of %v, which take its own uplink", n.addr)
		} else if own && !n.isGateway() && n.role != routing.Steerable {
			return fmt.Sprintf("it does not hold for the clients of %v, which is not steered", n.addr)
		}
	}
	return ""
}

// airtime returns how full the air around a router is, if any traffic is known there.
func (n *node) airtime() float64 {
	return round3(max(0, n.plan.Loads[traffic.Resource{Kind: traffic.Air, Router: n.index}]))
}
