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
	NarrowMTU int        // what SetNarrow has said
}

// Links returns the link set, by interface and address.
func (r *Router) Links() []Link {
	links := make([]Link, len(r.links))
	for i, l := range r.links {
		links[i] = Link{
			Interface: l.iface.Name, Local: l.iface.Addr, Remote: l.remote, Neighbor: l.neighbor.main, State: l.state,
			LQ: float64(l.measured.in) / perfect, NLQ: float64(l.measured.out) / perfect, Cost: l.cost, Damped: r.now < l.dampedUntil,
			NarrowMTU: l.mtu,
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
	Covers      []netip.Addr // those of them to which it is a better way than any direct link
}

// Neighbors returns the neighbour set, by address.
func (r *Router) Neighbors() (all []Neighbor) {
	for _, n := range r.sortedNeighbors() {
		twoHop := slices.SortedFunc(maps.Keys(r.reach(n)), netip.Addr.Compare)
		covers := slices.SortedFunc(maps.Keys(r.covered(n)), netip.Addr.Compare)
		all = append(all, Neighbor{n.main, n.symmetric(), n.willingness, n.isMPR, n.selectorUntil > r.now, twoHop, covers})
	}
	return all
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
		if n.cost() != Unusable {
			self.Edges = append(self.Edges, Edge{n.main, n.cost()})
		}
	}
	nodes := []Node{self}
	for _, other := range r.routers {
		node := Node{Addr: other.main, Aliases: subjects(other.aliases), Networks: subjects(other.networks)}
		for _, e := range other.edges {
			node.Edges = append(node.Edges, Edge{e.about, r.config.Metric.cost(e.quality)})
		}
		if len(node.Edges)+len(node.Aliases)+len(node.Networks) > 0 {
			nodes = append(nodes, node)
		}
	}
	slices.SortFunc(nodes, func(a, b Node) int { return a.Addr.Compare(b.Addr) })
	return nodes
}

func subjects[T any](facts []fact[T]) (all []T) {
	for _, f := range facts {
		all = append(all, f.about)
	}
	return all
}

func (r *Router) ownAliases() (aliases []netip.Addr) {
	for _, i := range r.interfaces {
		if i.Addr != r.main && !slices.Contains(aliases, i.Addr) {
			aliases = append(aliases, i.Addr)
		}
	}
	return aliases
}
