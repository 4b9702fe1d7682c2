package kernel

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"slices"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// MaxMartianSources keeps the jumps of the socket filter within one byte.
const MaxMartianSources = 250

// A MartianSocket receives the IPv4 datagrams for one UDP port that arrive from this
// machine's own addresses. The kernel drops these, yet they are all that shows
// of a neighbour that uses the same address.
type MartianSocket struct {
	packets *EchoSocket
	port    uint16
	sources []netip.Addr
}

// OpenMartianSocket opens a socket for one interface. It receives nothing before SetSources.
func OpenMartianSocket(ifindex int, port uint16) (*MartianSocket, error) {
	packets, err := openPacketSocket(ifindex, unix.ETH_P_IP, bpf.RetConstant{Val: 0})
	if err != nil {
		return nil, err
	}
	return &MartianSocket{packets: packets, port: port}, nil
}

// Offsets in an IPv4 packet without options.
const (
	ipv4ProtocolAt    = 9
	ipv4SourceAt      = 12
	ipv4DestinationAt = 16
	udpSourcePortAt   = 20
	udpPortAt         = 22
	udpLengthAt       = 24
	udpPayloadAt      = 28
	largestOLSRPacket = 1500
)

// SetSources replaces the IPv4 addresses to listen for. Only the first MaxMartianSources count.
func (s *MartianSocket) SetSources(sources []netip.Addr) error {
	sources = sources[:min(len(sources), MaxMartianSources)]
	if slices.Equal(sources, s.sources) {
		return nil
	}
	s.sources = slices.Clone(sources)
	count := uint8(len(sources))
	filter := []bpf.Instruction{
		bpf.LoadAbsolute{Off: udpPortAt, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(s.port), SkipTrue: 3 + count},
		bpf.LoadAbsolute{Off: ipv4ProtocolAt, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.IPPROTO_UDP, SkipTrue: 1 + count},
		bpf.LoadAbsolute{Off: ipv4SourceAt, Size: 4},
	}
	for i, source := range sources {
		address := binary.BigEndian.Uint32(source.AsSlice())
		filter = append(filter, bpf.JumpIf{Cond: bpf.JumpEqual, Val: address, SkipTrue: count - uint8(i)})
	}
	filter = append(filter, bpf.RetConstant{Val: 0}, bpf.RetConstant{Val: largestOLSRPacket})
	return withFD(s.packets.file, func(fd int) error { return attachFilter(fd, filter...) })
}

// Receive passes each datagram to take, until the socket closes.
func (s *MartianSocket) Receive(take func(from netip.AddrPort, to netip.Addr, data []byte)) {
	const udpHeaderSize = 8
	buf := make([]byte, largestOLSRPacket)
	for {
		n, err := s.packets.Read(buf)
		if errors.Is(err, os.ErrClosed) {
			return
		}
		if n < udpPayloadAt { // an error says once that the interface is down
			continue
		}
		end := udpPayloadAt - udpHeaderSize + int(binary.BigEndian.Uint16(buf[udpLengthAt:]))
		if end >= udpPayloadAt && end <= n {
			from := netip.AddrPortFrom(netip.AddrFrom4([4]byte(buf[ipv4SourceAt:])), binary.BigEndian.Uint16(buf[udpSourcePortAt:]))
			take(from, netip.AddrFrom4([4]byte(buf[ipv4DestinationAt:])), buf[udpPayloadAt:end])
		}
	}
}

// Close also ends Receive.
func (s *MartianSocket) Close() error { return s.packets.Close() }
