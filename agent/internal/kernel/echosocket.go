package kernel

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// An EchoSocket sends IP packets to link-layer addresses, and receives the UDP
// packets that arrive for one port. It works below IP, because the kernel drops
// what arrives from its own address, and so that no firewall needs to be opened.
type EchoSocket struct {
	file     *os.File
	ifindex  int
	protocol uint16
}

// OpenEchoSocket opens a socket for one interface and IP version.
func OpenEchoSocket(ifindex int, ipv6 bool, port uint16) (*EchoSocket, error) {
	etherType, protocolAt, header := uint16(unix.ETH_P_IP), uint32(9), uint32(20)
	if ipv6 {
		etherType, protocolAt, header = unix.ETH_P_IPV6, 6, 40
	}
	return openPacketSocket(ifindex, etherType,
		bpf.LoadAbsolute{Off: header + 2, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(port), SkipTrue: 3},
		bpf.LoadAbsolute{Off: protocolAt, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.IPPROTO_UDP, SkipTrue: 1},
		bpf.RetConstant{Val: EchoSnapshot},
		bpf.RetConstant{Val: 0},
	)
}

// EchoSnapshot is how much of each packet an EchoSocket receives.
const EchoSnapshot = 128

// OpenPingSocket opens a socket that receives the ICMPv6 echo replies with one identifier, or their first fragments.
func OpenPingSocket(ifindex int, identifier uint16) (*EchoSocket, error) {
	const nextHeaderAt, header, fragmentHeader, identifierAt, echoReply = 6, 40, 8, 4, 129
	return openPacketSocket(ifindex, unix.ETH_P_IPV6,
		bpf.LoadConstant{Dst: bpf.RegX, Val: header},
		bpf.LoadAbsolute{Off: nextHeaderAt, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.IPPROTO_ICMPV6, SkipTrue: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.IPPROTO_FRAGMENT, SkipTrue: 6},
		bpf.LoadConstant{Dst: bpf.RegX, Val: header + fragmentHeader},
		bpf.LoadIndirect{Off: 0, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: echoReply, SkipTrue: 3},
		bpf.LoadIndirect{Off: identifierAt, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(identifier), SkipTrue: 1},
		bpf.RetConstant{Val: EchoSnapshot},
		bpf.RetConstant{Val: 0},
	)
}

func openPacketSocket(ifindex int, etherType uint16, filter ...bpf.Instruction) (*EchoSocket, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	s := &EchoSocket{os.NewFile(uintptr(fd), "echo"), ifindex, networkOrder(etherType)}
	err = errors.Join(
		attachFilter(fd, filter...),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1), // a full queue is no dead link
		unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: ifindex, Protocol: s.protocol}),
	)
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Send never waits.
func (s *EchoSocket) Send(to [6]byte, packet []byte) error { return s.sendAs(s.protocol, to, packet) }

func (s *EchoSocket) sendAs(protocol uint16, to [6]byte, packet []byte) error {
	address := &unix.SockaddrLinklayer{Ifindex: s.ifindex, Protocol: protocol, Halen: 6}
	copy(address.Addr[:], to[:])
	return send(s.file, packet, nil, address)
}

// Read waits for a packet, and returns its start.
func (s *EchoSocket) Read(buf []byte) (int, error) { return s.file.Read(buf) }

// Close also ends a Read, with os.ErrClosed.
func (s *EchoSocket) Close() error { return s.file.Close() }
