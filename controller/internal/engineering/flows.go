package engineering

import (
	"cmp"
	"maps"
	"slices"

	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/settings"
	"meshflow/controller/internal/topology"
	"meshflow/controller/internal/traffic"
	of "meshflow/openflow"
)

// maxFlows is how many of the largest flows are planned.
const maxFlows = 1024

// An observation is one router's report of a pair.
type observation struct {
	of.MeshTalker
	node *topology.Node
	kbps float64
}

// observeFlows turns the routers' reports into flows through the graph, largest first.
func (f *family) observeFlows() (flows []traffic.Flow) {
	byPair := map[inet.Pair][]observation{}
	for _, n := range f.graph.ByIndex {
		if n == nil || n.Router == nil {
			continue
		}
		for talker, kbps := range n.Router.Traffic.Talkers {
			if inet.SameFamily(talker.Source, n.Addr) && !talker.Destination.IsMulticast() {
				pair := inet.HostPair(talker.Source, talker.Destination)
				byPair[pair] = append(byPair[pair], observation{talker, n, kbps})
			}
		}
	}
	for _, pair := range slices.SortedFunc(maps.Keys(byPair), inet.Pair.Compare) {
		flows = append(flows, observedPair{f, pair, byPair[pair]}.flows()...)
	}
	slices.SortStableFunc(flows, func(a, b traffic.Flow) int { return cmp.Compare(b.Kbps, a.Kbps) })
	return flows[:min(len(flows), maxFlows)]
}

// An observedPair is all that routers report of one pair.
type observedPair struct {
	*family
	pair         inet.Pair
	observations []observation
}

func (p observedPair) flows() (flows []traffic.Flow) {
	base := traffic.Flow{Pair: p.pair}
	for _, o := range p.observations {
		base.Seen = append(base.Seen, o.node.Index)
	}
	destination, inside := p.graph.LookupInside(p.pair.Destination.Addr())
	ingresses := slices.DeleteFunc(slices.Clone(p.observations), func(o observation) bool { return !o.Enters })
	if len(ingresses) == 0 {
		source := p.inferIngress(destination.Node)
		if source == nil {
			return nil
		}
		first := p.firstObservation(source)
		if source.TakesFlows() { // its report is under way, or the flow has ended
			first.node = source
			base.Fixed = true
		} else { // only from the first router that sees it can the flow be moved
			head := traffic.Flow{Pair: p.pair, Seen: base.Seen, From: source.Index, To: first.node.Index, Kbps: first.kbps, Fixed: true}
			flows = append(flows, head)
		}
		ingresses = []observation{first}
	}
	for _, ingress := range ingresses {
		f := base
		f.From, f.Kbps, f.Leaves = ingress.node.Index, ingress.kbps, !inside
		f.Fixed = f.Fixed || len(ingresses) > 1
		f.Meterable = !f.Fixed && ingress.node.TakesFlows() && !ingress.Own && ingress.node != destination.Node
		if !inside {
			flows = append(flows, p.outbound(f, ingress)...)
		} else if ingress.node != destination.Node {
			f.To = destination.Node.Index
			f.Fixed = f.Fixed || !p.isMovable(destination, ingress)
			flows = append(flows, f)
		}
	}
	return flows
}

// inferIngress returns the node at which the packets must enter the mesh, if no router reports that they do.
func (p observedPair) inferIngress(destination *topology.Node) *topology.Node {
	if origin, ok := p.graph.LookupInside(p.pair.Source.Addr()); ok {
		return origin.Node
	}
	if destination != nil {
		return destination.Nearest(p.gateways)
	}
	return nil
}

// firstObservation returns that of the router where the pair's move begins, or else the one nearest to the source.
func (p observedPair) firstObservation(source *topology.Node) observation {
	move := p.plan.Moves[p.pair]
	if i := slices.IndexFunc(p.observations, func(o observation) bool { return move != nil && o.node.Index == move.From }); i >= 0 {
		return p.observations[i]
	}
	return slices.MinFunc(p.observations, func(a, b observation) int {
		costA, _ := source.Cost(a.node)
		costB, _ := source.Cost(b.node)
		return cmp.Compare(costA, costB)
	})
}

// isMovable is false if the pair's path cannot be predicted, or if its flows would also match a tunnel or a reservation.
func (p observedPair) isMovable(destination topology.Origin, ingress observation) bool {
	predictable := !destination.Anycast && (p.settings.Metric == settings.MetricETX || destination.IsSteered())
	matchesTunnel := ingress.Own && destination.IsAddress && destination.Node.TakesTunnels()
	return predictable && !matchesTunnel && !p.isReserved(p.pair)
}

// outbound splits a flow that leaves the mesh among the gateways that its connections take.
func (p observedPair) outbound(f traffic.Flow, ingress observation) (flows []traffic.Flow) {
	egresses := slices.DeleteFunc(slices.Clone(p.observations), func(o observation) bool { return !o.node.IsGateway() })
	if move := p.plan.Moves[p.pair]; move != nil && p.graph.ByIndex[move.To] != nil {
		egresses = []observation{{node: p.graph.ByIndex[move.To], kbps: 1}}
	} else if gateway := p.defaultGateway(ingress.node); len(egresses) == 0 && gateway != nil {
		egresses = []observation{{node: gateway, kbps: 1}}
	}
	var totalKbps float64
	for _, egress := range egresses {
		totalKbps += egress.kbps
	}
	for _, egress := range egresses {
		part := f
		part.To = egress.node.Index
		part.Kbps = f.Kbps * egress.kbps / totalKbps
		part.Meterable = f.Meterable && len(egresses) == 1
		if !f.Fixed && len(egresses) == 1 {
			part.Gateways = p.possibleGateways(ingress, egress.node)
		}
		part.Fixed = len(part.Gateways) == 0
		flows = append(flows, part)
	}
	return flows
}

// possibleGateways returns those to which the pair's open connections could be tunnelled. If any
// gateway has NAT, that is only the current one: the pair may have an idle connection through the NAT.
func (p observedPair) possibleGateways(ingress observation, current *topology.Node) (possible []traffic.Node) {
	if ingress.node.Role != routing.Steerable || ingress.node.IsGateway() || !p.withoutNAT && !ingress.Enters {
		return nil
	}
	pinned, blocked := p.matchGatewayRules(p.pair)
	for _, g := range p.gateways {
		allowed := g == current || p.withoutNAT && !pinned.IsValid() && !slices.Contains(blocked, g.Addr)
		if allowed && g.TakesTunnels() && !p.isReserved(inet.HostPair(ingress.node.Addr, g.Addr)) {
			possible = append(possible, g.Index)
		}
	}
	return possible
}
