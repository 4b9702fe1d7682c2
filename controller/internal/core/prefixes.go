package core

import (
	"cmp"
	"net/netip"
	"slices"

	"meshflow/controller/internal/routing"
)

// A claim is a router's word that a prefix is its own.
type claim struct {
	prefix  netip.Prefix
	by      *node
	address bool // not a network
	shared  bool // with another router, as a default route is
}

func host(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

func (g *graph) collectClaims() {
	g.claims = g.claims[:0]
	for _, n := range g.nodes {
		if !n.present {
			continue
		}
		for _, a := range append([]netip.Addr{n.addr}, n.aliases...) {
			g.claims = append(g.claims, claim{prefix: host(a), by: n, address: true})
		}
		for _, p := range n.networks {
			if !p.IsSingleIP() || g.nodes[p.Addr()] == nil { // as in OLSR, no announcement captures a router
				g.claims = append(g.claims, claim{prefix: p, by: n})
			}
		}
	}
	slices.SortFunc(g.claims, func(a, b claim) int { return cmp.Or(a.prefix.Compare(b.prefix), a.by.addr.Compare(b.by.addr)) })
	g.claims = slices.CompactFunc(g.claims, func(a, b claim) bool { return a.prefix == b.prefix && a.by == b.by })
	for i := 1; i < len(g.claims); i++ {
		if g.claims[i].prefix == g.claims[i-1].prefix {
			g.claims[i].shared, g.claims[i-1].shared = true, true
		}
	}
}

// steerable reports whether all of a claim's addresses are its router's. A flow
// for any other prefix would take packets that OLSR sends elsewhere.
func (g *graph) steerable(at int) bool {
	outer := g.claims[at]
	for _, inner := range g.claims[at:] {
		if !outer.prefix.Contains(inner.prefix.Addr()) {
			break
		} else if inner.by != outer.by || inner.shared {
			return false
		}
	}
	return true
}

// fitPrefixes decides which prefixes lead to each router. To lose one, a
// router is first left to OLSR altogether, so that its flows go in a safe order.
func (c *Core) fitPrefixes(g *graph) {
	for n := range g.draining {
		if !g.Pending(n.index) {
			delete(g.draining, n)
			n.steered, g.prefixesStale = nil, true
			g.Suspend(n.index, false)
		}
	}
	if !g.prefixesStale {
		return
	}
	g.prefixesStale = false
	g.collectClaims()
	routed, steered := map[*node][]netip.Prefix{}, map[*node][]netip.Prefix{}
	for at, claim := range g.claims {
		if !claim.shared {
			routed[claim.by] = append(routed[claim.by], claim.prefix)
		}
		if g.steerable(at) {
			steered[claim.by] = append(steered[claim.by], claim.prefix)
		}
	}
	for _, n := range g.nodes {
		if slices.ContainsFunc(n.steered, func(p netip.Prefix) bool { return !slices.Contains(steered[n], p) }) && !g.draining[n] {
			g.draining[n] = true
			g.Suspend(n.index, true)
		}
		changed := !slices.Equal(n.routed, routed[n]) || !g.draining[n] && !slices.Equal(n.steered, steered[n])
		if n.routed = routed[n]; !g.draining[n] {
			n.steered = steered[n]
		}
		if changed {
			g.RepeatFor(n.index)
		}
	}
	c.update.routesStale = true
}

// owner returns the claim that packets from a router to an address follow. from may be nil.
func (g *graph) owner(from *node, to netip.Addr) (best claim) {
	bestCost := uint32(0)
	for _, c := range g.claims {
		if !c.prefix.Contains(to) || best.by != nil && c.prefix.Bits() < best.prefix.Bits() {
			continue
		}
		var cost uint32
		if from != nil {
			cost, _ = g.Cost(from.index, c.by.index)
		}
		if c.prefix != best.prefix || cost < bestCost {
			best, bestCost = c, cost
		}
	}
	return best
}

// fitSharedRoutes gives a dependent router the prefixes that several announce,
// each towards the nearest of them, and takes away those that none does.
func (n *node) fitSharedRoutes() {
	nearest, costs := map[netip.Prefix]*node{}, map[netip.Prefix]uint32{}
	for _, c := range n.claims {
		cost, _ := n.Cost(n.index, c.by.index)
		if c.shared && (nearest[c.prefix] == nil || cost < costs[c.prefix]) {
			nearest[c.prefix], costs[c.prefix] = c.by, cost
		}
	}
	for prefix, to := range nearest {
		n.direct(prefix, n.Next(n.index, to.index))
	}
	for prefix := range n.session.installed {
		if _, claimed := n.claimOf(prefix); !claimed && prefix.Addr().BitLen() == n.addr.BitLen() {
			n.direct(prefix, routing.None)
		}
	}
}

func (g *graph) claimOf(prefix netip.Prefix) (claim, bool) {
	at, ok := slices.BinarySearchFunc(g.claims, prefix, func(c claim, p netip.Prefix) int { return c.prefix.Compare(p) })
	if !ok {
		return claim{}, false
	}
	return g.claims[at], true
}
