package netns

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// An End is one side of a veth pair or of a Tunnel.
type End struct {
	In    *Namespace
	Name  string
	MAC   net.HardwareAddr // random if nil
	MTU   int              // 1500 if zero
	Index int              // set by Connect
}

// Connect joins two ends and brings them up.
func Connect(a, b *End) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.HardwareAddr, attrs.MTU = a.Name, a.MAC, a.MTU
	attrs.NumTxQueues, attrs.NumRxQueues = 1, 1
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerHardwareAddr, veth.PeerMTU = b.Name, b.MAC, uint32(b.MTU)
	veth.PeerNamespace = b.In.FD()
	if err := a.In.Do(func() error { return netlink.LinkAdd(veth) }); err != nil {
		return fmt.Errorf("make veth %s: %w", a.Name, err)
	}
	return errors.Join(a.In.Do(a.up), b.In.Do(b.up))
}

func device(index int) *netlink.Device {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}

func (e *End) up() error {
	link, err := netlink.LinkByName(e.Name)
	if err != nil {
		return err
	}
	e.Index, e.MAC = link.Attrs().Index, link.Attrs().HardwareAddr
	return netlink.LinkSetUp(link)
}

// PrepareForXDP prepares the end for a peer that runs XDP. It then sends frames with their checksums and
// VLAN tags in place, as on a wire, and has the receive ring that redirected frames need.
func (e *End) PrepareForXDP() error {
	return e.Offloads(map[string]bool{
		"rx-gro": true, "tx-checksum-ip-generic": false, "tx-checksum-sctp": false,
		"tx-vlan-hw-insert": false, "tx-vlan-stag-hw-insert": false,
	})
}

// Offloads switches features as ethtool -K does.
func (e *End) Offloads(features map[string]bool) error {
	return e.In.Do(func() error {
		tool, err := ethtool.NewEthtool()
		if err != nil {
			return err
		}
		defer tool.Close()
		return tool.Change(e.Name, features)
	})
}

// AddAddresses gives the end addresses that are usable at once.
func (e *End) AddAddresses(prefixes ...netip.Prefix) error {
	return e.In.Do(func() (err error) {
		for _, p := range prefixes {
			address := &netlink.Addr{IPNet: &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}}
			if p.Addr().Is6() {
				address.Flags = unix.IFA_F_NODAD
			}
			err = errors.Join(err, netlink.AddrAdd(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: e.Index, Name: e.Name}}, address))
		}
		return err
	})
}
