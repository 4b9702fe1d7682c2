package kernel

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"
)

// A stream must not overflow its socket while the daemon does something else.
const socketBuffer = 1 << 20

// A CopySocket exchanges copies of multicast packets with other routers, from one address.
type CopySocket struct {
	file *os.File
	port uint16
}

// OpenCopySocket binds the address, even if that has gone for the moment.
func OpenCopySocket(local netip.AddrPort) (*CopySocket, error) {
	family, level, packetInfo := unix.AF_INET6, unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO
	if local.Addr().Is4() {
		family, level, packetInfo = unix.AF_INET, unix.IPPROTO_IP, unix.IP_PKTINFO
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	s := &CopySocket{os.NewFile(uintptr(fd), "copies"), local.Port()}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer) // the plain limit serves where this is denied
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer)
	err = errors.Join(
		unix.SetsockoptInt(fd, level, packetInfo, 1),
		unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_FREEBIND, 1),
		unix.Bind(fd, sockaddr(local.Addr(), s.port)),
	)
	if err != nil {
		return nil, errors.Join(&net.OpError{Op: "listen", Net: "udp", Addr: net.UDPAddrFromAddrPort(local), Err: err}, s.Close())
	}
	return s, nil
}

// Close also ends Receive.
func (s *CopySocket) Close() error { return s.file.Close() }

// Receive gives each datagram to take, with the interface that it came by.
func (s *CopySocket) Receive(take func(from netip.Addr, ifindex int, datagram []byte)) {
	receive(s.file, func(sender unix.Sockaddr, datagram []byte, info unix.SocketControlMessage) {
		if from, ok := sender.(*unix.SockaddrInet4); ok && len(info.Data) >= unix.SizeofInet4Pktinfo {
			take(netip.AddrFrom4(from.Addr), int(binary.NativeEndian.Uint32(info.Data)), datagram)
		} else if from, ok := sender.(*unix.SockaddrInet6); ok && len(info.Data) >= unix.SizeofInet6Pktinfo {
			take(netip.AddrFrom16(from.Addr), int(binary.NativeEndian.Uint32(info.Data[16:])), datagram)
		}
	})
}

// Send never waits.
func (s *CopySocket) Send(to netip.Addr, tos uint8, datagram []byte) error {
	level, option := unix.IPPROTO_IPV6, unix.IPV6_TCLASS
	if to.Is4() {
		level, option = unix.IPPROTO_IP, unix.IP_TOS
	}
	header := unix.Cmsghdr{Level: int32(level), Type: int32(option)}
	header.SetLen(unix.CmsgLen(4))
	control, _ := binary.Append(nil, binary.NativeEndian, header) // it has a fixed size
	return send(s.file, datagram, binary.NativeEndian.AppendUint32(control, uint32(tos)), sockaddr(to, s.port))
}
