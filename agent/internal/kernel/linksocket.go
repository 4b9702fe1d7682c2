package kernel

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A LinkSocket exchanges datagrams with every neighbour on one interface, in one address family.
type LinkSocket struct {
	*net.UDPConn
	to     netip.AddrPort
	source []byte // the control message that fixes the sender's address
}

// Network control, as olsrd marks its packets.
const trafficClass = 0xc0

// controlPriority is TC_PRIO_CONTROL. The kernel's priority queues go by that, not by the traffic class.
const controlPriority = 7

// OpenLinkSocket sends to a broadcast address or an IPv6 group, and listens on the same port.
func OpenLinkSocket(ifindex int, from netip.Addr, to netip.AddrPort) (*LinkSocket, error) {
	network := "udp4"
	if from.Is6() {
		network = "udp6"
	}
	setUp := func(fd int) error {
		// A burst of floods must not overflow the socket; the plain limit serves where this is denied.
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 512<<10)
		bound := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, ifindex)
		// IP_TOS changes the priority too, so this comes last. Where it is denied, the packets only wait longer.
		defer func() { _ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, controlPriority) }()
		if from.Is4() {
			return errors.Join(bound,
				unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_PKTINFO, 1),
				unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_TOS, trafficClass),
			)
		}
		group := &unix.IPv6Mreq{Multiaddr: to.Addr().As16(), Interface: uint32(ifindex)}
		return errors.Join(bound,
			unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1),
			unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_TCLASS, trafficClass),
			unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_LOOP, 0),
			unix.SetsockoptIPv6Mreq(fd, unix.IPPROTO_IPV6, unix.IPV6_JOIN_GROUP, group),
		)
	}
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		closed := raw.Control(func(fd uintptr) { err = setUp(int(fd)) })
		return errors.Join(closed, err)
	}}
	conn, err := config.ListenPacket(context.Background(), network, fmt.Sprint(":", to.Port()))
	if err != nil {
		return nil, err
	}
	return newLinkSocket(conn.(*net.UDPConn), ifindex, from, to), nil
}

func newLinkSocket(conn *net.UDPConn, ifindex int, from netip.Addr, to netip.AddrPort) *LinkSocket {
	s := &LinkSocket{UDPConn: conn, to: to}
	if from.Is4() {
		s.source = unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(ifindex), Spec_dst: from.As4()})
	} else {
		s.source = unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: uint32(ifindex), Addr: from.As16()})
	}
	return s
}

// Share returns a sender for a further address of the interface. It uses the same socket, since only one can have the port.
func (s *LinkSocket) Share(ifindex int, from netip.Addr, to netip.AddrPort) *LinkSocket {
	return newLinkSocket(s.UDPConn, ifindex, from, to)
}

// Receive passes each datagram to take, until the socket closes. It bypasses
// the runtime's handling of system calls, which would wake a further thread for each.
func (s *LinkSocket) Receive(buf []byte, take func(from netip.AddrPort, to netip.Addr, data []byte)) {
	raw, err := s.SyscallConn()
	if err != nil {
		return
	}
	var sender unix.RawSockaddrInet6
	var control struct { // the one message that was asked for
		unix.Cmsghdr
		unix.Inet6Pktinfo
	}
	data := unix.Iovec{Base: &buf[0]}
	data.SetLen(len(buf))
	message := unix.Msghdr{Name: (*byte)(unsafe.Pointer(&sender)), Iov: &data, Iovlen: 1, Control: (*byte)(unsafe.Pointer(&control))}
	var n uintptr
	var errno syscall.Errno
	read := func(fd uintptr) (done bool) {
		message.Namelen = unix.SizeofSockaddrInet6
		message.SetControllen(int(unsafe.Sizeof(control)))
		n, _, errno = unix.RawSyscall(unix.SYS_RECVMSG, fd, uintptr(unsafe.Pointer(&message)), 0)
		return errno != unix.EAGAIN
	}
	for raw.Read(read) == nil {
		port := networkOrder(sender.Port) // it is at the same place in both families
		switch {
		case errno != 0: // an ICMP error for an earlier datagram
		case sender.Family == unix.AF_INET:
			from := (*unix.RawSockaddrInet4)(unsafe.Pointer(&sender)).Addr
			to := (*unix.Inet4Pktinfo)(unsafe.Pointer(&control.Inet6Pktinfo)).Addr
			take(netip.AddrPortFrom(netip.AddrFrom4(from), port), netip.AddrFrom4(to), buf[:n])
		default:
			take(netip.AddrPortFrom(netip.AddrFrom16(sender.Addr).Unmap(), port), netip.AddrFrom16(control.Addr), buf[:n])
		}
	}
}

// Send sends a datagram to one neighbour, or with the zero address to all.
// It fails rather than waits: a stuck interface must not hold up the others.
func (s *LinkSocket) Send(to netip.Addr, data []byte) error {
	return send(s, data, s.source, sockaddr(cmp.Or(to, s.to.Addr()), s.to.Port()))
}
