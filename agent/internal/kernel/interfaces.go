// Package kernel reads and changes the network configuration of Linux.
package kernel

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Interface is a network interface at one moment.
type Interface struct {
	Index        int
	Name         string
	Kind         string // "veth", "device", ...
	MAC          [6]byte
	Ethernet     bool
	MTU          int
	Up           bool // and with a carrier
	Promiscuous  bool
	Enslaved     bool   // to a bridge, bond or VRF
	Shaper       string // the kind of a qdisc that limits its rate or sorts its packets, or ""
	IngressQdisc string // "ingress", "clsact" or ""
	Addresses    []Address
}

// Address is an address of an interface.
type Address struct {
	netip.Addr
	Subnet    netip.Prefix
	Broadcast netip.Addr // if one is set
	// Stable means fit to identify a router: global, confirmed, and not made for privacy.
	Stable bool
}

// defaultQdiscs are those that an interface has unasked. They do nothing while the link keeps up.
var defaultQdiscs = []string{"noqueue", "noop", "mq", "pfifo_fast", "pfifo", "fq_codel", "fq"}

// Interfaces returns all interfaces by name.
func Interfaces() (map[string]Interface, error) {
	links, err1 := consistent(netlink.LinkList)
	addrs, err2 := consistent(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	if err := errors.Join(err1, err2); err != nil {
		return nil, fmt.Errorf("list interfaces: %w", err)
	}
	qdiscs, _ := netlink.QdiscList(nil) // a kernel without traffic control shapes nothing
	all := map[string]Interface{}
	for _, link := range links {
		a := link.Attrs()
		i := Interface{
			Index: a.Index, Name: a.Name, Kind: link.Type(), MTU: a.MTU, Ethernet: a.EncapType == "ether",
			Up: a.RawFlags&(unix.IFF_UP|unix.IFF_LOWER_UP) == unix.IFF_UP|unix.IFF_LOWER_UP, Promiscuous: a.RawFlags&unix.IFF_PROMISC != 0,
		}
		i.Enslaved = a.MasterIndex != 0
		copy(i.MAC[:], a.HardwareAddr)
		for _, q := range qdiscs {
			switch {
			case q.Attrs().LinkIndex != a.Index:
			case q.Attrs().Parent == netlink.HANDLE_INGRESS:
				i.IngressQdisc = q.Type()
			case i.Shaper == "" && !slices.Contains(defaultQdiscs, q.Type()):
				i.Shaper = q.Type()
			}
		}
		for _, addr := range addrs {
			if addr.LinkIndex == a.Index {
				i.Addresses = append(i.Addresses, newAddress(addr))
			}
		}
		all[i.Name] = i
	}
	return all, nil
}

func newAddress(a netlink.Addr) Address {
	// For IPv4, the bit for temporary addresses marks secondary ones, which are as unfit.
	unfit := a.Flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED|unix.IFA_F_TEMPORARY) != 0
	bits, _ := a.Mask.Size()
	out := Address{Addr: toAddr(a.IP), Subnet: netip.PrefixFrom(toAddr(a.IP), bits).Masked()}
	out.Stable = !unfit && (out.IsGlobalUnicast() || out.Is4() && out.IsLinkLocalUnicast())
	if b := toAddr(a.Broadcast); !b.IsUnspecified() && b != out.Addr {
		out.Broadcast = b
	}
	return out
}

func toAddr(ip net.IP) netip.Addr {
	a, _ := netip.AddrFromSlice(ip)
	return a.Unmap()
}

// consistent repeats a dump that a change has interrupted.
func consistent[T any](dump func() ([]T, error)) (items []T, err error) {
	for range 5 {
		if items, err = dump(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return items, err
}

// An Undo takes a change back.
type Undo func() error

func nothingToUndo() error { return nil }

func unlessGone(err error) error {
	if errors.Is(err, unix.ENODEV) || errors.Is(err, unix.ENOENT) {
		return nil
	}
	return err
}

// ReceiveAll makes the interface promiscuous.
func (i Interface) ReceiveAll() (Undo, error) {
	if i.Promiscuous {
		return nothingToUndo, nil
	}
	link := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: i.Index}}
	return func() error { return unlessGone(netlink.SetPromiscOff(link)) }, netlink.SetPromiscOn(link)
}

// KeepTags stops the card from stripping VLAN tags, which would hide them from XDP.
func (i Interface) KeepTags() (Undo, error) {
	const feature = "rx-vlan-hw-parse"
	stripping := func(want *bool) (bool, error) {
		tool, err := ethtool.NewEthtool()
		if err != nil {
			return false, err
		}
		defer tool.Close()
		if want != nil {
			err = tool.Change(i.Name, map[string]bool{feature: *want})
		}
		features, readErr := tool.Features(i.Name)
		return features[feature], errors.Join(err, readErr)
	}
	if on, err := stripping(nil); !on {
		return nothingToUndo, err
	}
	if on, err := stripping(new(false)); on || err != nil {
		return nothingToUndo, errors.Join(errors.New("the card insists on stripping VLAN tags"), err)
	}
	return func() error {
		_, err := stripping(new(true))
		return unlessGone(err)
	}, nil
}
