// Package engineering is the controller's traffic engineering: the topology and the settings in; the wanted paths,
// meters and gateway rules out. It does no I/O and reads no clock.
//
// It turns routers' reports into flows through the mesh, has the package traffic decide where those go,
// and turns the decisions into what routers should hold. Each address family is planned by itself.
package engineering

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/pipeline"
	"meshflow/controller/internal/settings"
	"meshflow/controller/internal/topology"
	"meshflow/controller/internal/traffic"
)

// Wanted is what routers should hold.
type Wanted struct {
	Meshes       map[*topology.Graph]*traffic.Mesh // that Paths are in; nil for a graph without traffic classes
	Paths        map[pipeline.Class]traffic.Route
	Limits       map[*topology.Router]map[pipeline.Class]float64 // kbit/s
	GatewayRules map[*topology.Router]GatewayRules               // of local routers
}

// A Planner keeps its decisions from one plan to the next.
type Planner struct {
	mesh     *topology.Mesh
	settings *settings.Set
	families map[*topology.Graph]*family
}

// A family is the traffic of one graph, as of the last plan.
type family struct {
	graph    *topology.Graph
	settings *settings.Set
	emit     func(api.Event)
	planner  traffic.Planner

	model    *traffic.Mesh // nil while there is nothing to plan
	flows    []traffic.Flow
	demands  []traffic.Reservation
	plan     traffic.Plan
	problems map[string]string // of each reservation, as last announced

	gateways    []*topology.Node // by index
	withoutNAT  bool             // no gateway has NAT
	shares      map[*topology.Node]*traffic.Shares
	localShares map[*topology.Router]localShares
	tunnelPorts map[inet.Pair]uint16 // of the tunnels that flows steer
	lastPort    uint16
}

// New returns a Planner that has decided nothing yet.
func New(mesh *topology.Mesh, set *settings.Set, emit func(api.Event)) *Planner {
	p := &Planner{mesh: mesh, settings: set, families: map[*topology.Graph]*family{}}
	for _, g := range mesh.Graphs {
		p.families[g] = &family{
			graph: g, settings: set, emit: emit,
			problems: map[string]string{}, localShares: map[*topology.Router]localShares{}, tunnelPorts: map[inet.Pair]uint16{},
		}
	}
	return p
}

// Plan looks at the mesh as it is now. hasClasses says whether routers of a graph still hold traffic classes.
func (p *Planner) Plan(hasClasses func(*topology.Graph) bool, now time.Time) Wanted {
	w := Wanted{
		Meshes: map[*topology.Graph]*traffic.Mesh{}, Paths: map[pipeline.Class]traffic.Route{},
		Limits: map[*topology.Router]map[pipeline.Class]float64{}, GatewayRules: map[*topology.Router]GatewayRules{},
	}
	for _, g := range p.mesh.Graphs {
		p.mesh.Replan(g)
		f := p.families[g]
		f.decide(hasClasses(g), now)
		f.announceReservations()
		w.Meshes[g] = f.model
		f.addPaths(w)
		f.addLimits(w)
		f.addGatewayRules(w)
	}
	return w
}

func (f *family) decide(hasClasses bool, now time.Time) {
	f.gateways = slices.DeleteFunc(slices.Clone(f.graph.ByIndex), func(n *topology.Node) bool { return n == nil || !n.IsGateway() })
	f.withoutNAT = !slices.ContainsFunc(f.gateways, func(n *topology.Node) bool {
		uplink, _ := n.Uplink()
		return !uplink.Routed
	})
	f.flows = f.observeFlows()
	f.demands = f.resolveReservations()
	old := f.plan
	if len(f.flows)+len(f.demands)+len(old.Moves) == 0 && !hasClasses && len(f.gateways) < 2 {
		f.model = nil
		f.plan = traffic.Plan{}
		return
	}
	f.model = newModel(f.graph, f.flows)
	f.planner.Follow(f.remoteDecisions())
	f.plan = f.planner.Plan(f.model, f.flows, f.demands, f.settings.Policies, now)

	for pair, move := range f.plan.Moves {
		if was := old.Moves[pair]; was == nil || !was.At.Equal(move.At) {
			from := f.graph.ByIndex[move.From].Addr
			f.emit(api.Event{Kind: "flow-moved", Router: from, Source: pair.Source, Destination: pair.Destination, Reason: move.Reason})
			f.restartReliefTimers(old, now)
		}
	}
	shares := map[*topology.Node]*traffic.Shares{}
	for _, gateway := range f.gateways {
		shares[gateway] = f.planner.Shares(gateway.Index)
		if shares[gateway] != f.shares[gateway] {
			f.emit(api.Event{Kind: "shares-changed", Router: gateway.Addr, Reason: cmp.Or(shares[gateway], new(traffic.Shares)).Reason})
		}
	}
	f.shares = shares
}

// restartReliefTimers keeps the alarms of routers whose congestion a move has eased from being suppressed.
func (f *family) restartReliefTimers(old traffic.Plan, now time.Time) {
	for _, was := range slices.Concat(old.Congested, f.plan.Congested) {
		n := f.graph.ByIndex[was.Router]
		if n != nil && n.Router != nil && !n.Router.AlarmedAt.IsZero() && f.plan.Loads[was.Resource] < was.Load {
			n.Router.AlarmedAt = now
		}
	}
}

func (f *family) addPaths(w Wanted) {
	maps.DeleteFunc(f.tunnelPorts, func(pair inet.Pair, _ uint16) bool { return f.plan.Moves[pair] == nil })
	for pair, move := range f.plan.Moves {
		if !move.Leaves {
			w.Paths[pipeline.Class{Pair: pair, Priority: pipeline.PairPriority}] = move.Route
		} else if len(move.Steer) > 0 {
			ends := inet.HostPair(f.graph.ByIndex[move.From].Addr, f.graph.ByIndex[move.To].Addr)
			w.Paths[pipeline.Class{Pair: ends, Priority: pipeline.TunnelPriority, TunnelPort: f.tunnelPort(pair)}] = move.Route
		}
	}
	for id, grant := range f.plan.Grants {
		if grant.Routed {
			w.Paths[reservedClass(f.settings.Reservations[id])] = grant.Route
		}
	}
}

func reservedClass(r settings.Reservation) pipeline.Class {
	return pipeline.Class{Pair: r.Pair(), Priority: pipeline.ReservedPriority}
}

// tunnelPort gives a pair a UDP source port from 1024 to 49151. Routers choose their own above that.
func (f *family) tunnelPort(pair inet.Pair) uint16 {
	const first, count = 1024, 48128
	for f.tunnelPorts[pair] == 0 {
		f.lastPort = (f.lastPort + 1) % count
		if !slices.Contains(slices.Collect(maps.Values(f.tunnelPorts)), first+f.lastPort) {
			f.tunnelPorts[pair] = first + f.lastPort
		}
	}
	return f.tunnelPorts[pair]
}

func (f *family) addLimits(w Wanted) {
	add := func(at traffic.Node, class pipeline.Class, kbps float64) {
		r := f.graph.ByIndex[at].Router
		if w.Limits[r] == nil {
			w.Limits[r] = map[pipeline.Class]float64{}
		}
		w.Limits[r][class] = kbps
	}
	for pair, limit := range f.plan.Limits {
		add(limit.At, pipeline.Class{Pair: pair, Priority: pipeline.PairPriority}, limit.Kbps)
	}
	for id, grant := range f.plan.Grants {
		if r := f.settings.Reservations[id]; grant.Routed {
			add(grant.From, reservedClass(r), r.BitsPerSecond/1000)
		}
	}
}
