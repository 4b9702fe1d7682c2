package kernel

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// This file is for taking over from olsrd: it overhears what that sends and receives, and finds its routes and rules.

// A Datagram is a UDP packet that a Tap has overheard.
type Datagram struct {
	Ifindex  int
	Outgoing bool
	Source   netip.Addr
	Data     []byte
}

// A Tap overhears the datagrams for one UDP port on all interfaces, in both directions.
type Tap struct{ file *os.File }

// OpenTap leaves the port to the program that has it.
func OpenTap(port uint16) (*Tap, error) {
	const anyInterface, versionShift, largest = 0, 4, 1 << 16
	socket, err := openPacketSocket(anyInterface, unix.ETH_P_ALL,
		bpf.LoadAbsolute{Off: 0, Size: 1},
		bpf.ALUOpConstant{Op: bpf.ALUOpShiftRight, Val: versionShift},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: 6, SkipTrue: 2},
		bpf.LoadAbsolute{Off: udpPortAt, Size: 2},
		bpf.Jump{Skip: 1},
		bpf.LoadAbsolute{Off: ipv6HeaderSize + 2, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(port), SkipTrue: 1},
		bpf.RetConstant{Val: largest},
		bpf.RetConstant{Val: 0},
	)
	if err != nil {
		return nil, err
	}
	return &Tap{socket.file}, nil
}

const ipv4HeaderSize, ipv6HeaderSize = 20, 40

// Receive passes each datagram to take, until the tap closes.
func (t *Tap) Receive(take func(Datagram)) {
	raw, err := t.file.SyscallConn()
	if err != nil {
		return
	}
	buf := make([]byte, 1<<16)
	var size int
	var from unix.Sockaddr
	read := func(fd uintptr) (done bool) {
		size, from, err = unix.Recvfrom(int(fd), buf, 0)
		return !errors.Is(err, unix.EAGAIN)
	}
	for raw.Read(read) == nil {
		link, isPacket := from.(*unix.SockaddrLinklayer)
		if err != nil || !isPacket {
			continue
		}
		if source, data := parseUDP(buf[:size]); data != nil {
			take(Datagram{link.Ifindex, link.Pkttype == unix.PACKET_OUTGOING, source, slices.Clone(data)})
		}
	}
}

// parseUDP returns nil for anything but a whole datagram without IP options.
func parseUDP(packet []byte) (source netip.Addr, data []byte) {
	const udpHeaderSize, lengthAt = 8, 4
	var udp []byte
	switch {
	case len(packet) < ipv4HeaderSize+udpHeaderSize:
	case packet[0] == 0x45 && packet[ipv4ProtocolAt] == unix.IPPROTO_UDP:
		source, udp = toAddr(packet[ipv4SourceAt:][:4]), packet[ipv4HeaderSize:]
	case packet[0]>>4 == 6 && packet[6] == unix.IPPROTO_UDP && len(packet) >= ipv6HeaderSize+udpHeaderSize:
		source, udp = toAddr(packet[8:24]), packet[ipv6HeaderSize:]
	}
	if udp == nil {
		return source, nil
	}
	length := int(udp[lengthAt])<<8 | int(udp[lengthAt+1])
	if length < udpHeaderSize || length > len(udp) {
		return source, nil
	}
	return source, udp[udpHeaderSize:length]
}

// Close also ends Receive.
func (t *Tap) Close() error { return t.file.Close() }

// An OlsrdRoute is one that olsrd has installed.
type OlsrdRoute struct {
	Prefix  netip.Prefix
	NextHop netip.Addr
	route   netlink.Route
}

// OlsrdRoutes lists those in the tables of a layout that lead by some interfaces. By default olsrd's routes have the
// protocol number of `ip route add`. Unlike an operator's, they are onlink and have a small metric.
func OlsrdRoutes(layout Layout, interfaces map[int]bool) (found []OlsrdRoute, err error) {
	const longestPath = 260
	routes, err := retryDump(func() ([]netlink.Route, error) {
		return netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{}, netlink.RT_FILTER_TABLE)
	})
	if err != nil {
		return nil, fmt.Errorf("list routes: %w", err)
	}
	for i, r := range routes {
		// In IPv6, olsrd's route to a neighbour has no gateway. It is given the form that it has in IPv4.
		if r.Gw == nil && r.Dst != nil && r.Priority <= longestPath && slices.Equal(r.Dst.Mask, net.CIDRMask(128, 128)) {
			routes[i].Gw, routes[i].Flags = r.Dst.IP, unix.RTNH_F_ONLINK
		}
	}
	protocols := []int{unix.RTPROT_BOOT, unix.RTPROT_STATIC, layout.Place.Protocol}
	routes = slices.DeleteFunc(routes, func(r netlink.Route) bool {
		inTables := r.Table == layout.Place.Table || r.Table == layout.Defaults.Table
		isOnlink := r.Flags&unix.RTNH_F_ONLINK != 0
		return r.Dst == nil || !inTables || !isOnlink || !interfaces[r.LinkIndex] || !slices.Contains(protocols, int(r.Protocol))
	})
	// Only olsrd routes a neighbour's address by way of itself. That shows its protocol number and a metric of any size.
	isToNeighbor := func(r netlink.Route) bool { return r.Gw.Equal(r.Dst.IP) }
	samples := slices.DeleteFunc(slices.Clone(routes), func(r netlink.Route) bool { return !isToNeighbor(r) })
	for _, r := range routes {
		isAlike := func(sample netlink.Route) bool {
			return r.Protocol == sample.Protocol && (r.Priority == sample.Priority || r.Priority > 0 && r.Priority <= longestPath)
		}
		if slices.ContainsFunc(samples, isAlike) {
			bits, _ := r.Dst.Mask.Size()
			found = append(found, OlsrdRoute{netip.PrefixFrom(toAddr(r.Dst.IP), bits), toAddr(r.Gw), r})
		}
	}
	return found, nil
}

// Inherit turns routes of olsrd's into those of an earlier meshflow. The copy comes first, so that no packet finds neither.
func (l Layout) Inherit(routes []OlsrdRoute) (err error) {
	handle := &netlink.Handle{}
	// Neighbours go first: the kernel checks IPv6 gateways against the routes to them.
	for _, direct := range []bool{true, false} {
		for _, r := range routes {
			if isDirect(r.Prefix, Peer{Addr: r.NextHop}) == direct {
				err = errors.Join(err, l.inherit(handle, r, direct))
			}
		}
	}
	return err
}

func (l Layout) inherit(handle *netlink.Handle, r OlsrdRoute, direct bool) error {
	ours := r.route
	ours.Protocol, ours.Priority, ours.Flags = netlink.RouteProtocol(l.Place.Protocol), l.Metric, unix.RTNH_F_ONLINK
	if direct {
		ours.Gw, ours.Flags, ours.Scope = nil, 0, netlink.SCOPE_LINK
	}
	if err := handle.RouteReplace(&ours); err != nil {
		return fmt.Errorf("copy the route to %v: %w", r.Prefix, err)
	}
	if r.route.Priority == ours.Priority {
		return nil
	}
	if direct && r.Prefix.Addr().Is6() {
		r.route.Gw, r.route.Flags = nil, 0
	}
	r.route.Flags, r.route.Scope = 0, netlink.SCOPE_NOWHERE // any
	return unlessNoSuchRoute(handle.RouteDel(&r.route))
}

// RemoveOlsrdRules removes the rules that are like one of a layout's own, except that they bear no protocol number.
func (l Layout) RemoveOlsrdRules() error {
	places := []Place{l.Place, l.Defaults}
	handle := &netlink.Handle{}
	ours, err := listRules(handle, places)
	var unmarked []Place
	for _, place := range places {
		unmarked = append(unmarked, Place{Table: place.Table})
	}
	others, othersErr := listRules(handle, unmarked)
	for rule := range others {
		twin := rule
		twin.Protocol = l.Place.Protocol
		if ours[twin] { // the kernel removes the first that matches, which is the older
			err = errors.Join(err, removeRule(handle, rule))
		}
	}
	return errors.Join(err, othersErr)
}
