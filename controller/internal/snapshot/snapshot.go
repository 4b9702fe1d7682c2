// Package snapshot describes the topology in the types of the API: the whole mesh, one router, or a path with the reason for it.
package snapshot

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/topology"
	"meshflow/olsr"
	of "meshflow/openflow"
)

// A Builder makes snapshots of one mesh.
type Builder struct {
	Topology   *topology.Mesh
	Master     string // the name to show as master of local routers; empty outside a cluster
	IsExporter func(netip.Addr) bool
	Airtime    func(*topology.Node) float64
}

// Mesh returns all reachable routers and their links, without Stats.
func (b Builder) Mesh() api.Snapshot {
	s := api.Snapshot{Metric: string(b.Topology.Metric)}
	for _, g := range b.Topology.Graphs {
		for _, n := range g.Reachable(b.IsExporter) {
			s.Routers = append(s.Routers, b.summary(n))
			for to := range n.Links {
				s.Links = append(s.Links, api.Link{Source: n.Addr, Target: to.Addr, LinkSample: n.LinkSample(to)})
			}
		}
	}
	slices.SortFunc(s.Links, func(a, b api.Link) int { return cmp.Or(a.Source.Compare(b.Source), a.Target.Compare(b.Target)) })
	return s
}

func (b Builder) summary(n *topology.Node) api.Router {
	s := api.Router{
		Address: n.Addr, Name: n.Name(), Aliases: n.Aliases, Networks: n.Networks,
		Gateway: slices.ContainsFunc(n.Networks, olsr.IsDefault), Airtime: b.Airtime(n), Babel: n.RunsBabel(), Unseen: n.IsUnseen(),
	}
	r := n.Router
	if r == nil {
		return s
	}
	s.Programmable = true
	s.ControllerOnly = r.Description.ControllerOnly
	s.Problem = r.Problem()
	s.DatapathID = fmt.Sprintf("%016x", r.DatapathID)
	s.ConnectedAt = r.Since
	s.Flows = len(r.NextHops)
	s.Overloaded = len(r.Overloaded) > 0
	s.Master = b.Master
	if r.Remote {
		s.Master = r.Published.Master
	}
	return s
}

var interfaceKinds = map[uint8]string{of.InterfaceEthernet: "ethernet", of.InterfaceRadio: "radio", of.InterfaceTunnel: "tunnel"}

// Router returns all that is known of the router with an address.
func (b Builder) Router(a netip.Addr) (api.RouterDetail, error) {
	n, err := b.Topology.Find(a)
	if err != nil {
		return api.RouterDetail{}, err
	}
	d := api.RouterDetail{
		Router: b.summary(n), Interfaces: []api.Interface{}, MPRs: []netip.Addr{}, Selectors: []netip.Addr{}, Steered: []api.NextHop{},
	}
	if n.Router == nil {
		return d, nil
	}
	for _, iface := range n.Router.Description.Interfaces {
		load := n.Router.Load[iface.Name]
		d.Interfaces = append(d.Interfaces, api.Interface{
			Name: iface.Name, Kind: interfaceKinds[iface.Kind], CapacityKbps: iface.CapacityKbps,
			TxKbps: load.TxKbps, RxKbps: load.RxKbps, QueuePackets: load.QueuePackets,
		})
	}
	for neighbor, link := range n.Router.Neighbors {
		if link.MPR && inet.SameFamily(neighbor, n.Addr) {
			d.MPRs = append(d.MPRs, neighbor)
		}
		if link.Selector && inet.SameFamily(neighbor, n.Addr) {
			d.Selectors = append(d.Selectors, neighbor)
		}
	}
	for prefix, hop := range n.Router.NextHops {
		if via := b.Topology.Via(prefix, hop); via != nil && via.Graph == n.Graph {
			d.Steered = append(d.Steered, api.NextHop{Prefix: prefix, Via: via.Addr, Port: hop.Port})
		}
	}
	slices.SortFunc(d.MPRs, netip.Addr.Compare)
	slices.SortFunc(d.Selectors, netip.Addr.Compare)
	slices.SortFunc(d.Steered, func(a, b api.NextHop) int { return a.Prefix.Compare(b.Prefix) })
	return d, nil
}
