package kernel

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"meshflow/internal/ippacket"
)

// An Uplink is an interface that leads out of the mesh.
type Uplink struct {
	Index int
	Name  string
}

// NamedUplink looks an interface up.
func NamedUplink(name string) (Uplink, error) {
	i, err := net.InterfaceByName(name)
	if err != nil {
		return Uplink{}, fmt.Errorf("there is no interface %s", name)
	}
	return Uplink{i.Index, name}, nil
}

// DefaultUplink returns the interface of the main table's best default route that does not lead into the mesh.
func DefaultUplink(ipv4 bool, isMesh func(device string) bool) (Uplink, error) {
	family := netlink.FAMILY_V6
	if ipv4 {
		family = netlink.FAMILY_V4
	}
	routes, err := retryDump(func() ([]netlink.Route, error) {
		return netlink.RouteListFiltered(family, &netlink.Route{Type: unix.RTN_UNICAST}, netlink.RT_FILTER_DST|netlink.RT_FILTER_TYPE)
	})
	if err != nil {
		return Uplink{}, fmt.Errorf("list routes: %w", err)
	}
	for _, route := range routes { // the kernel lists them by rising metric
		if len(route.MultiPath) > 0 {
			route.LinkIndex = route.MultiPath[0].LinkIndex
		}
		if i, err := net.InterfaceByIndex(route.LinkIndex); err == nil && !isMesh(i.Name) {
			return Uplink{i.Index, i.Name}, nil
		}
	}
	return Uplink{}, errors.New("no default route leads out of the mesh")
}

// pingFormat is what differs between ICMP and ICMPv6.
type pingFormat struct {
	domain, protocol                 int
	etherType                        uint16
	request, reply                   byte
	protocolAt, sourceAt, headerSize uint32 // in the IP header
}

var (
	ping4 = pingFormat{unix.AF_INET, unix.IPPROTO_ICMP, unix.ETH_P_IP, 8, 0, 9, 12, 20}
	ping6 = pingFormat{unix.AF_INET6, unix.IPPROTO_ICMPV6, unix.ETH_P_IPV6, 128, 129, 6, 8, 40}
)

func pingFormatOf(family netip.Addr) pingFormat {
	if family.Is4() {
		return ping4
	}
	return ping6
}

var errNoAnswer = errors.New("no target answers")

// A pingToken is an echo's identifier and sequence number.
type pingToken [4]byte

const pingTokenAt, pingSize = 4, 16

// Ping sends an echo request to each target by way of the uplink, whatever better
// routes there are, and waits for the first reply. The targets are of one family.
func (u Uplink) Ping(ctx context.Context, targets []netip.Addr) error {
	format := pingFormatOf(targets[0])
	var token pingToken
	_, _ = rand.Read(token[:]) // never fails
	replies, err := format.listen(u.Index, token)
	if err != nil {
		return fmt.Errorf("listen on %s: %w", u.Name, err)
	}
	defer replies.Close()
	if err := format.send(u.Index, token, targets); err != nil {
		return fmt.Errorf("send on %s: %w", u.Name, err)
	}
	return format.awaitReply(ctx, replies, targets)
}

func (f pingFormat) awaitReply(ctx context.Context, replies *EchoSocket, targets []netip.Addr) error {
	defer interruptReads(ctx, replies.file)()
	packet := make([]byte, f.headerSize+pingSize)
	for {
		if _, err := replies.Read(packet); ctx.Err() != nil {
			return errNoAnswer
		} else if err != nil {
			return fmt.Errorf("listen for replies: %w", err)
		}
		if slices.Contains(targets, toAddr(packet[f.sourceAt:][:targets[0].BitLen()/8])) {
			return nil
		}
	}
}

// listen takes replies off the interface itself. While the route to the targets
// leads through the mesh, a reverse-path filter keeps them from an ICMP socket.
func (f pingFormat) listen(ifindex int, token pingToken) (*EchoSocket, error) {
	return openPacketSocket(ifindex, f.etherType,
		bpf.LoadAbsolute{Off: f.protocolAt, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(f.protocol), SkipTrue: 5},
		bpf.LoadAbsolute{Off: f.headerSize, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(f.reply), SkipTrue: 3},
		bpf.LoadAbsolute{Off: f.headerSize + pingTokenAt, Size: 4},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: binary.BigEndian.Uint32(token[:]), SkipTrue: 1},
		bpf.RetConstant{Val: f.headerSize + pingSize},
		bpf.RetConstant{Val: 0},
	)
}

// send fails only if no request has left.
func (f pingFormat) send(ifindex int, token pingToken, targets []netip.Addr) error {
	fd, err := unix.Socket(f.domain, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, f.protocol)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(fd) }()
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, ifindex); err != nil {
		return err
	}
	request, sent := f.echoRequest(token), false
	for _, target := range targets {
		err = unix.Sendto(fd, request, 0, sockaddr(target, 0))
		sent = sent || err == nil
	}
	if sent {
		return nil
	}
	return err
}

// echoRequest has the checksum of ICMP. For ICMPv6 the kernel replaces it.
func (f pingFormat) echoRequest(token pingToken) []byte {
	message := make([]byte, pingSize)
	message[0] = f.request
	copy(message[pingTokenAt:], token[:])
	binary.BigEndian.PutUint16(message[2:], ippacket.Checksum(message))
	return message
}
