package mesh

import (
	"errors"
	"net/netip"

	"meshflow/internal/netns"
)

// BackhaulInterface is the name of a node's end of a VPN link.
const BackhaulInterface = "tun0"

// AddBackhaul joins two nodes by a VPN link: tun devices with /32 and /128 addresses. A node can have one.
func (m *Mesh) AddBackhaul(a, b *Node, mtu int) error {
	const addressKind = 150
	endA := &netns.End{In: a.Namespace, Name: BackhaulInterface, MTU: mtu}
	endB := &netns.End{In: b.Namespace, Name: BackhaulInterface, MTU: mtu}
	tunnel, err := netns.ConnectTun(endA, endB)
	if err != nil {
		return err
	}
	m.backhauls = append(m.backhauls, tunnel)
	return errors.Join(
		endA.AddAddresses(hostPrefixes(a.networks(addressKind))...),
		endB.AddAddresses(hostPrefixes(b.networks(addressKind))...),
	)
}

func hostPrefixes(addresses []netip.Addr) (prefixes []netip.Prefix) {
	for _, a := range addresses {
		prefixes = append(prefixes, netip.PrefixFrom(a, a.BitLen()))
	}
	return prefixes
}
