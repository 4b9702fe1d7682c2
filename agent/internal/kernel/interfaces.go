// Package kernel reads and changes the network configuration of Linux.
package kernel

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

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
	Label     string     // of an IPv4 address: its device's name, or one such as eth0:1
	// Stable means that it can identify a router: global, confirmed, and not made for privacy.
	Stable bool
	// Tentative means that duplicate address detection is under way, or has failed. Nothing can be sent from it.
	Tentative bool
}

// defaultQdiscs are those that an interface has unasked. They do nothing while the link keeps up.
var defaultQdiscs = []string{"noqueue", "noop", "mq", "pfifo_fast", "pfifo", "fq_codel", "fq"}

// Interfaces returns all interfaces by name.
func Interfaces() (map[string]Interface, error) {
	const upWithCarrier = unix.IFF_UP | unix.IFF_LOWER_UP
	links, err1 := retryDump(netlink.LinkList)
	addrs, err2 := retryDump(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	if err := errors.Join(err1, err2); err != nil {
		return nil, fmt.Errorf("list interfaces: %w", err)
	}
	qdiscs, _ := netlink.QdiscList(nil) // a kernel without traffic control shapes nothing
	addresses := map[int][]Address{}
	for _, addr := range addrs {
		addresses[addr.LinkIndex] = append(addresses[addr.LinkIndex], newAddress(addr))
	}
	all := map[string]Interface{}
	for _, link := range links {
		a := link.Attrs()
		i := Interface{
			Index: a.Index, Name: a.Name, Kind: link.Type(), MTU: a.MTU, Ethernet: a.EncapType == "ether",
			Up: a.RawFlags&upWithCarrier == upWithCarrier, Promiscuous: a.RawFlags&unix.IFF_PROMISC != 0, Enslaved: a.MasterIndex != 0,
		}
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
		i.Addresses = addresses[a.Index]
		all[i.Name] = i
	}
	return all, nil
}

func newAddress(a netlink.Addr) Address {
	// For IPv4, the bit for temporary addresses marks secondary ones, which are not Stable either.
	unstable := a.Flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED|unix.IFA_F_TEMPORARY) != 0
	bits, _ := a.Mask.Size()
	out := Address{Addr: toAddr(a.IP), Subnet: netip.PrefixFrom(toAddr(a.IP), bits).Masked(), Label: a.Label}
	out.Tentative = a.Flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) != 0
	out.Stable = !unstable && (out.IsGlobalUnicast() || out.Is4() && out.IsLinkLocalUnicast())
	if b := toAddr(a.Broadcast); !b.IsUnspecified() && b != out.Addr {
		out.Broadcast = b
	}
	return out
}

// Family returns "ipv4" or "ipv6", as the settings and the status name them.
func Family(a netip.Addr) string {
	if a.Is4() {
		return "ipv4"
	}
	return "ipv6"
}

func toAddr(ip net.IP) netip.Addr {
	a, _ := netip.AddrFromSlice(ip)
	return a.Unmap()
}

// retryDump repeats a dump that a change has interrupted.
func retryDump[T any](dump func() (T, error)) (items T, err error) {
	for range 5 {
		items, err = dump()
		if !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return items, err
}

// UnlessGone returns nil for the error that an interface no longer exists.
func UnlessGone(err error) error {
	if errors.Is(err, unix.ENODEV) || errors.Is(err, unix.ENOENT) {
		return nil
	}
	return err
}
