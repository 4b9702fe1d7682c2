package install

import (
	"cmp"
	"net/netip"
	"time"

	"meshflow/controller/internal/engineering"
	"meshflow/controller/internal/pipeline"
	"meshflow/controller/internal/topology"
	"meshflow/controller/internal/traffic"
	of "meshflow/openflow"
)

// HasClasses reports whether a graph has traffic classes that are installed, or are being installed or removed.
func (in *Installer) HasClasses(g *topology.Graph) bool {
	for class := range in.paths {
		if in.graphOf(class) == g {
			return true
		}
	}
	return len(in.holders(g)) > 0
}

func (in *Installer) graphOf(class pipeline.Class) *topology.Graph {
	return in.mesh.GraphOf(class.Source.Addr())
}

// Traffic takes each traffic class one round nearer to its wanted path, and sets meters and gateway rules.
func (in *Installer) Traffic(wanted engineering.Wanted, now time.Time) {
	unconfirmed := map[pipeline.Class]bool{}
	for s := range in.sessions.All() {
		s.ConfirmClasses()
		for class := range s.Unconfirmed {
			unconfirmed[class] = true
		}
	}
	for _, g := range in.mesh.Graphs {
		in.updatePaths(g, wanted, unconfirmed)
	}
	for s := range in.sessions.All() {
		r := s.Router
		if r.Attached && r.TakesFlows() {
			s.SetMeters(wanted.Limits[r])
			s.SetGatewayRules(wanted.GatewayRules[r].MeshGatewayRules, wanted.GatewayRules[r].Transit)
		}
		s.SuppressAlarms(now)
		s.Planned = r.Attached
		r.Published = nil // this plan has adopted the previous master's decisions
	}
}

// updatePaths advances each class by itself, so a slow router holds up only the classes that pass it.
// Remote routers take their turns too: their masters do the same, and publish what is confirmed.
func (in *Installer) updatePaths(g *topology.Graph, wanted engineering.Wanted, unconfirmed map[pipeline.Class]bool) {
	holders := in.holders(g)
	for class, nodes := range holders {
		if _, known := in.paths[class]; !known { // an earlier master has installed it
			in.paths[class] = traffic.Route{From: ownerOr(g, class.Source, nodes[0]), To: ownerOr(g, class.Destination, nodes[0])}
		}
	}
	for class, route := range wanted.Paths {
		in.paths[class] = route
	}
	for class, route := range in.paths {
		if in.graphOf(class) != g || unconfirmed[class] {
			continue
		}
		_, isWanted := wanted.Paths[class]
		if !isWanted {
			route.Steer = nil
		}
		if isWanted || len(holders[class]) > 0 {
			in.sendClassRound(g, wanted.Meshes[g], class, route, holders[class])
		} else {
			delete(in.paths, class)
		}
	}
}

// holders returns the nodes that have a flow for each class.
func (in *Installer) holders(g *topology.Graph) map[pipeline.Class][]traffic.Node {
	holders := map[pipeline.Class][]traffic.Node{}
	for _, n := range g.Nodes {
		if n.Router == nil {
			continue
		}
		for class := range n.Router.Classes {
			if in.graphOf(class) == g {
				holders[class] = append(holders[class], n.Index)
			}
		}
	}
	return holders
}

// ownerOr returns the node that announces a prefix, or else the fallback.
func ownerOr(g *topology.Graph, p netip.Prefix, fallback traffic.Node) traffic.Node {
	if origin, ok := g.LookupInside(p.Addr()); ok {
		return origin.Node.Index
	}
	return fallback
}

func (in *Installer) sendClassRound(g *topology.Graph, m *traffic.Mesh, class pipeline.Class, route traffic.Route, holders []traffic.Node) {
	wantedPort := func(at traffic.Node) uint32 {
		if next, steered := route.Steer[at]; steered {
			return g.ByIndex[at].Links[g.ByIndex[next]]
		}
		return 0
	}
	isDone := func(at traffic.Node) bool {
		n := g.ByIndex[at]
		return n == nil || n.Router == nil || n.Router.Classes[class] == wantedPort(at)
	}
	for _, at := range m.NextRound(route, isDone, holders) {
		if s := in.sessions.Of(g.ByIndex[at].Router); s != nil {
			s.SteerClass(class, wantedPort(at))
			in.FlowChanges++
		}
	}
}

// Multicast gives each attached router its part of a multicast plan. The planner sees to a safe order.
func (in *Installer) Multicast(wanted map[*topology.Router]*of.MeshMulticastPlan) {
	for _, s := range in.sessions.Attached() {
		s.SetMulticast(cmp.Or(wanted[s.Router], new(of.MeshMulticastPlan)))
	}
}
