package multicast

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/record"
	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/settings"
	"meshflow/controller/internal/topology"
	of "meshflow/openflow"
)

// A Planner plans the multicast of one mesh.
type Planner struct {
	topology *topology.Mesh
	settings *settings.Set
	timers   holdDowns
	last     plan
}

// NewPlanner returns a Planner that has planned nothing yet.
func NewPlanner(mesh *topology.Mesh, set *settings.Set) *Planner {
	return &Planner{topology: mesh, settings: set}
}

// Plan returns what each programmable router should do. One that has nothing to do may be left out.
func (p *Planner) Plan(now time.Time) map[*topology.Router]*of.MeshMulticastPlan {
	rules := settings.ByID(p.settings.MulticastRules)
	slices.SortStableFunc(rules, func(a, b settings.MulticastRule) int { return cmp.Compare(b.Groups.Bits(), a.Groups.Bits()) })
	var allowed []of.GroupRule
	for _, r := range rules {
		allowed = append(allowed, of.GroupRule{Groups: r.Groups, Kbps: uint32(r.BitsPerSecond / 1000)})
	}
	m := newMesh(p.topology)
	p.last = m.plan(rules, &p.timers, now)

	wanted := map[*topology.Router]*of.MeshMulticastPlan{}
	for n := range p.topology.Programmable() {
		wanted[n.Router] = cmp.Or(p.last.messages[m.routers[n.Addr]], new(of.MeshMulticastPlan))
		if n.Router.Multicast.HasClients {
			wanted[n.Router].Rules = allowed
		}
	}
	return wanted
}

// HasGroups reports whether the last plan had any. Only then does a change of paths or loads matter.
func (p *Planner) HasGroups() bool { return len(p.last.groups) > 0 }

// Snapshot returns the last plan.
func (p *Planner) Snapshot() api.Multicast {
	m := api.Multicast{Groups: p.last.groups, Trees: p.last.trees}
	for _, r := range settings.ByID(p.settings.MulticastRules) {
		m.Rules = append(m.Rules, api.MulticastRule(r))
	}
	return m
}

// Publish adds to a router's record the trees that begin at it.
func (p *Planner) Publish(r *topology.Router, rec *record.Router) {
	for _, n := range p.topology.NodesOf(r) {
		for _, t := range p.last.decided[n.Addr] {
			encoded := record.Tree{ID: t.id, Groups: t.groups, Branches: map[netip.Addr]record.Branch{}}
			for at, b := range t.branches {
				encoded.Branches[at] = record.Branch{Delivers: b.delivers, Ports: b.ports}
			}
			rec.Trees = append(rec.Trees, encoded)
		}
	}
}

func decodeTrees(rec *record.Router) (trees []tree) {
	for _, encoded := range rec.Trees {
		t := tree{encoded.ID, encoded.Groups, map[netip.Addr]branch{}}
		for at, b := range encoded.Branches {
			t.branches[at] = branch{b.Delivers, b.Ports}
		}
		trees = append(trees, t)
	}
	return trees
}

func hasMembers(t *topology.Mesh) bool {
	for n := range t.Programmable() {
		if len(n.Router.Multicast.Joined)+len(n.Router.Multicast.Sent) > 0 {
			return true
		}
	}
	return false
}

// newMesh is empty while no router has a sender or a receiver.
func newMesh(t *topology.Mesh) *mesh {
	m := &mesh{routers: map[netip.Addr]*router{}}
	m.path = func(from, to netip.Addr) []netip.Addr { return unicastPath(t.Node(from), t.Node(to)) }
	if !hasMembers(t) {
		return m
	}
	programmable := map[*topology.Router]*router{} // each is one router in both families
	for _, g := range t.Graphs {
		g.Replan()
		median := g.MedianLink()
		for _, n := range g.Nodes {
			r := programmable[n.Router]
			if r == nil {
				r = newRouter(n)
			}
			if n.Router != nil {
				programmable[n.Router] = r
			}
			m.routers[n.Addr] = r
			for to, port := range n.Links {
				l := link{port: uint16(port), etx: n.ETX(to), capacityKbps: float64(n.LinkOr(to, median).CapacityKbps)}
				if n.Router != nil {
					l.sentKbps = n.Router.PortRates[port] * 8 / 1000
				}
				r.links[to.Addr] = l
			}
		}
	}
	return m
}

func newRouter(n *topology.Node) *router {
	r := &router{links: map[netip.Addr]link{}}
	if n.Router != nil {
		r.MeshMulticast = n.Router.Multicast
		r.remote = n.Router.Remote
	}
	if !n.HasDatapath() {
		r.Room, r.Branches = 0, nil
	}
	if r.remote {
		r.decided = decodeTrees(n.Router.Published)
	}
	return r
}

func unicastPath(from, to *topology.Node) []netip.Addr {
	path := []netip.Addr{from.Addr}
	for at := from; at != to; {
		hops := at.Graph.NextHops(at.Index, to.Index)
		if len(hops) == 0 || len(path) > routing.MaxNodes {
			return nil
		}
		at = at.Graph.ByIndex[hops[0]]
		path = append(path, at.Addr)
	}
	return path
}
