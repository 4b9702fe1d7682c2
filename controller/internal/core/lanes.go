package core

import (
	"cmp"
	"maps"
	"math"
	"net/netip"
	"slices"

	"meshflow/controller/internal/traffic"
	of "meshflow/openflow"
)

// Priorities in the steering table, above those of destinations.
const (
	pairPriority = 1000 + iota
	tunnelPriority
	reservedPriority
)

// A lane is the packets that one flow entry takes.
type lane struct {
	traffic.Pair
	priority   uint16
	tunnelPort uint16
}

func (l lane) flow(table uint8, instructions []of.Instruction) *of.FlowMod {
	m := of.NewFlowMod(of.FlowAdd)
	m.TableID, m.Cookie, m.Priority, m.Match, m.Instructions = table, trafficCookie, l.priority, matchPair(l.Source, l.Destination), instructions
	if l.tunnelPort != 0 {
		m.Match = append(m.Match, of.Uint(of.FieldIPProto, protocols["udp"].number), of.Uint(of.FieldUDPSrc, uint64(l.tunnelPort)), of.Uint(of.FieldUDPDst, of.TunnelPort))
	}
	if instructions == nil {
		m.Command = of.FlowDeleteStrict
	}
	return m
}

// A carriage brings a lane's routers from what they have been told to its route.
type carriage struct {
	route   traffic.Route
	waiting map[*session]order // this round's
}

// An order gives a lane a port, or none. It holds once its barrier is answered.
type order struct{ port, barrier uint32 }

// wantedLanes returns the route of every lane that the plan needs.
func (c *Core) wantedLanes(g *graph) map[lane]traffic.Route {
	wanted := map[lane]traffic.Route{}
	maps.DeleteFunc(g.ports, func(pair traffic.Pair, _ uint16) bool { return g.plan.Moves[pair] == nil })
	for pair, move := range g.plan.Moves {
		if !move.Leaves {
			wanted[lane{Pair: pair, priority: pairPriority}] = move.Route
		} else if len(move.Steer) > 0 {
			ends := traffic.Pair{Source: host(g.byIndex[move.From].addr), Destination: host(g.byIndex[move.To].addr)}
			wanted[lane{ends, tunnelPriority, g.tunnelPort(pair)}] = move.Route
		}
	}
	for id, grant := range g.plan.Grants {
		if grant.Routed {
			wanted[lane{Pair: c.reservations[id].pair(), priority: reservedPriority}] = grant.Route
		}
	}
	return wanted
}

// tunnelPort gives a pair a port from 1024 to 49151. Routers choose their own above that.
func (g *graph) tunnelPort(pair traffic.Pair) uint16 {
	const first, count = 1024, 48128
	for g.ports[pair] == 0 {
		if g.lastPort = (g.lastPort + 1) % count; !slices.Contains(slices.Collect(maps.Values(g.ports)), first+g.lastPort) {
			g.ports[pair] = first + g.lastPort
		}
	}
	return g.ports[pair]
}

// carry takes every lane one round further. A slow router holds up only the lanes that it is on.
// Routers of other domains take their turns too: their masters do the same, and publish what they carry.
func (c *Core) carry(g *graph) {
	for l, k := range g.lanes {
		k.settle(l)
	}
	wanted, holders := c.wantedLanes(g), c.holders(g)
	for l, route := range wanted {
		g.lanes[l] = cmp.Or(g.lanes[l], &carriage{waiting: map[*session]order{}})
		g.lanes[l].route = route
	}
	for l, at := range holders { // an earlier master's
		g.lanes[l] = cmp.Or(g.lanes[l], &carriage{g.usualRoute(l.Pair, at[0]), map[*session]order{}})
	}
	for l, k := range g.lanes {
		_, isWanted := wanted[l]
		if !isWanted {
			k.route.Steer = nil
		}
		if len(k.waiting) == 0 {
			c.nextRound(g, l, k, holders[l])
		}
		if !isWanted && len(holders[l])+len(k.waiting) == 0 {
			delete(g.lanes, l)
		}
	}
}

func (k *carriage) settle(l lane) {
	for s, o := range k.waiting {
		if !s.attached || !s.takesFlows() {
			delete(k.waiting, s)
		} else if int32(s.confirmed-o.barrier) >= 0 {
			delete(k.waiting, s)
			if s.carried[l] = o.port; o.port == 0 {
				delete(s.carried, l)
			}
		}
	}
}

// holders returns the routers that carry each lane.
func (c *Core) holders(g *graph) map[lane][]traffic.Node {
	holders := map[lane][]traffic.Node{}
	for _, n := range g.nodes {
		if n.session == nil {
			continue
		}
		for l := range n.session.carried {
			if c.graphOf(l.Source.Addr()) == g {
				holders[l] = append(holders[l], n.index)
			}
		}
	}
	return holders
}

// usualRoute takes a stand-in for each end that no router announces.
func (g *graph) usualRoute(pair traffic.Pair, standIn traffic.Node) traffic.Route {
	end := func(p netip.Prefix) traffic.Node {
		if owner, ok := g.announcer(p.Addr()); ok {
			return owner.by.index
		}
		return standIn
	}
	return traffic.Route{From: end(pair.Source), To: end(pair.Destination)}
}

func (c *Core) nextRound(g *graph, l lane, k *carriage, holders []traffic.Node) {
	port := func(at traffic.Node) uint32 {
		if next, steered := k.route.Steer[at]; steered {
			return g.byIndex[at].links[g.byIndex[next]]
		}
		return 0
	}
	isTold := func(at traffic.Node) bool {
		return g.byIndex[at] == nil || g.byIndex[at].session == nil || g.byIndex[at].session.carried[l] == port(at)
	}
	for _, at := range g.mesh.NextRound(k.route, isTold, holders) {
		s := g.byIndex[at].session
		switch {
		case s.remote():
			continue
		case port(at) == 0:
			s.Send(l.flow(steerTable, nil))
		default:
			s.enter()
			s.Send(l.flow(steerTable, of.Apply(of.Output(port(at)))))
		}
		c.update.flowChanges++
		k.waiting[s] = order{port(at), s.Send(&of.BarrierRequest{})}
	}
}

// maxMeters leaves half of a router's to its operator.
const maxMeters, firstMeter = 128, 0x6d66_0000

// A meter holds a lane to a rate.
type meter struct {
	id   uint32
	kbps float64
}

// limits returns the rates that each router must hold lanes to.
func (c *Core) limits() map[*session]map[lane]float64 {
	all := map[*session]map[lane]float64{}
	add := func(n *node, l lane, kbps float64) {
		if all[n.session] == nil {
			all[n.session] = map[lane]float64{}
		}
		all[n.session][l] = kbps
	}
	for _, g := range c.graphs {
		for pair, limit := range g.plan.Limits {
			add(g.byIndex[limit.At], lane{Pair: pair, priority: pairPriority}, limit.Kbps)
		}
		for id, grant := range g.plan.Grants {
			if r := c.reservations[id]; grant.Routed {
				add(g.byIndex[grant.From], lane{Pair: r.pair(), priority: reservedPriority}, r.BitsPerSecond/1000)
			}
		}
	}
	return all
}

// police brings a router's meters up to date. A change of a tenth is worth a message, except to a reservation's.
func (s *session) police(limits map[lane]float64) {
	for l, m := range s.meters {
		if limits[l] == 0 {
			delete(s.meters, l)
			s.Send(&of.MeterMod{Command: of.CommandDelete, Meter: of.Meter{MeterID: m.id}}) // and with it the flow
		}
	}
	for l, kbps := range limits {
		m, exists := s.meters[l]
		switch {
		case exists && (kbps == m.kbps || l.priority != reservedPriority && math.Abs(kbps-m.kbps) < m.kbps/10):
		case exists:
			s.meters[l] = meter{m.id, kbps}
			s.Send(s.meters[l].mod(of.CommandModify))
		case len(s.meters) < maxMeters:
			m = meter{s.freeMeter(), kbps}
			s.meters[l] = m
			s.enter()
			s.Send(&of.MeterMod{Command: of.CommandDelete, Meter: of.Meter{MeterID: m.id}}) // an earlier connection's
			s.Send(m.mod(of.CommandAdd))
			s.Send(l.flow(meterTable, []of.Instruction{{Type: of.InstructionMeter, MeterID: m.id}, {Type: of.InstructionGotoTable, TableID: flowWatchTable}}))
		}
	}
}

func (s *session) freeMeter() uint32 {
	meters, id := slices.Collect(maps.Values(s.meters)), uint32(firstMeter)
	for slices.ContainsFunc(meters, func(m meter) bool { return m.id == id }) {
		id++
	}
	return id
}

// mod allows bursts of 50 ms, and at least of four full frames. Longer ones would delay what is reserved.
func (m meter) mod(command of.Command) *of.MeterMod {
	rate := min(math.Ceil(m.kbps), math.MaxUint32)
	band := of.Band{Type: of.BandDrop, Rate: uint32(rate), BurstSize: uint32(max(rate/20, 4*12))}
	return &of.MeterMod{Command: command, Meter: of.Meter{Flags: of.MeterKbps | of.MeterBurst, MeterID: m.id, Bands: []of.Band{band}}}
}
