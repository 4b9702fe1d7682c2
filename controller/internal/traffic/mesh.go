// Package traffic decides where flows go when the shortest path is not the
// best. It does no I/O and reads no clock.
//
// It models the mesh as resources that flows load: the air around each router,
// cables, and uplinks. A flow is moved only if that lowers the congestion cost,
// one number for the whole mesh. So under steady demand the moves come to an end.
package traffic

import (
	"maps"
	"net/netip"
	"slices"

	"meshflow/controller/internal/routing"
)

// A Node is the index of a router.
type Node = routing.Node

// Threshold is the load from which a resource counts as congested.
const Threshold = 0.8

// Mesh is one address family's graph at one moment. Every link has its reverse.
type Mesh struct {
	Routers []Router
	// Hops returns the next hops that a packet may take if no flow of this package steers it.
	Hops func(from, to Node) []Node
	// IsGuess, if set, says where those are not known for sure. A guess serves to estimate load, but no steered route may rely on it.
	IsGuess func(from, to Node) bool
}

// A Router is a node of the mesh.
type Router struct {
	Address   netip.Addr
	Links     []Link
	Steerable bool    // it takes flows, and reports what it sees
	Remote    bool    // another planner decides for the traffic that begins there
	Queueing  bool    // it has a standing queue
	RestKbps  float64 // what it sends beside the known flows
	Uplink    *Uplink // nil unless it is a gateway that reports
}

// A Link is one direction between neighbours.
type Link struct {
	To         Node
	ETX        float64
	Kbps       float64 // 0 if unknown
	DelayMs    float64
	Radio      bool
	Selectable bool // a flow can choose it
}

// An Uplink is a gateway's link to the Internet.
type Uplink struct {
	Up, Down     Gauge
	RestKbps     float64 // the part of Up that belongs to no known flow
	TakesTunnels bool    // other routers can tunnel connections to it
}

// A Gauge is a measured rate with its limit.
type Gauge struct{ Kbps, CapacityKbps float64 }

// Load is from 0 to 1, and 0 if the capacity is unknown.
func (g Gauge) Load() float64 {
	if g.CapacityKbps == 0 {
		return 0
	}
	return min(1, g.Kbps/g.CapacityKbps)
}

func (m *Mesh) link(from, to Node) *Link {
	links := m.Routers[from].Links
	if at := slices.IndexFunc(links, func(l Link) bool { return l.To == to }); at >= 0 {
		return &links[at]
	}
	return nil
}

func (m *Mesh) isGuess(from, to Node) bool { return m.IsGuess != nil && m.IsGuess(from, to) }

// A Route leads from one router to another by the mesh's own hops, except where it steers.
type Route struct {
	From, To Node
	Steer    map[Node]Node
}

func (r Route) equal(other Route) bool {
	return r.From == other.From && r.To == other.To && maps.Equal(r.Steer, other.Steer)
}

// Next returns the hops that a route's packets may take from a router.
func (m *Mesh) Next(r Route, at Node) []Node {
	if next, steered := r.Steer[at]; steered {
		return []Node{next}
	}
	return m.Hops(at, r.To)
}

// Reach returns the routers that a route's packets may pass, each after all
// that follow it. It returns nil if they could loop or come to a dead end.
func (m *Mesh) Reach(r Route) (order []Node) {
	done := map[Node]bool{} // false while it is on the path
	var visit func(Node) bool
	visit = func(at Node) bool {
		if finished, met := done[at]; met {
			return finished
		}
		done[at] = false
		if at != r.To {
			hops := m.Next(r, at)
			_, steered := r.Steer[at]
			isBroken := func(next Node) bool {
				l := m.link(at, next)
				return l == nil || steered && (!l.Selectable || !m.Routers[at].Steerable) || !visit(next)
			}
			mayLoop := !steered && len(r.Steer) > 0 && m.isGuess(at, r.To)
			if len(hops) == 0 || mayLoop || slices.ContainsFunc(hops, isBroken) {
				return false
			}
		}
		done[at] = true
		order = append(order, at)
		return true
	}
	if !visit(r.From) {
		return nil
	}
	return order
}

// likely narrows a router's possible hops to those that report the flow, or else to those that report nothing. seen may be nil.
func (m *Mesh) likely(hops, seen []Node) []Node {
	if len(hops) < 2 || seen == nil {
		return hops
	}
	for _, rejects := range []func(Node) bool{
		func(n Node) bool { return !slices.Contains(seen, n) },
		func(n Node) bool { return m.Routers[n].Steerable },
	} {
		if left := slices.DeleteFunc(slices.Clone(hops), rejects); len(left) > 0 {
			return left
		}
	}
	return hops
}

// Path returns a route's likeliest routers, or nil if it is broken.
func (m *Mesh) Path(r Route, seen []Node) []Node {
	if m.Reach(r) == nil {
		return nil
	}
	path := []Node{r.From}
	for at := r.From; at != r.To; path = append(path, at) {
		at = m.likely(m.Next(r, at), seen)[0]
	}
	return path
}
