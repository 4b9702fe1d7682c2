// Package routing plans the best paths of a mesh in which only some routers
// can be steered, and the order in which to change them. It does no I/O.
//
// A legacy router forwards by OLSR, and may take any of its next hops that are
// about as good as the best. So a path's cost is its worst over all such
// choices, and a router is steered only where that lowers it. Since the cost
// falls along every possible hop, no tie-break can make a loop.
//
// For each destination a [Table] keeps two distances, OLSR's and its own, and
// recomputes only the part that a change affects.
package routing

import (
	"math"
	"slices"
)

// A Node is the index of a router.
type Node uint16

// None stands for no router. As a next hop it means that OLSR decides.
const None Node = math.MaxUint16

// MaxNodes bounds a table, which holds 11 bytes for each pair of routers.
const MaxNodes = 4096

// Role says how a router forwards.
type Role uint8

// Roles.
const (
	Legacy         Role = iota // by OLSR
	Steerable                  // as told, or else by OLSR
	ControllerOnly             // only as told; OLSR does not know its links
)

// An Arc is one direction of a link. Both numbers are positive.
type Arc struct {
	ETX        uint32 // in 1024ths, as OLSR sees it
	Weight     uint32 // what the plan minimises
	Selectable bool   // its source can be told to take it
}

type edge struct {
	to        Node
	out, back Arc
}

const infinite = math.MaxUint32

func add(a, b uint32) uint32 { return uint32(min(uint64(a)+uint64(b), infinite)) }

// A tree holds the paths of all routers to one destination.
type tree struct {
	root       Node
	olsr, cost []uint32 // each router's distance by OLSR, and by the plan
	next       []Node
	suspended  bool

	isPending []bool
	pending   []Node // have yet to be told their next hop
}

// Table is a graph and its plan. The zero value is empty.
type Table struct {
	edges   [][]edge
	roles   []Role
	trees   []*tree
	passive bool
	dirty   set // routers whose links or role have changed since Replan

	rounds [][]Step // the pending steps in order, or nil if they have yet to be ordered
	scratch
}

// Add makes a legacy router without links.
func (t *Table) Add() Node {
	n := Node(len(t.edges))
	t.edges = append(t.edges, nil)
	t.roles = append(t.roles, Legacy)
	t.queued = append(t.queued, infinite)
	t.trees = append(t.trees, &tree{root: n})
	t.dirty.add(n)
	return n
}

// SetLink makes or changes the link between two routers.
func (t *Table) SetLink(a, b Node, ab, ba Arc) {
	t.setEdge(a, edge{b, ab, ba})
	t.setEdge(b, edge{a, ba, ab})
}

func (t *Table) setEdge(from Node, e edge) {
	switch at := slices.IndexFunc(t.edges[from], func(old edge) bool { return old.to == e.to }); {
	case at < 0:
		t.edges[from] = append(t.edges[from], e)
	case t.edges[from][at] == e:
		return
	default:
		t.edges[from][at] = e
	}
	t.dirty.add(from)
}

// RemoveLink does nothing if there is none.
func (t *Table) RemoveLink(a, b Node) {
	for _, ends := range [][2]Node{{a, b}, {b, a}} {
		if at := slices.IndexFunc(t.edges[ends[0]], func(e edge) bool { return e.to == ends[1] }); at >= 0 {
			t.edges[ends[0]] = slices.Delete(t.edges[ends[0]], at, at+1)
			t.dirty.add(ends[0])
		}
	}
}

// SetRole changes a router's role. It then counts as having no next hops.
func (t *Table) SetRole(n Node, role Role) {
	if t.roles[n] == role {
		return
	}
	t.roles[n] = role
	t.dirty.add(n)
	for _, e := range t.edges[n] {
		t.dirty.add(e.to)
	}
	for _, tr := range t.trees {
		if int(n) < len(tr.next) {
			tr.next[n] = None
		}
	}
}

// SetPassive leaves all destinations to OLSR, except on controller-only routers, or ends that.
func (t *Table) SetPassive(passive bool) {
	if passive != t.passive {
		t.passive = passive
		for n := range t.edges {
			t.dirty.add(Node(n))
		}
	}
}

// Suspend is SetPassive for one destination.
func (t *Table) Suspend(destination Node, suspended bool) {
	t.Replan()
	tr := t.trees[destination]
	tr.suspended = suspended
	all := make([]Node, len(t.edges))
	for n := range all {
		all[n] = Node(n)
	}
	t.recompute(tr, all)
	t.rounds = nil
}

// Next returns the planned next hop. Like all that follows, it is as of the last Replan.
func (t *Table) Next(from, to Node) Node { return t.trees[to].next[from] }

// Cost returns the worst-case weight of the planned path, and whether there is one.
func (t *Table) Cost(from, to Node) (uint32, bool) {
	return t.trees[to].cost[from], t.trees[to].cost[from] != infinite
}

// OLSRHops returns the next hops that OLSR may take, the likeliest first.
func (t *Table) OLSRHops(from, to Node) (hops []Node) {
	tr, best := t.trees[to], uint32(infinite)
	for i := range t.edges[from] {
		if e := &t.edges[from][i]; t.olsrMayTake(tr, from, e) {
			hops = append(hops, e.to)
			if through := add(tr.olsr[e.to], e.out.ETX); through < best {
				best = through
				hops[0], hops[len(hops)-1] = e.to, hops[0]
			}
		}
	}
	return hops
}
