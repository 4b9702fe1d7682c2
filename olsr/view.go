package olsr

import (
	"maps"
	"net/netip"
	"slices"

	"meshflow/olsr/wire"
)

// A Link is a neighbour's interface that the router hears.
type Link struct {
	Interface string
	Remote    netip.Addr
	Neighbor  netip.Addr // its main address
	State     wire.LinkType
	LQ, NLQ   float64 // the shares of packets that arrive here, and there
	Cost      Cost
	Local     netip.Addr // the router's own address on the interface
	Damped    bool       // it has flapped, and is the last resort for a while
	PathMTU   int        // the path MTU that SetPathMTU has set, or 0
	Watched   bool       // the neighbour reports it if a steady stream from here stops arriving
	Moving    bool       // this router's neighbours come and go
}

// Links returns the link set, by interface and address.
func (r *Router) Links() []Link {
	links := make([]Link, len(r.links))
	quickly := r.relaysQuickly()
	for i, l := range r.links {
		links[i] = Link{
			Interface: l.iface.Name, Local: l.iface.Addr, Remote: l.remote, Neighbor: l.neighbor.main, State: l.state,
			LQ: float64(l.measured.in) / perfect, NLQ: float64(l.measured.out) / perfect, Cost: l.cost, Damped: r.now < l.dampedUntil,
			PathMTU: l.pathMTU, Watched: quickly && r.watchedByNeighbor(l), Moving: r.moving(),
		}
	}
	return links
}

// A Neighbor is a router one hop away.
type Neighbor struct {
	Addr        netip.Addr
	Symmetric   bool
	Willingness uint8
	MPR         bool         // it relays for this router
	Selector    bool         // this router relays for it
	TwoHop      []netip.Addr // its own neighbours, apart from this router
	Covers      []netip.Addr // those of them that it reaches more cheaply than a direct link does
}

// Relays is Neighbors without the two-hop sets, which are costly to list.
func (r *Router) Relays() (all []Neighbor) {
	for _, n := range r.sortedNeighbors() {
		selector := n.selectorUntil > r.now
		all = append(all, Neighbor{Addr: n.main, Symmetric: n.symmetric(), Willingness: n.willingness, MPR: n.isMPR, Selector: selector})
	}
	return all
}

// Neighbors returns the neighbour set, by address.
func (r *Router) Neighbors() []Neighbor {
	all := r.Relays()
	for i := range all {
		n := r.neighbors[all[i].Addr]
		all[i].TwoHop, all[i].Covers = sortedAddrs(r.twoHopCosts(n)), sortedAddrs(r.covered(n))
	}
	return all
}

func sortedAddrs[V any](m map[netip.Addr]V) []netip.Addr {
	return slices.SortedFunc(maps.Keys(m), netip.Addr.Compare)
}

// A Node is what one router advertises.
type Node struct {
	Addr     netip.Addr
	Aliases  []netip.Addr
	Networks []netip.Prefix
	Edges    []Edge
}

// An Edge is a link as one of its ends advertises it.
type Edge struct {
	To   netip.Addr
	Cost Cost
}

// Topology returns every router that advertises something, this one included, by address.
func (r *Router) Topology() []Node {
	self := Node{Addr: r.main, Aliases: r.ownAliases(), Networks: slices.Clone(r.networks)}
	for _, n := range r.sortedNeighbors() {
		if l := n.bestLink(); l != nil {
			self.Edges = append(self.Edges, Edge{n.main, r.config.Metric.cost(r.advertisedQuality(l))})
		}
	}
	nodes := []Node{self}
	for _, other := range r.routers {
		node := Node{Addr: other.main, Aliases: tupleKeys(other.aliases), Networks: tupleKeys(other.networks)}
		for _, e := range other.edges {
			node.Edges = append(node.Edges, Edge{e.key, r.config.Metric.cost(e.quality)})
		}
		if !other.empty() {
			nodes = append(nodes, node)
		}
	}
	slices.SortFunc(nodes, func(a, b Node) int { return a.Addr.Compare(b.Addr) })
	return nodes
}

func tupleKeys[T any](tuples []tuple[T]) (all []T) {
	for _, t := range tuples {
		all = append(all, t.key)
	}
	return all
}

func (r *Router) ownAliases() (aliases []netip.Addr) {
	listed := map[netip.Addr]bool{r.main: true}
	for _, i := range r.interfaces {
		if !listed[i.Addr] {
			listed[i.Addr] = true
			aliases = append(aliases, i.Addr)
		}
	}
	return aliases
}
