package reporter

import (
	"maps"
	"net/netip"
	"slices"

	"meshflow/agent/internal/protocol/babelv2"
	"meshflow/agent/internal/rib"
	"meshflow/internal/announce"
	of "meshflow/openflow"
)

// Babel floods no topology. So a router tells the controller where its routes lead, and whose they are.

// These keep a report within its message.
const maxNetworks, maxNextHops = 1024, 4

func (s *snapshot) addBabel(p *babelv2.Protocol) {
	if !p.Runs() {
		return
	}
	r := s.router
	r.Babel, s.babelLinks = true, p.Details()
	r.Addresses = s.routing.MainAddresses
	for _, o := range p.Origins {
		isMain := o.Prefix.IsSingleIP() && slices.Contains(r.Addresses, o.Prefix.Addr())
		if len(r.Networks) < maxNetworks && !isMain && !o.Redistributed && !o.Source.IsValid() && !slices.Contains(r.Networks, o.Prefix) {
			r.Networks = append(r.Networks, o.Prefix)
		}
	}
}

// addBabelOrigins adds what Babel's routes tell of other routers to OLSR's topology.
func addBabelOrigins(nodes []of.MeshNode, table rib.Table) []of.MeshNode {
	byAddress := map[netip.Addr]*of.MeshNode{}
	for i := range nodes {
		byAddress[nodes[i].Address] = &nodes[i]
	}
	add := func(main netip.Addr, network netip.Prefix) {
		if byAddress[main] == nil {
			byAddress[main] = &of.MeshNode{Address: main, Aliases: []netip.Addr{main}}
		}
		n := byAddress[main]
		isAddress := network.IsSingleIP() && (network.Addr() == main || slices.Contains(n.Aliases, network.Addr()))
		if !isAddress && len(n.Networks) < maxNetworks && !slices.Contains(n.Networks, network) {
			n.Networks = append(slices.Clip(n.Networks), network)
		}
	}
	for _, main := range table.MainAddresses {
		add(main, netip.PrefixFrom(main, main.BitLen()))
	}
	for _, gateway := range table.Gateways {
		if route, _ := table.HostRoute(gateway); route.Protocol == rib.Babel {
			add(gateway, rib.DefaultPrefix(gateway))
		}
	}
	for _, r := range table.Routes {
		if r.Protocol == rib.Babel && r.Originator.IsValid() {
			add(r.Originator, r.Prefix)
		}
	}
	all := make([]of.MeshNode, 0, len(byAddress))
	for _, main := range slices.SortedFunc(maps.Keys(byAddress), netip.Addr.Compare) {
		all = append(all, *byAddress[main])
	}
	return all
}

// describeNextHops leaves out a router if any route to it leads to a neighbour that has no known address.
// Default routes do not count, since traffic that is steered to a gateway is addressed to it.
func describeNextHops(routes []rib.Route) map[netip.Addr][]netip.Addr {
	hops := map[netip.Addr][]netip.Addr{}
	for _, r := range routes {
		if r.Originator.IsValid() && !rib.IsDefault(r.Prefix) && !slices.Contains(hops[r.Originator], r.Neighbor) {
			hops[r.Originator] = append(hops[r.Originator], r.Neighbor)
		}
	}
	maps.DeleteFunc(hops, func(_ netip.Addr, via []netip.Addr) bool {
		return len(via) > maxNextHops || slices.Contains(via, netip.Addr{})
	})
	return hops
}

func refusedGateways(refusals []babelv2.Refusal) (gateways []netip.Addr) {
	for _, r := range refusals {
		isNew := r.Originator.IsValid() && !slices.Contains(gateways, r.Originator)
		if isNew && r.Reason == announce.NoGateway && len(gateways) < of.MaxGateways {
			gateways = append(gateways, r.Originator)
		}
	}
	return gateways
}
