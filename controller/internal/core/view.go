package core

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"meshflow/controller/internal/routing"
	"meshflow/olsr"
	of "meshflow/openflow"
)

// reachable leaves out the routers that OLSR remembers, but that no link joins to a connected one.
func (c *Core) reachable(g *graph) (nodes []*node) {
	seen := make([]bool, len(g.byIndex))
	for _, n := range g.nodes {
		if n.session != nil || c.isExporter(n.addr) {
			nodes, seen[n.index] = append(nodes, n), true
		}
	}
	for i := 0; i < len(nodes); i++ {
		for next := range nodes[i].links {
			if !seen[next.index] {
				nodes, seen[next.index] = append(nodes, next), true
			}
		}
	}
	slices.SortFunc(nodes, func(a, b *node) int { return a.addr.Compare(b.addr) })
	return nodes
}

// Snapshot returns the whole mesh.
func (c *Core) Snapshot(ctx context.Context) (Snapshot, error) {
	return ask(ctx, c, func() (Snapshot, error) {
		s := Snapshot{Metric: c.metric, Stats: c.stats()}
		for _, g := range c.graphs {
			for _, n := range c.reachable(g) {
				s.Routers = append(s.Routers, c.outline(n))
				for to := range n.links {
					s.Links = append(s.Links, Link{n.addr, to.addr, n.state(to).sample(time.Time{})})
				}
			}
		}
		slices.SortFunc(s.Links, func(a, b Link) int { return cmp.Or(a.Source.Compare(b.Source), a.Target.Compare(b.Target)) })
		return s, nil
	})
}

func (c *Core) stats() Stats {
	s := Stats{
		MessagesSent: c.counters.MessagesSent.Load(), MessagesReceived: c.counters.MessagesReceived.Load(),
		BytesSent: c.counters.BytesSent.Load(), BytesReceived: c.counters.BytesReceived.Load(), Refused: c.refused.Load() + c.counters.Malformed.Load(),
		FlowChanges: c.update.flowChanges, Updates: c.update.completed, LastUpdateSeconds: c.update.lastTook.Seconds(), Updating: !c.update.began.IsZero(),
	}
	for _, session := range c.sessions {
		if session.attached {
			s.Connections++
		}
	}
	return s
}

func (c *Core) outline(n *node) Router {
	r := Router{Address: n.addr, Aliases: n.aliases, Networks: n.networks, Gateway: slices.ContainsFunc(n.networks, olsr.IsDefault), Airtime: n.airtime()}
	if n.exported != nil {
		r.Name = n.exported.Name
	}
	if s := n.session; s != nil {
		r.Name, r.Programmable, r.ControllerOnly = cmp.Or(r.Name, s.router.Name), true, s.router.ControllerOnly
		r.DatapathID, r.ConnectedAt, r.Flows, r.Overloaded = fmt.Sprintf("%016x", s.datapathID), s.since, len(s.installed), len(s.overloaded) > 0
		r.Problem = s.problem()
		if s.remote() {
			r.Master = s.published.Master
		} else if c.cluster != nil {
			r.Master = c.id
		}
	}
	return r
}

// find takes any of a router's addresses.
func (c *Core) find(a netip.Addr) (*node, error) {
	g := c.graphOf(a)
	if n := g.nodes[a]; n != nil && n.present {
		return n, nil
	}
	if claim, ok := g.claimOf(host(a)); ok && claim.address && claim.by.present {
		return claim.by, nil
	}
	return nil, fmt.Errorf("%w: no router has the address %v", ErrNotFound, a)
}

// Router returns all that is known of one. It asks for the router's load, and waits a moment for that.
func (c *Core) Router(ctx context.Context, a netip.Addr) (RouterDetail, error) {
	const maxWaiting, patience = 16, 500 * time.Millisecond
	loaded := make(chan struct{})
	if err := c.do(ctx, func() error {
		if n, _ := c.find(a); n != nil && n.session != nil && !n.session.remote() && len(n.session.wantLoad) < maxWaiting {
			n.session.wantLoad = append(n.session.wantLoad, loaded)
			n.session.Send(&of.MeshLoadRequest{})
		} else {
			close(loaded)
		}
		return nil
	}); err != nil {
		return RouterDetail{}, err
	}
	select {
	case <-loaded:
	case <-time.After(patience):
	}
	return ask(ctx, c, func() (RouterDetail, error) {
		n, err := c.find(a)
		if err != nil {
			return RouterDetail{}, err
		}
		return c.detail(n), nil
	})
}

var interfaceKinds = map[uint8]string{of.InterfaceEthernet: "ethernet", of.InterfaceRadio: "radio", of.InterfaceTunnel: "tunnel"}

func (c *Core) detail(n *node) RouterDetail {
	d := RouterDetail{c.outline(n), []Interface{}, []netip.Addr{}, []netip.Addr{}, []Steering{}}
	s := n.session
	if s == nil {
		return d
	}
	for _, i := range s.router.Interfaces {
		load := s.load[i.Name]
		d.Interfaces = append(d.Interfaces, Interface{i.Name, interfaceKinds[i.Kind], i.CapacityKbps, load.TxKbps, load.RxKbps, load.QueuePackets})
	}
	for a, l := range s.neighbors {
		if l.MPR && a.BitLen() == n.addr.BitLen() {
			d.MPRs = append(d.MPRs, a)
		}
		if l.Selector && a.BitLen() == n.addr.BitLen() {
			d.Selectors = append(d.Selectors, a)
		}
	}
	for prefix, h := range s.installed {
		if prefix.Addr().BitLen() == n.addr.BitLen() && h.via != routing.None && n.byIndex[h.via] != nil {
			d.Steered = append(d.Steered, Steering{prefix, n.byIndex[h.via].addr, h.port})
		}
	}
	slices.SortFunc(d.MPRs, netip.Addr.Compare)
	slices.SortFunc(d.Selectors, netip.Addr.Compare)
	slices.SortFunc(d.Steered, func(a, b Steering) int { return a.Prefix.Compare(b.Prefix) })
	return d
}
