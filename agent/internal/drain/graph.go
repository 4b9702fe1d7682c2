package drain

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"meshflow/internal/pqueue"
	"meshflow/olsr"
)

// This file works out from the topology what the mesh would do without this router. It is pure.

// lastResort is about the cost of a link that routers take only if there is no other way.
const lastResort olsr.Cost = 100 * 1024

// A graph is the topology in one address family.
type graph struct {
	self  netip.Addr
	nodes map[netip.Addr]olsr.Node
	costs map[[2]netip.Addr]olsr.Cost // of each edge, as its first router advertises it
}

func newGraph(self netip.Addr, nodes []olsr.Node) graph {
	g := graph{self, map[netip.Addr]olsr.Node{}, map[[2]netip.Addr]olsr.Cost{}}
	for _, n := range nodes {
		g.nodes[n.Addr] = n
		for _, e := range n.Edges {
			if e.Cost != olsr.Unusable {
				g.costs[[2]netip.Addr{n.Addr, e.To}] = e.Cost
			}
		}
	}
	return g
}

func (g graph) cost(from, to netip.Addr) olsr.Cost { return g.costs[[2]netip.Addr{from, to}] }

// neighbors lists the routers to which both ends advertise a link.
func (g graph) neighbors(of netip.Addr) (all []netip.Addr) {
	for _, e := range g.nodes[of].Edges {
		if g.cost(of, e.To) > 0 && g.cost(e.To, of) > 0 {
			all = append(all, e.To)
		}
	}
	return all
}

type reached struct {
	router netip.Addr
	cost   olsr.Cost
}

func (r reached) Before(other reached) bool { return r.cost < other.cost }

// detours returns the costs from a router to all others, by paths that avoid this router and all that drain.
func (g graph) detours(from netip.Addr) map[netip.Addr]olsr.Cost {
	costs := map[netip.Addr]olsr.Cost{}
	var queue pqueue.Queue[reached]
	queue.Push(reached{from, 0})
	for queue.Len() > 0 {
		next := queue.Pop()
		if _, settled := costs[next.router]; settled {
			continue
		}
		costs[next.router] = next.cost
		for _, to := range g.neighbors(next.router) {
			if cost := g.cost(next.router, to); to != g.self && cost < lastResort {
				queue.Push(reached{to, next.cost + cost})
			}
		}
	}
	return costs
}

// attractsTransit reports whether some neighbour has a detour to another, and yet may prefer the way through this router.
func (g graph) attractsTransit() bool {
	const margin = 512 // routers differ a little in what they measure
	neighbors := g.neighbors(g.self)
	for _, in := range neighbors {
		detours := g.detours(in)
		for _, out := range neighbors {
			if detour, exists := detours[out]; exists && out != in && detour+margin > g.cost(in, g.self)+g.cost(g.self, out) {
				return true
			}
		}
	}
	return false
}

// otherGateways leaves out those that drain too.
func (g graph) otherGateways(among map[netip.Addr]olsr.Cost) (gateways []netip.Addr) {
	for _, main := range slices.SortedFunc(maps.Keys(among), netip.Addr.Compare) {
		n := g.nodes[main]
		relays := slices.ContainsFunc(n.Edges, func(e olsr.Edge) bool { return e.Cost < lastResort })
		if relays && slices.ContainsFunc(n.Networks, olsr.IsDefault) {
			gateways = append(gateways, main)
		}
	}
	return gateways
}

// split returns the routers that would remain the mesh without this router, and those that have no other way to them.
// The mesh is the largest part with a gateway, or else the largest.
func (g graph) split() (mesh map[netip.Addr]olsr.Cost, cutOff []netip.Addr) {
	var parts []map[netip.Addr]olsr.Cost
	all := map[netip.Addr]olsr.Cost{}
	for _, neighbor := range g.neighbors(g.self) {
		if _, known := all[neighbor]; !known {
			parts = append(parts, g.detours(neighbor))
			maps.Copy(all, parts[len(parts)-1])
		}
	}
	if len(parts) == 0 {
		return nil, nil
	}
	mesh = slices.MaxFunc(parts, func(a, b map[netip.Addr]olsr.Cost) int {
		return cmp.Or(cmp.Compare(min(len(g.otherGateways(a)), 1), min(len(g.otherGateways(b)), 1)), cmp.Compare(len(a), len(b)))
	})
	for router := range all {
		if _, stays := mesh[router]; !stays {
			cutOff = append(cutOff, router)
		}
	}
	slices.SortFunc(cutOff, netip.Addr.Compare)
	return mesh, cutOff
}

// nextGateways returns, for each router that may use this gateway today, the one that it will take next.
func (g graph) nextGateways(gateways []netip.Addr) map[netip.Addr]netip.Addr {
	next, nextCost := map[netip.Addr]netip.Addr{}, map[netip.Addr]olsr.Cost{}
	for _, gateway := range gateways {
		for router, cost := range g.detours(gateway) {
			if old, known := nextCost[router]; !known || cost < old {
				next[router], nextCost[router] = gateway, cost
			}
		}
	}
	here := map[netip.Addr]olsr.Cost{}
	for _, neighbor := range g.neighbors(g.self) {
		for router, cost := range g.detours(neighbor) {
			cost += g.cost(neighbor, g.self)
			here[router] = min(cmp.Or(here[router], cost), cost)
		}
	}
	// A router stays with a gateway that is up to half as dear again as the nearest.
	maps.DeleteFunc(next, func(router, _ netip.Addr) bool { return here[router] > nextCost[router]+nextCost[router]/2 })
	return next
}

// A target says where the new connections of some sources go.
type target struct {
	Source  netip.Prefix `json:"source"`
	Gateway netip.Addr   `json:"gateway"`
}

// targets sends each source to the gateway that its router will take next, so that its connections survive that change.
// The last one covers all other sources.
func (g graph) targets(gateways []netip.Addr, limit int) (targets []target) {
	next := g.nextGateways(gateways)
	routers := map[netip.Addr]int{}
	for _, gateway := range next {
		routers[gateway]++
	}
	usual := slices.MaxFunc(gateways, func(a, b netip.Addr) int { return cmp.Compare(routers[a], routers[b]) })
	for _, router := range slices.SortedFunc(maps.Keys(next), netip.Addr.Compare) {
		n := g.nodes[router]
		for _, source := range append([]netip.Prefix{netip.PrefixFrom(router, router.BitLen())}, n.Networks...) {
			if next[router] != usual && !olsr.IsDefault(source) && len(targets) < limit-1 {
				targets = append(targets, target{source, next[router]})
			}
		}
	}
	return append(targets, target{netip.PrefixFrom(usual, 0).Masked(), usual})
}

// networksOf returns what some routers announce, and their addresses.
func (g graph) networksOf(routers map[netip.Addr]olsr.Cost) map[netip.Prefix]bool {
	networks := map[netip.Prefix]bool{}
	for router := range routers {
		for _, network := range g.nodes[router].Networks {
			networks[network] = true
		}
		for _, a := range append([]netip.Addr{router}, g.nodes[router].Aliases...) {
			networks[netip.PrefixFrom(a, a.BitLen())] = true
		}
	}
	return networks
}
