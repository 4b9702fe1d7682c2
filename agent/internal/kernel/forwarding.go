package kernel

import (
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// This file reads what, besides the firewall, makes the kernel do more to a packet than route it.

// ReversePath reads the setting rp_filter. Netlink answers at a fraction of the cost of /proc. Its zero value is ready.
type ReversePath struct{ socket *Subsystem }

// Filtered reports whether the kernel drops IPv4 packets from sources that it would not route to.
func (s *ReversePath) Filtered(ifindex int) bool {
	const allInterfaces = -1
	filters, forwards := s.read(ifindex)
	if forwards && !filters {
		filters, _ = s.read(allInterfaces)
	}
	return forwards && filters
}

// read returns false for an interface without IPv4.
func (s *ReversePath) read(ifindex int) (filters, forwards bool) {
	if s.socket == nil {
		s.socket = NewSubsystem(unix.NETLINK_ROUTE, "")
	}
	const headerSize, index, forwarding, rpFilter = 4, 1, 2, 3 // struct netconfmsg, and NETCONFA_*
	request := nl.NewNetlinkRequest(unix.RTM_GETNETCONF, 0)
	request.AddData(&nl.RtGenMsg{RtGenmsg: unix.RtGenmsg{Family: unix.AF_INET}})
	request.AddData(nl.NewRtAttr(index, nl.Uint32Attr(uint32(ifindex))))
	_ = s.socket.Ask(request, func(message []byte) {
		filters = number(attribute(message, headerSize, rpFilter)) != 0
		forwards = number(attribute(message, headerSize, forwarding)) != 0
	})
	return filters, forwards
}

// Close frees the socket.
func (s *ReversePath) Close() { s.socket.Close() }

// IPsec reads the security policy database. Its zero value is ready.
type IPsec struct{ socket *Subsystem }

// Policies counts those that could apply to forwarded packets.
func (s *IPsec) Policies() (count int, err error) {
	if s.socket == nil {
		s.socket = NewSubsystem(unix.NETLINK_XFRM, "xfrm_user")
	}
	const flagsSize, attributeCounts = 4, 1 // XFRMA_SPD_INFO, which begins with the counts for in, out and fwd
	request := nl.NewNetlinkRequest(nl.XFRM_MSG_GETSPDINFO, 0)
	request.AddRawData(make([]byte, flagsSize))
	err = s.socket.Probe(request, func(message []byte) {
		if counts := attribute(message, flagsSize, attributeCounts); len(counts) >= 12 {
			count = number(counts[4:8]) + number(counts[8:12])
		}
	})
	return count, err
}

// Close frees the socket.
func (s *IPsec) Close() { s.socket.Close() }

// TranslatedBetween counts the open connections that NAT translates, and whose two ends lie behind the given interfaces.
// A kernel that does not list its connections over netlink seems to have none.
func TranslatedBetween(interfaces map[int]bool) (count int) {
	isBehind := routedBy(interfaces)
	connections, _ := netlink.ConntrackTableList(netlink.ConntrackTable, unix.AF_UNSPEC)
	for _, c := range connections {
		if isTranslated(c) && isOpen(c) && isBehind(c.Forward.SrcIP) && isBehind(c.Reverse.SrcIP) {
			count++
		}
	}
	return count
}

// TranslatedFrom counts, for each family, the open connections that NAT translates, and that began behind the given interfaces.
func TranslatedFrom(interfaces map[int]bool) (map[string]int, error) {
	isBehind := routedBy(interfaces)
	connections, err := retryDump(func() ([]*netlink.ConntrackFlow, error) {
		return netlink.ConntrackTableList(netlink.ConntrackTable, unix.AF_UNSPEC)
	})
	counts := map[string]int{}
	for _, c := range connections {
		if isTranslated(c) && isOpen(c) && isBehind(c.Forward.SrcIP) {
			counts[Family(toAddr(c.Forward.SrcIP))]++
		}
	}
	return counts, err
}

// routedBy returns a test for addresses, which asks the kernel once for each.
func routedBy(interfaces map[int]bool) func(net.IP) bool {
	behind := map[netip.Addr]bool{}
	return func(ip net.IP) bool {
		known, asked := behind[toAddr(ip)]
		if !asked {
			routes, _ := netlink.RouteGet(ip) // without a route it is behind none
			known = len(routes) > 0 && interfaces[routes[0].LinkIndex]
			behind[toAddr(ip)] = known
		}
		return known
	}
}

func isTranslated(c *netlink.ConntrackFlow) bool {
	there, back := c.Forward, c.Reverse
	sameAddresses := there.SrcIP.Equal(back.DstIP) && there.DstIP.Equal(back.SrcIP)
	return !sameAddresses || there.SrcPort != back.DstPort || there.DstPort != back.SrcPort
}

// isOpen leaves out pings, which do not mind a change of address.
func isOpen(c *netlink.ConntrackFlow) bool {
	if tcp, ok := c.ProtoInfo.(*netlink.ProtoInfoTCP); ok {
		return tcp.State != nl.TCP_CONNTRACK_TIME_WAIT && tcp.State != nl.TCP_CONNTRACK_CLOSE
	}
	return c.Forward.Protocol != unix.IPPROTO_ICMP && c.Forward.Protocol != unix.IPPROTO_ICMPV6
}
