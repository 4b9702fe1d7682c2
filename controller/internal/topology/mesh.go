// Package topology is the graph of the mesh, built from OLSR's link state and from the reports of programmable routers,
// whether those are connected here or to another controller. It does no I/O, and is given its clock.
//
// Each address family is a [Graph] of its own, whose [Node]s are named by main address. A programmable [Router] has a
// node in each family that it runs. A graph keeps its routing table in step with itself.
package topology

import (
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/settings"
	"meshflow/internal/announce"
	of "meshflow/openflow"
)

// Config is what a Mesh needs from outside.
type Config struct {
	Now    func() time.Time
	Emit   func(api.Event)
	Refuse func(message string, args ...any) // reports input that is over a limit
	// NoteGateway reports whether a router is new as a gateway. It may be nil.
	NoteGateway func(netip.Addr) (isNew bool)
}

// Mesh is both address families.
type Mesh struct {
	Graphs  [2]*Graph // IPv4 and IPv6
	Metric  settings.Metric
	Changed Changes
	Updates uint64 // completed routing updates

	config Config
	policy announce.Policy
}

// Changes says what has to be planned again. Whoever does so resets the field.
type Changes struct {
	Since     time.Time // of the first change to a graph since the last routing update, or zero
	Prefixes  bool      // which prefixes lead to which router
	Traffic   bool
	Multicast bool
}

// New returns an empty mesh that routes by ETX.
func New(config Config) *Mesh {
	m := &Mesh{config: config}
	for i := range m.Graphs {
		m.Graphs[i] = &Graph{IPv6: i == 1, Nodes: map[netip.Addr]*Node{}, draining: map[*Node]bool{}, babel: map[*Node]bool{}}
	}
	m.SetMetric(settings.MetricETX)
	return m
}

// A Graph is the mesh in one address family.
type Graph struct {
	routing.Table
	IPv6    bool
	Nodes   map[netip.Addr]*Node
	ByIndex []*Node // nil where the index is free
	free    []routing.Node

	Origins      []Origin // sorted by prefix
	originsStale bool
	draining     map[*Node]bool // destinations whose flows are being withdrawn
	babel        map[*Node]bool // those that are known to run it
}

// GraphOf returns the graph of an address's family.
func (m *Mesh) GraphOf(a netip.Addr) *Graph {
	if a.Is6() {
		return m.Graphs[1]
	}
	return m.Graphs[0]
}

// Node returns the node with a main address, or nil.
func (m *Mesh) Node(a netip.Addr) *Node { return m.GraphOf(a).Nodes[a] }

// Programmable yields the nodes of both families that have a Router.
func (m *Mesh) Programmable() iter.Seq[*Node] {
	return func(yield func(*Node) bool) {
		for _, g := range m.Graphs {
			for _, n := range g.ByIndex {
				if n != nil && n.Router != nil && !yield(n) {
					return
				}
			}
		}
	}
}

// Find returns the present node that has an address, as its main address or as an alias.
func (m *Mesh) Find(a netip.Addr) (*Node, error) {
	if n := m.Node(a); n != nil && n.Present {
		return n, nil
	}
	if origin, ok := m.GraphOf(a).OriginOf(inet.Host(a)); ok && origin.IsAddress && origin.Node.Present {
		return origin.Node, nil
	}
	return nil, fmt.Errorf("%w: no router has the address %v", api.ErrNotFound, a)
}

// addNode finds or makes a node. It returns nil if the graph is full.
func (m *Mesh) addNode(a netip.Addr) *Node {
	g := m.GraphOf(a)
	if n := g.Nodes[a]; n != nil {
		return n
	}
	n := &Node{Graph: g, Addr: a, Links: map[*Node]uint32{}, histories: map[netip.Addr]*linkHistory{}}
	switch last := len(g.free) - 1; {
	case last >= 0:
		n.Index, g.free = g.free[last], g.free[:last]
	case len(g.ByIndex) < routing.MaxNodes:
		n.Index = g.Add()
		g.ByIndex = append(g.ByIndex, nil)
	default:
		m.config.Refuse("a router is over the limit, and left to OLSR", "router", a, "limit", routing.MaxNodes)
		return nil
	}
	g.Nodes[a], g.ByIndex[n.Index] = n, n
	return n
}

// SetLinkState replaces what OLSR says of a router. With nil, OLSR no longer knows it.
func (m *Mesh) SetLinkState(a netip.Addr, state *of.MeshNode) {
	n := m.Node(a)
	if state != nil {
		n = m.addNode(a)
	}
	if n != nil {
		n.linkState = state
		m.refresh(n)
	}
}

// SetMetric weighs all links anew.
func (m *Mesh) SetMetric(metric settings.Metric) {
	m.Metric = metric
	for _, g := range m.Graphs {
		m.setPassive(g)
		for _, n := range g.Nodes {
			m.refresh(n)
		}
	}
}

// setPassive ends steering by destination where it cannot help, since ETX is OLSR's own metric.
// It does so with Babel too, because that plan rests on foreseeing OLSR's next hops.
func (m *Mesh) setPassive(g *Graph) { g.SetPassive(m.Metric == settings.MetricETX || g.HasBabel()) }

// BeginUpdate asks for a routing update, unless one is under way.
func (m *Mesh) BeginUpdate() {
	if !m.Updating() {
		m.Changed.Since = m.config.Now()
	}
}

// Updating reports whether routers may have yet to be told of a change.
func (m *Mesh) Updating() bool { return !m.Changed.Since.IsZero() }

// EndUpdate notes that no routing step is pending. Only then can the index of an unused node be freed.
func (m *Mesh) EndUpdate() {
	m.Changed.Since = time.Time{}
	m.Updates++
	for _, g := range m.Graphs {
		for _, n := range g.Nodes {
			if n.Router == nil && n.linkState == nil && len(n.Steered) == 0 && !g.draining[n] {
				delete(g.Nodes, n.Addr)
				g.ByIndex[n.Index] = nil
				g.free = append(g.free, n.Index)
			}
		}
	}
}

// Reachable returns, by address, the nodes that links join to a programmable router or to an exporter of link state.
// That leaves out routers that OLSR merely remembers. Unseen ones count, since Babel has a route to them.
func (g *Graph) Reachable(isExporter func(netip.Addr) bool) (nodes []*Node) {
	seen := make([]bool, len(g.ByIndex))
	visit := func(n *Node) {
		if !seen[n.Index] {
			seen[n.Index] = true
			nodes = append(nodes, n)
		}
	}
	for _, n := range g.Nodes {
		if n.Router != nil || n.IsUnseen() || isExporter(n.Addr) {
			visit(n)
		}
	}
	for i := 0; i < len(nodes); i++ {
		for next := range nodes[i].Links {
			visit(next)
		}
	}
	slices.SortFunc(nodes, func(a, b *Node) int { return a.Addr.Compare(b.Addr) })
	return nodes
}
