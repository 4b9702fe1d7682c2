package core

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/traffic"
	"meshflow/olsr"
	of "meshflow/openflow"
)

const (
	maxTalkers = 256  // of one router, which lists far fewer
	maxFlows   = 1024 // the largest are planned
)

// talk is what a router has said of its traffic.
type talk struct {
	talkers  map[of.MeshTalker]float64 // kbit/s; the keys have no rate
	restKbps float64
	gateways []netip.Addr
	uplinks  []of.MeshUplink
}

func (c *Core) takeTraffic(s *session, m *of.MeshTraffic) {
	if !s.talked {
		s.talked, s.talkers = true, map[of.MeshTalker]float64{} // not those that it has inherited
	}
	s.restKbps, s.gateways, s.uplinks, c.engineering.stale = float64(m.RestKbps), m.Gateways, m.Uplinks, true
	for _, t := range m.Talkers {
		kbps := float64(t.Kbps)
		t.Kbps = 0
		if delete(s.talkers, t); kbps > 0 && len(s.talkers) < maxTalkers && t.Source.IsValid() && t.Source.BitLen() == t.Destination.BitLen() {
			s.talkers[t] = kbps
		}
	}
}

func (n *node) isGateway() bool { return n.present && slices.ContainsFunc(n.networks, olsr.IsDefault) }

// uplink returns what a gateway says of its way out.
func (n *node) uplink() (of.MeshUplink, bool) {
	if n.session != nil && n.isGateway() {
		if at := slices.IndexFunc(n.session.uplinks, func(u of.MeshUplink) bool { return u.Gateway == n.addr }); at >= 0 {
			u := n.session.uplinks[at]
			u.Unwraps = u.Unwraps && n.hasDatapath() // its traffic report comes later
			return u, true
		}
	}
	return of.MeshUplink{}, false
}

func (n *node) unwraps() bool {
	u, _ := n.uplink()
	return u.Unwraps
}

// announcer returns the longest claim that holds an address, default routes aside.
func (g *graph) announcer(a netip.Addr) (claim, bool) {
	for bits := a.BitLen(); bits >= 0; bits-- {
		if prefix, _ := a.Prefix(bits); !olsr.IsDefault(prefix) {
			if c, ok := g.claimOf(prefix); ok && c.by.present {
				return c, true
			}
		}
	}
	return claim{}, false
}

// nearest returns the one of some routers that a router reaches most cheaply, or nil.
func (n *node) nearest(others []*node) (best *node) {
	var least uint32
	for _, other := range others {
		if cost, ok := n.Cost(n.index, other.index); ok && (best == nil || cost < least) {
			best, least = other, cost
		}
	}
	return best
}

// home returns the gateway that OLSR chooses for a router, or nil.
func (n *node) home() *node {
	if n.session != nil {
		if at := slices.IndexFunc(n.gateways, func(g *node) bool { return slices.Contains(n.session.gateways, g.addr) }); at >= 0 {
			return n.gateways[at]
		}
	}
	return n.nearest(n.gateways)
}

// A sighting is one router's report of a pair.
type sighting struct {
	of.MeshTalker
	by   *node
	kbps float64
}

// flows turns the routers' reports into flows through the graph, largest first.
func (c *Core) flows(g *graph) (flows []traffic.Flow) {
	sightings := map[traffic.Pair][]sighting{}
	for _, n := range g.byIndex {
		if n == nil || n.session == nil {
			continue
		}
		for t, kbps := range n.session.talkers {
			if pair := (traffic.Pair{Source: host(t.Source), Destination: host(t.Destination)}); c.graphOf(t.Source) == g && !t.Destination.IsMulticast() {
				sightings[pair] = append(sightings[pair], sighting{t, n, kbps})
			}
		}
	}
	for _, pair := range slices.SortedFunc(maps.Keys(sightings), comparePairs) {
		flows = append(flows, conversation{c, g, pair, sightings[pair]}.flows()...)
	}
	slices.SortStableFunc(flows, func(a, b traffic.Flow) int { return cmp.Compare(b.Kbps, a.Kbps) })
	return flows[:min(len(flows), maxFlows)]
}

func comparePairs(a, b traffic.Pair) int {
	return cmp.Or(a.Source.Compare(b.Source), a.Destination.Compare(b.Destination))
}

// A conversation is all that has been seen of one pair.
type conversation struct {
	core *Core
	*graph
	pair      traffic.Pair
	sightings []sighting
}

func (v conversation) flows() (flows []traffic.Flow) {
	base := traffic.Flow{Pair: v.pair}
	for _, s := range v.sightings {
		base.Seen = append(base.Seen, s.by.index)
	}
	owner, inside := v.announcer(v.pair.Destination.Addr())
	starts := slices.DeleteFunc(slices.Clone(v.sightings), func(s sighting) bool { return !s.Enters })
	if len(starts) == 0 {
		origin := v.origin(owner.by)
		if origin == nil {
			return nil
		}
		first := v.entry(origin)
		if origin.takesFlows() { // its report is under way, or the flow has ended
			first.by, base.Fixed = origin, true
		} else { // the flow is ours from the first router that sees it
			flows = append(flows, traffic.Flow{Pair: v.pair, Seen: base.Seen, From: origin.index, To: first.by.index, Kbps: first.kbps, Fixed: true})
		}
		starts = []sighting{first}
	}
	for _, start := range starts {
		f := base
		f.From, f.Kbps, f.Leaves = start.by.index, start.kbps, !inside
		f.Meters = !f.Fixed && start.by.takesFlows() && !start.Own && len(starts) == 1 && start.by != owner.by
		if f.Fixed = f.Fixed || len(starts) > 1; !inside {
			flows = append(flows, v.outbound(f, start)...)
		} else if start.by != owner.by {
			f.To, f.Fixed = owner.by.index, f.Fixed || !v.steerable(owner, start)
			flows = append(flows, f)
		}
	}
	return flows
}

// origin returns the router at which packets that no connected router has taken in must have entered.
func (v conversation) origin(destination *node) *node {
	if c, ok := v.announcer(v.pair.Source.Addr()); ok {
		return c.by
	} else if destination != nil {
		return destination.nearest(v.gateways)
	}
	return nil
}

func (v conversation) entry(origin *node) sighting {
	move := v.plan.Moves[v.pair]
	if at := slices.IndexFunc(v.sightings, func(s sighting) bool { return move != nil && s.by.index == move.From }); at >= 0 {
		return v.sightings[at]
	}
	return slices.MinFunc(v.sightings, func(a, b sighting) int {
		costA, _ := v.Cost(origin.index, a.by.index)
		costB, _ := v.Cost(origin.index, b.by.index)
		return cmp.Compare(costA, costB)
	})
}

// steerable leaves out pairs whose path is not foreseen, or whose flows would also catch a tunnel's packets.
func (v conversation) steerable(owner claim, start sighting) bool {
	foreseen := !owner.shared && (v.core.metric == MetricETX || slices.Contains(owner.by.steered, owner.prefix))
	return foreseen && (!start.Own || !owner.address || !owner.by.unwraps()) && !v.core.overlapsReservation(v.pair)
}

// outbound returns a flow for each gateway that the pair's connections take.
func (v conversation) outbound(f traffic.Flow, start sighting) (flows []traffic.Flow) {
	exits := slices.DeleteFunc(slices.Clone(v.sightings), func(s sighting) bool { return !s.by.isGateway() })
	if move := v.plan.Moves[v.pair]; move != nil && v.byIndex[move.To] != nil {
		exits = []sighting{{by: v.byIndex[move.To], kbps: 1}}
	} else if home := start.by.home(); len(exits) == 0 && home != nil {
		exits = []sighting{{by: home, kbps: 1}}
	}
	var arriving float64
	for _, e := range exits {
		arriving += e.kbps
	}
	for _, e := range exits {
		part := f
		part.To, part.Kbps, part.Meters = e.by.index, f.Kbps*e.kbps/arriving, f.Meters && len(exits) == 1
		if !f.Fixed && len(exits) == 1 {
			part.Gateways = v.choices(start, e.by)
		}
		part.Fixed = len(part.Gateways) == 0
		flows = append(flows, part)
	}
	return flows
}

// choices returns the gateways that a pair's open connections could be tunnelled to. One
// gateway with NAT is enough to hold them all: the pair may have a silent connection there.
func (v conversation) choices(start sighting, present *node) (choices []traffic.Node) {
	if start.by.role != routing.Steerable || start.by.isGateway() || !v.withoutNAT && !start.Enters {
		return nil
	}
	pinned, blocked := v.core.rulesFor(v.pair)
	for _, g := range v.gateways {
		allowed := g == present || v.withoutNAT && !pinned.IsValid() && !slices.Contains(blocked, g.addr)
		if allowed && g.unwraps() && !v.core.overlapsReservation(traffic.Pair{Source: host(start.by.addr), Destination: host(g.addr)}) {
			choices = append(choices, g.index)
		}
	}
	return choices
}
