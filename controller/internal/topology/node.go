package topology

import (
	"cmp"
	"net/netip"
	"slices"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/routing"
	"meshflow/olsr"
	of "meshflow/openflow"
)

// A Node is a router in one address family. What the router reports itself takes precedence over OLSR's link state.
type Node struct {
	Graph     *Graph
	Addr      netip.Addr
	Index     routing.Node
	Router    *Router // nil for a legacy router
	linkState *of.MeshNode

	// refresh derives these:
	Present    bool // it is programmable or unseen, or has a link
	Role       routing.Role
	Aliases    []netip.Addr
	Networks   []netip.Prefix // those that the mesh's policy allows
	Refused    []api.Refusal
	Links      map[*Node]uint32      // the symmetric links, each with its port or 0
	advertised map[netip.Addr]uint32 // ETX in 1024ths, by neighbour
	histories  map[netip.Addr]*linkHistory

	// Routed are the prefixes for which controller-only routers get a route to it, and Steered those for which others get a flow.
	Routed, Steered []netip.Prefix
}

// Name returns the name that the mesh knows it by, or else the one that it reports.
func (n *Node) Name() (name string) {
	if n.Router != nil {
		name = n.Router.Description.Name
	}
	if n.linkState != nil {
		name = cmp.Or(n.linkState.Name, name)
	}
	return name
}

// TakesFlows reports whether flows would have an effect on it.
func (n *Node) TakesFlows() bool { return n.Router != nil && n.Router.TakesFlows() }

// HasDatapath is also true of a router that refuses flows: it still counts packets and ends tunnels.
func (n *Node) HasDatapath() bool { return n.Router != nil && n.Router.DatapathProblem == "" }

// IsGateway reports whether it announces a default route.
func (n *Node) IsGateway() bool { return n.Present && slices.ContainsFunc(n.Networks, olsr.IsDefault) }

// Uplink returns what a gateway reports of its uplink.
func (n *Node) Uplink() (of.MeshUplink, bool) {
	if n.Router == nil || !n.IsGateway() {
		return of.MeshUplink{}, false
	}
	for _, uplink := range n.Router.Traffic.Uplinks {
		if uplink.Gateway == n.Addr {
			uplink.Unwraps = uplink.Unwraps && n.HasDatapath() // the traffic report lags behind the datapath report
			return uplink, true
		}
	}
	return of.MeshUplink{}, false
}

// TakesTunnels reports whether it is a gateway to which other routers can tunnel connections.
func (n *Node) TakesTunnels() bool {
	uplink, _ := n.Uplink()
	return uplink.Unwraps
}

// refresh brings the graph up to date with all that is known of a node.
func (m *Mesh) refresh(n *Node) {
	m.BeginUpdate()
	n.Role = n.currentRole()
	n.Graph.SetRole(n.Index, n.Role)

	n.advertised = n.currentCosts()
	m.refreshBabel(n)
	for other := range n.Links {
		if n.advertised[other.Addr] == 0 {
			m.unlink(n, other)
		}
	}
	for a := range n.advertised {
		if other := n.Graph.Nodes[a]; other != nil && other != n && other.advertised[n.Addr] != 0 {
			m.link(n, other)
		}
	}

	aliases, networks := n.currentAddresses()
	aliases = slices.DeleteFunc(aliases, func(a netip.Addr) bool { return m.policy.Refuses(inet.Host(a), n.Addr) != "" })
	networks = m.allowedNetworks(n, networks)
	networksChanged := !slices.Equal(networks, n.Networks)
	if networksChanged && n.Present {
		m.config.Emit(api.Event{Kind: "networks-changed", Router: n.Addr})
	}
	if networksChanged || !slices.Equal(aliases, n.Aliases) {
		n.Graph.originsStale = true
	}
	n.Aliases, n.Networks = aliases, networks
	m.refreshPresence(n)
}

func (m *Mesh) refreshPresence(n *Node) {
	present := n.Router != nil || len(n.Links) > 0 || n.IsUnseen()
	if present == n.Present {
		return
	}
	n.Present = present
	n.Graph.originsStale = true
	kind := "router-vanished"
	if present {
		kind = "router-appeared"
	}
	m.config.Emit(api.Event{Kind: kind, Router: n.Addr})
}

func (n *Node) currentRole() routing.Role {
	switch {
	case n.Router != nil && n.Router.Description.ControllerOnly:
		return routing.ControllerOnly
	case n.TakesFlows():
		return routing.Steerable
	}
	return routing.Legacy
}

// currentCosts takes the set of links from a programmable router's own report. For their costs it prefers
// OLSR's, which legacy routers go by, unless they are far off: fisheye can keep them 40 s behind.
func (n *Node) currentCosts() map[netip.Addr]uint32 {
	flooded := map[netip.Addr]uint32{}
	if n.linkState != nil {
		for _, edge := range n.linkState.Edges {
			flooded[edge.To] = edge.Cost
		}
	}
	if n.Router == nil {
		return flooded
	}
	costs := map[netip.Addr]uint32{}
	for a, link := range n.Router.Neighbors {
		costs[a] = link.Cost
		withinAThird := 3*uint64(max(flooded[a], link.Cost)) <= 4*uint64(min(flooded[a], link.Cost))
		if withinAThird && n.Role != routing.ControllerOnly {
			costs[a] = flooded[a]
		}
	}
	return costs
}

func (n *Node) currentAddresses() (aliases []netip.Addr, networks []netip.Prefix) {
	if n.Router != nil {
		for _, iface := range n.Router.Description.Interfaces {
			aliases = append(aliases, iface.Addresses...)
		}
		networks = slices.Clone(n.Router.Description.Networks)
	} else if n.linkState != nil {
		aliases, networks = slices.Clone(n.linkState.Aliases), slices.Clone(n.linkState.Networks)
	}
	aliases = slices.DeleteFunc(aliases, func(a netip.Addr) bool { return !inet.SameFamily(a, n.Addr) || a == n.Addr })
	networks = slices.DeleteFunc(networks, func(p netip.Prefix) bool { return !inet.SameFamily(p.Addr(), n.Addr) })
	slices.SortFunc(aliases, netip.Addr.Compare)
	slices.SortFunc(networks, netip.Prefix.Compare)
	return slices.Compact(aliases), slices.Compact(networks)
}
