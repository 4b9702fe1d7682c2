package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"slices"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

const (
	virtioHeaderSize   = 10 // struct virtio_net_hdr, which PACKET_VNET_HDR puts before each frame
	ethernetHeaderSize = 14
	// largestIPPacket is an IPv6 header and the most that its length field can say. No UDP super-packet is larger.
	largestIPPacket = 40 + math.MaxUint16
)

// A GroupSocket hears all IP multicast on one interface, and sends some. It works
// below IP, so it needs no multicast routing in the kernel, and joins no group.
type GroupSocket struct {
	// Only a raw socket can learn a super-packet's segment size, and only a datagram socket has the kernel write Ethernet headers.
	receiver, sender *os.File
	Ifindex          int
}

// A GroupPacket is an IP packet with the work that the kernel has left to a network card.
type GroupPacket struct {
	Data []byte
	// ChecksumStart is where in Data an unfinished checksum begins, or 0. The result belongs ChecksumOffset bytes further on.
	ChecksumStart, ChecksumOffset int
	// SegmentSize is the payload of each datagram in a UDP super-packet, or 0.
	SegmentSize int
}

// Why a super-packet is lost.
var (
	errUndescribed = errors.New("the kernel does not tell its segment size, which for UDP needs Linux 6.2")
	errNotUDP      = errors.New("its segments are not UDP datagrams")
	errTruncated   = errors.New("it is larger than an IP packet can be")
)

// OpenGroupSocket opens one on an Ethernet interface.
func OpenGroupSocket(ifindex int) (*GroupSocket, error) {
	const flags = unix.SOCK_CLOEXEC | unix.SOCK_NONBLOCK
	sender, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|flags, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	receiver, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|flags, 0)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open a packet socket: %w", err), unix.Close(sender))
	}
	s := &GroupSocket{os.NewFile(uintptr(receiver), "groups in"), os.NewFile(uintptr(sender), "groups out"), ifindex}
	if err := listenToGroups(receiver, ifindex); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func listenToGroups(fd, ifindex int) error {
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer) // the plain limit serves where this is denied
	allGroups := &unix.PacketMreq{Ifindex: int32(ifindex), Type: unix.PACKET_MR_ALLMULTI}
	return errors.Join(
		attachFilter(fd,
			bpf.LoadExtension{Num: bpf.ExtType},
			bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.PACKET_MULTICAST, SkipTrue: 6},
			bpf.LoadExtension{Num: bpf.ExtVLANTagPresent},
			bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: 0, SkipTrue: 4},
			bpf.LoadExtension{Num: bpf.ExtProto},
			bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.ETH_P_IP, SkipTrue: 1},
			bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.ETH_P_IPV6, SkipTrue: 1},
			bpf.RetConstant{Val: math.MaxInt32},
			bpf.RetConstant{Val: 0},
		),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, allGroups),
		unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: ifindex, Protocol: networkOrder(unix.ETH_P_ALL)}),
	)
}

// Close also ends Receive.
func (s *GroupSocket) Close() error { return errors.Join(s.receiver.Close(), s.sender.Close()) }

// Receive gives each packet to take, and tells lost of each super-packet that cannot be read.
func (s *GroupSocket) Receive(take func(GroupPacket), lost func(why error)) {
	raw, err := s.receiver.SyscallConn()
	if err != nil {
		return
	}
	buffer := make([]byte, virtioHeaderSize+ethernetHeaderSize+largestIPPacket)
	var size int
	read := func(fd uintptr) (done bool) {
		size, _, err = unix.Recvfrom(int(fd), buffer, unix.MSG_TRUNC)
		return !errors.Is(err, unix.EAGAIN)
	}
	for raw.Read(read) == nil {
		switch {
		case errors.Is(err, unix.EINVAL): // packet_recvmsg drops what virtio_net_hdr_from_skb has no type for
			lost(errUndescribed)
		case err != nil || size < virtioHeaderSize+ethernetHeaderSize: // the interface has gone down
		case size > len(buffer):
			lost(errTruncated)
		default:
			packet, err := decodeGroupPacket(buffer[:size])
			if err != nil {
				lost(err)
				continue
			}
			take(packet)
		}
	}
}

// decodeGroupPacket copies the data. A packet socket writes the virtio header in the machine's byte order.
func decodeGroupPacket(message []byte) (GroupPacket, error) {
	flags, gsoType := message[0], message[1]
	field := func(at int) int { return int(binary.NativeEndian.Uint16(message[at:])) }
	p := GroupPacket{Data: slices.Clone(message[virtioHeaderSize+ethernetHeaderSize:])}
	if flags&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM != 0 {
		p.ChecksumStart, p.ChecksumOffset = field(6)-ethernetHeaderSize, field(8)
	}
	switch gsoType {
	case unix.VIRTIO_NET_HDR_GSO_NONE:
	case unix.VIRTIO_NET_HDR_GSO_UDP_L4:
		p.SegmentSize = field(4)
	default:
		return p, errNotUDP
	}
	return p, nil
}

// Send never waits.
func (s *GroupSocket) Send(group netip.Addr, packet []byte) error {
	a := group.As16()
	to := &unix.SockaddrLinklayer{Ifindex: s.Ifindex, Halen: 6}
	if group.Is4() {
		to.Protocol, to.Addr = networkOrder(unix.ETH_P_IP), [8]byte{0x01, 0x00, 0x5e, a[13] & 0x7f, a[14], a[15]}
	} else {
		to.Protocol, to.Addr = networkOrder(unix.ETH_P_IPV6), [8]byte{0x33, 0x33, a[12], a[13], a[14], a[15]}
	}
	return send(s.sender, packet, nil, to)
}
