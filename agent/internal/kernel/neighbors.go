package kernel

import (
	"net/netip"

	"github.com/vishvananda/netlink"
)

// A Peer is an address on the link of one interface.
type Peer struct {
	Ifindex int
	Addr    netip.Addr
}

// A Neighbor is what ARP or neighbour discovery knows of a Peer.
type Neighbor struct {
	MAC   [6]byte
	Stale bool
}

// Neighbors returns the peers whose link-layer address is known.
func Neighbors() (map[Peer]Neighbor, error) {
	entries, err := retryDump(func() ([]netlink.Neigh, error) { return netlink.NeighList(0, netlink.FAMILY_ALL) })
	known := map[Peer]Neighbor{}
	for _, e := range entries {
		if len(e.HardwareAddr) == 6 && e.State&(netlink.NUD_INCOMPLETE|netlink.NUD_FAILED) == 0 {
			known[Peer{e.LinkIndex, toAddr(e.IP)}] = Neighbor{[6]byte(e.HardwareAddr), e.State == netlink.NUD_STALE}
		}
	}
	return known, err
}

// Resolve has the kernel find or confirm p's link-layer address, as a packet for p would.
func (p Peer) Resolve() error {
	return netlink.NeighSet(&netlink.Neigh{LinkIndex: p.Ifindex, IP: p.Addr.AsSlice(), Flags: netlink.NTF_USE})
}
