package mesh

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshflow/internal/netns"
)

// A Host is a machine that runs no routing daemon: a router's client, or a server on the Internet.
type Host struct {
	*netns.Namespace
	IPv4, IPv6 netip.Addr
}

// Addresses returns the host's address in each family.
func (h *Host) Addresses() []netip.Addr { return []netip.Addr{h.IPv4, h.IPv6} }

// Announce returns the flags with which a client's router announces its networks.
func (h *Host) Announce() []string {
	return Each("--announce", []string{subnet(h.IPv4).Masked().String(), subnet(h.IPv6).Masked().String()})
}

// Self returns the node as a source or destination of traffic.
func (n *Node) Self() *Host { return &Host{n.Namespace, n.IPv4, n.IPv6} }

func subnet(a netip.Addr) netip.Prefix {
	return netip.PrefixFrom(a, map[bool]int{true: 24, false: 64}[a.Is4()])
}

func (m *Mesh) addNamespace() (*netns.Namespace, error) {
	ns, err := netns.New()
	if err != nil {
		return nil, err
	}
	m.hosts = append(m.hosts, ns)
	return ns, ns.Sysctl("ipv6/conf/default/accept_dad", "0", "ipv6/conf/default/router_solicitations", "0",
		"ipv4/conf/all/rp_filter", "0", "ipv4/conf/default/rp_filter", "0")
}

// firstAddresses returns the first address of the node's subnet in each family, within a block: 100 for clients, 200 for uplinks.
func (n *Node) firstAddresses(block byte) []netip.Addr {
	number := slices.Index(n.mesh.Nodes, n) + 1
	ipv4 := netip.AddrFrom4([4]byte{10, block + byte(number>>8), byte(number), 1})
	return []netip.Addr{ipv4, netip.MustParseAddr(fmt.Sprintf("2001:db8:%d:%d::1", block, number))}
}

// cable joins two ends. The upper gets the first addresses; the lower gets the next ones, and default routes.
func cable(upper, lower *netns.End, firsts []netip.Addr) error {
	if err := netns.Connect(upper, lower); err != nil {
		return err
	}
	var errs []error
	for _, a := range firsts {
		errs = append(errs, upper.AddAddresses(subnet(a)), lower.AddAddresses(subnet(a.Next())), addRoute(lower, netip.PrefixFrom(a, 0), a))
	}
	return errors.Join(errs...)
}

func addRoute(out *netns.End, to netip.Prefix, via netip.Addr) error {
	return out.In.Do(func() error {
		destination := &net.IPNet{IP: to.Masked().Addr().AsSlice(), Mask: net.CIDRMask(to.Bits(), via.BitLen())}
		return netlink.RouteReplace(&netlink.Route{LinkIndex: out.Index, Dst: destination, Gw: via.AsSlice(), Protocol: unix.RTPROT_STATIC})
	})
}

// ClientInterface is a router's end of the cable to its client.
const ClientInterface = "lan"

// AddClient puts a host behind the node.
func (n *Node) AddClient() (*Host, error) {
	ns, err := n.mesh.addNamespace()
	if err != nil {
		return nil, err
	}
	firsts := n.firstAddresses(100)
	err = cable(&netns.End{In: n.Namespace, Name: ClientInterface}, &netns.End{In: ns, Name: "eth0"}, firsts)
	return &Host{ns, firsts[0].Next(), firsts[1].Next()}, err
}

// AddInternet makes a server that gateways can have uplinks to.
func (m *Mesh) AddInternet() (*Host, error) {
	ns, err := m.addNamespace()
	if err != nil {
		return nil, err
	}
	h := &Host{ns, netip.MustParseAddr("198.51.100.1"), netip.MustParseAddr("2001:db8:ffff::1")}
	loopback := &netns.End{In: ns, Name: "lo", Index: netns.LoopbackIndex}
	return h, loopback.AddAddresses(hostPrefixes(h.Addresses())...)
}

// An Uplink joins a gateway to the Internet.
type Uplink struct {
	Outside       []netip.Addr // the gateway's addresses, which NAT gives to its connections
	provider, wan *netns.End
}

// AddUplink connects the node to the Internet, which has no route back into the mesh: replies need NAT.
func (n *Node) AddUplink(internet *Host, nat bool) (*Uplink, error) {
	firsts := n.firstAddresses(200)
	provider, wan := &netns.End{In: internet.Namespace, Name: "to-" + n.Name}, &netns.End{In: n.Namespace, Name: "wan"}
	u := &Uplink{[]netip.Addr{firsts[0].Next(), firsts[1].Next()}, provider, wan}
	if err := cable(u.provider, u.wan, firsts); err != nil || !nat {
		return u, err
	}
	_, err := n.Run("nft", "add table inet nat; add chain inet nat out { type nat hook postrouting priority 100; };",
		"add rule inet nat out oifname wan masquerade")
	return u, err
}

// Shape limits both directions to a rate, with a queue of 100 ms.
func (u *Uplink) Shape(kbps float64) error {
	const burst = 3 * 1514
	rate := uint64(kbps * 1000 / 8)
	shape := func(end *netns.End) error {
		return end.In.Do(func() error {
			return netlink.QdiscReplace(&netlink.Tbf{
				QdiscAttrs: netlink.QdiscAttrs{LinkIndex: end.Index, Handle: netlink.MakeHandle(1, 0), Parent: netlink.HANDLE_ROOT},
				Rate:       rate, Limit: uint32(rate/10) + burst, Buffer: netlink.Xmittime(rate, burst),
			})
		})
	}
	return cmp.Or(shape(u.provider), shape(u.wan))
}

// Bytes returns what the uplink has carried, in both directions.
func (u *Uplink) Bytes() (uint64, error) {
	counts, err := statistics(u.wan)
	return counts.RxBytes + counts.TxBytes, err
}

func statistics(end *netns.End) (netlink.LinkStatistics, error) {
	link, err := netns.Get(end.In, func() (netlink.Link, error) { return netlink.LinkByIndex(end.Index) })
	if err != nil {
		return netlink.LinkStatistics{}, err
	}
	return *link.Attrs().Statistics, nil
}
