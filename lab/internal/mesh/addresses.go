package mesh

import (
	"errors"
	"net/netip"

	"meshflow/internal/netns"
)

// UseHostAddresses makes the node's mesh addresses /32 and /128, so that no neighbour is in its subnet.
func (n *Node) UseHostAddresses() error {
	if _, err := n.Run("ip", "address", "flush", "dev", Interface, "scope", "global"); err != nil {
		return err
	}
	return n.end.AddAddresses(hostPrefixes(n.Addresses())...)
}

// AddClientOnMeshInterface puts a host in a second, private subnet of the node's mesh interface. Only the node is in its range.
func (n *Node) AddClientOnMeshInterface() (*Host, error) {
	ns, err := n.mesh.addNamespace()
	if err != nil {
		return nil, err
	}
	mac := n.Station.MAC
	end := &netns.End{In: ns, Name: "eth0", MAC: []byte{2, 0, 192, 168, mac[4], mac[5]}}
	station, err := n.mesh.Medium.Add(end, n.mesh.hook)
	if err != nil {
		return nil, err
	}
	errs := []error{n.mesh.Medium.AddLink(n.Station, station, 1), n.mesh.Medium.AddLink(station, n.Station, 1)}
	router4, router6 := netip.MustParseAddr("192.168.7.1"), netip.MustParseAddr("fd00:7::1")
	for _, router := range []netip.Addr{router4, router6} {
		errs = append(errs,
			n.end.AddAddresses(subnet(router)),
			end.AddAddresses(subnet(router.Next())),
			addRoute(end, netip.PrefixFrom(router, 0), router),
		)
	}
	return &Host{ns, router4.Next(), router6.Next()}, errors.Join(errs...)
}

// Subnets returns a client's subnet in each family.
func (h *Host) Subnets() []netip.Prefix {
	return []netip.Prefix{subnet(h.IPv4).Masked(), subnet(h.IPv6).Masked()}
}

// RouteVia gives the node static routes to a client's subnets, through a neighbour.
func (n *Node) RouteVia(neighbor *Node, client *Host) error {
	for family, network := range client.Subnets() {
		via := neighbor.Addresses()[family]
		if _, err := n.Run("ip", "route", "add", network.String(), "via", via.String(), "dev", Interface, "onlink"); err != nil {
			return err
		}
	}
	return nil
}

// ForgetPathMTUs flushes the path MTUs that the host has learnt from ICMP errors.
func (h *Host) ForgetPathMTUs() error {
	_, err4 := h.Run("ip", "-4", "route", "flush", "cache")
	_, err6 := h.Run("ip", "-6", "route", "flush", "cache")
	return errors.Join(err4, err6)
}

// BackhaulInterface is the name of a node's end of a VPN link.
const BackhaulInterface = "tun0"

// AddBackhaul joins two nodes by a VPN link: tun devices with /32 and /128 addresses. A node can have one.
func (m *Mesh) AddBackhaul(a, b *Node, mtu int) error {
	const block = 150
	endA := &netns.End{In: a.Namespace, Name: BackhaulInterface, MTU: mtu}
	endB := &netns.End{In: b.Namespace, Name: BackhaulInterface, MTU: mtu}
	tunnel, err := netns.ConnectTun(endA, endB)
	if err != nil {
		return err
	}
	m.backhauls = append(m.backhauls, tunnel)
	return errors.Join(
		endA.AddAddresses(hostPrefixes(a.firstAddresses(block))...),
		endB.AddAddresses(hostPrefixes(b.firstAddresses(block))...),
	)
}

func hostPrefixes(addresses []netip.Addr) (prefixes []netip.Prefix) {
	for _, a := range addresses {
		prefixes = append(prefixes, netip.PrefixFrom(a, a.BitLen()))
	}
	return prefixes
}
