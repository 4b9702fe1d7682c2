// Package install brings routers from what they hold to what the planners want, in loop-free order.
//
// Changes of next hops go out in rounds, and a round begins only when the routers have confirmed the one before.
// A remote router is sent nothing: its master reaches the same plan.
package install

import (
	"net/netip"
	"slices"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/pipeline"
	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/session"
	"meshflow/controller/internal/topology"
	"meshflow/controller/internal/traffic"
	of "meshflow/openflow"
)

// An Installer holds the progress of all updates.
type Installer struct {
	FlowChanges uint64        // since it was made
	LastUpdate  time.Duration // how long the last routing update took

	mesh     *topology.Mesh
	sessions *session.Manager
	emit     func(api.Event)

	added      []*session.Session          // whose next hops have yet to be compared with the plan
	waiting    map[*session.Session]uint32 // the barriers that end this round
	roundBegan time.Time
	rerouted   bool // this routing update has changed a next hop

	paths map[pipeline.Class]traffic.Route // the route that each traffic class has, or is on its way to
}

// New returns an Installer with no update under way.
func New(mesh *topology.Mesh, sessions *session.Manager, emit func(api.Event)) *Installer {
	return &Installer{
		mesh: mesh, sessions: sessions, emit: emit, waiting: map[*session.Session]uint32{}, paths: map[pipeline.Class]traffic.Route{},
	}
}

// Add includes a newly attached session in the next round.
func (in *Installer) Add(s *session.Session) { in.added = append(in.added, s) }

// Remove stops waiting for a session.
func (in *Installer) Remove(s *session.Session) { delete(in.waiting, s) }

// Confirm takes in a barrier reply.
func (in *Installer) Confirm(s *session.Session, xid uint32) {
	if in.waiting[s] == xid {
		delete(in.waiting, s)
	}
}

// CloseOverdue closes the sessions that hold up a round for too long.
func (in *Installer) CloseOverdue(now time.Time) {
	if now.Sub(in.roundBegan) > session.ConfirmTimeout {
		for s := range in.waiting {
			s.Close(session.ErrConfirmTimeout)
		}
	}
}

// Routes sends the next round of the routing update, if the last one is confirmed. It reports whether the update has ended.
func (in *Installer) Routes() (ended bool) {
	for in.mesh.Updating() && len(in.waiting) == 0 {
		more := in.sendRound()
		if !more {
			in.reconcileAnycastRoutes()
		}
		in.sendBarriers()
		if !more && len(in.waiting) == 0 {
			in.endUpdate()
			return true
		}
	}
	return false
}

// sendRound reports whether another round may follow.
func (in *Installer) sendRound() (more bool) {
	for _, g := range in.mesh.Graphs {
		in.mesh.Replan(g)
	}
	for _, s := range in.added {
		in.reconcile(s.Router)
		in.mesh.Changed.Prefixes = true // it may need anycast routes
	}
	in.added = nil
	for _, g := range in.mesh.Graphs {
		steps := g.Round()
		for _, step := range steps {
			in.applyStep(g, step)
		}
		more = more || len(steps) > 0 || g.Draining()
	}
	return more
}

// reconcile keeps the flows that a router already has, as far as the plan agrees with them.
func (in *Installer) reconcile(r *topology.Router) {
	for _, n := range in.mesh.NodesOf(r) {
		n.Graph.RepeatFrom(n.Index)
		for prefix := range r.NextHops {
			if !inet.SameFamily(prefix.Addr(), n.Addr) {
				continue
			}
			if origin, ok := n.Graph.OriginOf(prefix); ok && origin.IsSteered() {
				n.Graph.Repeat(n.Index, origin.Node.Index)
			} else {
				in.setNextHop(n, prefix, routing.None)
			}
		}
	}
}

func (in *Installer) applyStep(g *topology.Graph, step routing.Step) {
	n, to := g.ByIndex[step.Router], g.ByIndex[step.Destination]
	if to == nil {
		return
	}
	prefixes := to.Steered
	if n.Role == routing.ControllerOnly {
		prefixes = to.Routed
	}
	for _, prefix := range prefixes {
		in.setNextHop(n, prefix, step.Next)
	}
}

// setNextHop has a node send a prefix to a neighbour, or with None as OLSR says.
func (in *Installer) setNextHop(n *topology.Node, prefix netip.Prefix, next routing.Node) {
	old, had := n.Router.NextHops[prefix]
	hop, route := topology.NextHop{Via: next}, of.MeshRoute{Prefix: prefix}
	if next == routing.None {
		delete(n.Router.NextHops, prefix)
	} else {
		neighbor := n.Graph.ByIndex[next]
		route.Via = neighbor.Addr
		if n.Role != routing.ControllerOnly {
			hop.Port = n.Links[neighbor]
			old.Via = next // a flow names only the port, so only that is compared
		}
		n.Router.NextHops[prefix] = hop
	}
	switch s := in.sessions.Of(n.Router); {
	case s == nil, had && old == hop, !had && next == routing.None:
	case n.Role == routing.ControllerOnly:
		s.QueueRoute(route)
	default:
		s.SteerPrefix(prefix, hop.Port)
	}
}

func (in *Installer) reconcileAnycastRoutes() {
	for _, g := range in.mesh.Graphs {
		if !in.mesh.Changed.Prefixes && !slices.ContainsFunc(g.Origins, func(o topology.Origin) bool { return o.Anycast }) {
			continue
		}
		for _, n := range g.Nodes {
			if n.Role == routing.ControllerOnly {
				in.routeAnycast(n)
			}
		}
	}
	in.mesh.Changed.Prefixes = false
}

// routeAnycast routes each anycast prefix of a controller-only router to its nearest origin, and deletes routes without an origin.
func (in *Installer) routeAnycast(n *topology.Node) {
	nearest, costs := map[netip.Prefix]*topology.Node{}, map[netip.Prefix]uint32{}
	for _, origin := range n.Graph.Origins {
		cost, _ := n.Cost(origin.Node)
		if origin.Anycast && (nearest[origin.Prefix] == nil || cost < costs[origin.Prefix]) {
			nearest[origin.Prefix], costs[origin.Prefix] = origin.Node, cost
		}
	}
	for prefix, to := range nearest {
		in.setNextHop(n, prefix, n.Graph.Next(n.Index, to.Index))
	}
	for prefix := range n.Router.NextHops {
		if _, announced := n.Graph.OriginOf(prefix); !announced && inet.SameFamily(prefix.Addr(), n.Addr) {
			in.setNextHop(n, prefix, routing.None)
		}
	}
}

// sendBarriers asks each router that this round has changed to confirm it.
func (in *Installer) sendBarriers() {
	in.roundBegan = time.Now()
	for s := range in.sessions.All() {
		changes := s.Flush()
		if changes > 0 {
			in.FlowChanges += changes
			in.rerouted = true
			in.waiting[s] = s.Send(&of.BarrierRequest{})
		}
	}
}

func (in *Installer) endUpdate() {
	if in.rerouted {
		in.emit(api.Event{Kind: "rerouted"})
	}
	in.rerouted = false
	in.LastUpdate = time.Since(in.mesh.Changed.Since)
	in.mesh.EndUpdate()
	for s := range in.sessions.All() {
		if s.StaleRoutes && s.Router.Description.ControllerOnly {
			s.ReplaceRoutes(in.routesOf(s.Router))
		}
		s.StaleRoutes = false
	}
}

func (in *Installer) routesOf(r *topology.Router) (routes []of.MeshRoute) {
	for prefix, hop := range r.NextHops {
		if via := in.mesh.Via(prefix, hop); via != nil && hop.Port == 0 {
			routes = append(routes, of.MeshRoute{Prefix: prefix, Via: via.Addr})
		}
	}
	return routes
}
