package engineering

import (
	"cmp"
	"maps"
	"math"
	"net/netip"
	"slices"

	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/settings"
	"meshflow/controller/internal/topology"
	"meshflow/controller/internal/traffic"
	of "meshflow/openflow"
)

// GatewayRules is how one router chooses gateways.
type GatewayRules struct {
	of.MeshGatewayRules
	Transit []inet.Pair // the pairs of its rules that it forwards for other routers
}

// localShares is the part of a gateway's shares that one router can use. It is computed only when
// those change: later, the traffic that follows the shares would count against its own paths.
type localShares struct {
	from   *traffic.Shares
	shares []of.GatewayShare
}

// defaultGateway returns the gateway that OLSR chooses for a node, or nil.
func (f *family) defaultGateway(n *topology.Node) *topology.Node {
	for _, gateway := range f.gateways {
		if n.Router != nil && slices.Contains(n.Router.Traffic.Gateways, gateway.Addr) {
			return gateway
		}
	}
	return n.Nearest(f.gateways)
}

// gatewayRules returns the operator's rules, the most specific first.
func (f *family) gatewayRules() []settings.GatewayRule {
	return slices.SortedFunc(maps.Values(f.settings.GatewayRules), func(a, b settings.GatewayRule) int {
		return cmp.Or(cmp.Compare(b.Source.Bits()+b.Destination.Bits(), a.Source.Bits()+a.Destination.Bits()), cmp.Compare(a.ID, b.ID))
	})
}

// matchGatewayRules returns the gateway of the most specific pin that no more specific rule blocks, and all blocked gateways.
func (f *family) matchGatewayRules(pair inet.Pair) (pinned netip.Addr, blocked []netip.Addr) {
	for _, r := range f.gatewayRules() {
		switch {
		case !r.Pair().Covers(pair):
		case r.Action == settings.Block:
			blocked = append(blocked, r.Gateway)
		case !pinned.IsValid() && !slices.Contains(blocked, r.Gateway):
			pinned = r.Gateway
		}
	}
	return pinned, blocked
}

func (f *family) addGatewayRules(w Wanted) {
	maps.DeleteFunc(f.localShares, func(r *topology.Router, _ localShares) bool { return !r.Attached || r.Remote || !r.TakesFlows() })
	// A relay without rules needs the list of gateways too, for its ICMP errors about other routers' tunnels.
	othersMayTunnel := len(f.gateways) > 1 && (f.settings.Policies != settings.Policies{} || len(f.settings.GatewayRules) > 0)
	for _, n := range f.graph.Nodes {
		if n.Role != routing.Steerable || n.Router.Remote || n.IsGateway() {
			continue
		}
		rules, transit := f.movedFlowRules(n)
		rules = append(rules, f.newConnectionRules(n)...)
		if len(rules) == 0 && !othersMayTunnel {
			continue
		}
		all := w.GatewayRules[n.Router]
		all.Transit = append(all.Transit, transit...)
		all.Rules = append(all.Rules, rules[:min(len(rules), of.MaxGatewayRules-len(all.Rules))]...)
		for _, gateway := range f.gateways {
			if gateway.TakesTunnels() && len(all.Gateways) < of.MaxGateways {
				all.Gateways = append(all.Gateways, gateway.Addr)
			}
		}
		w.GatewayRules[n.Router] = all
	}
}

// movedFlowRules returns a rule for each pair that a node has to put into a tunnel, and those of the pairs that it only forwards.
func (f *family) movedFlowRules(n *topology.Node) (rules []of.GatewayRule, transit []inet.Pair) {
	for pair, move := range f.plan.Moves {
		if !move.Leaves || move.From != n.Index {
			continue
		}
		rules = append(rules, of.GatewayRule{
			Source: pair.Source, Destination: pair.Destination, Moves: f.withoutNAT, TunnelPort: f.tunnelPorts[pair],
			Shares: []of.GatewayShare{{Gateway: f.graph.ByIndex[move.To].Addr, Weight: 1}},
		})
		if source, _ := f.graph.LookupInside(pair.Source.Addr()); source.Node != n {
			transit = append(transit, pair)
		}
	}
	slices.SortFunc(rules, func(a, b of.GatewayRule) int {
		return cmp.Or(a.Source.Compare(b.Source), a.Destination.Compare(b.Destination))
	})
	return rules, transit
}

// newConnectionRules returns a node's rules for new connections: the operator's, and then the balancer's.
func (f *family) newConnectionRules(n *topology.Node) (rules []of.GatewayRule) {
	byDefault := f.defaultGateway(n)
	if byDefault == nil {
		return nil
	}
	balanced := f.balancedShares(n, byDefault)
	for _, r := range f.gatewayRules() {
		if !inet.SameFamily(r.Gateway, n.Addr) || !originates(n, r.Source) {
			continue
		}
		if shares := f.allowedShares(n, byDefault, balanced, r.Pair()); len(shares) > 0 {
			rules = append(rules, of.GatewayRule{Source: r.Source, Destination: r.Destination, Shares: shares})
		}
	}
	if len(balanced) > 1 {
		rules = append(rules, of.GatewayRule{Source: inet.Any(n.Addr), Destination: inet.Any(n.Addr), Shares: balanced})
	}
	return rules
}

// originates reports whether connections from a prefix could begin at a node.
func originates(n *topology.Node, p netip.Prefix) bool {
	return p.Contains(n.Addr) || slices.ContainsFunc(n.Aliases, p.Contains) || slices.ContainsFunc(n.Networks, p.Overlaps)
}

// share leaves out the address of a gateway that takes no tunnels. That means "by the routes", and suits only a default gateway.
func share(gateway *topology.Node, part float64) of.GatewayShare {
	s := of.GatewayShare{Weight: uint8(math.Round(part * math.MaxUint8))}
	if gateway.TakesTunnels() {
		s.Gateway = gateway.Addr
	}
	return s
}

// balancedShares returns the balancer's shares for a node, with its default gateway first.
func (f *family) balancedShares(n, byDefault *topology.Node) []of.GatewayShare {
	const minPart = 0.02
	all := f.shares[byDefault]
	if all == nil {
		return []of.GatewayShare{share(byDefault, 1)}
	}
	if local := f.localShares[n.Router]; local.from == all {
		return local.shares
	}
	var others []of.GatewayShare
	remainder := 1.0
	for _, g := range f.gateways {
		part := all.Of[g.Index]
		if g != byDefault && part > minPart && g.TakesTunnels() && f.plan.DetourHasRoom(f.model, n.Index, byDefault.Index, g.Index) {
			others = append(others, share(g, part))
			remainder -= part
		}
	}
	shares := slices.Insert(others, 0, share(byDefault, max(remainder, 0)))
	f.localShares[n.Router] = localShares{all, shares}
	return shares
}

// allowedShares applies the operator's rules for a pair to a node's shares. If no gateway is left, the routes decide.
func (f *family) allowedShares(n, byDefault *topology.Node, balanced []of.GatewayShare, pair inet.Pair) []of.GatewayShare {
	pinned, blocked := f.matchGatewayRules(pair)
	if g := f.graph.Nodes[pinned]; g != nil && (g.TakesTunnels() || g == byDefault) {
		return []of.GatewayShare{share(g, 1)}
	}
	shares := slices.DeleteFunc(slices.Clone(balanced), func(s of.GatewayShare) bool {
		return s.Weight == 0 || slices.Contains(blocked, cmp.Or(s.Gateway, byDefault.Addr))
	})
	if other := n.Nearest(f.unblockedGateways(blocked)); len(shares) == 0 && other != nil {
		return []of.GatewayShare{share(other, 1)}
	}
	return shares
}

// unblockedGateways returns those that take tunnels.
func (f *family) unblockedGateways(blocked []netip.Addr) []*topology.Node {
	isUnusable := func(g *topology.Node) bool { return !g.TakesTunnels() || slices.Contains(blocked, g.Addr) }
	return slices.DeleteFunc(slices.Clone(f.gateways), isUnusable)
}
