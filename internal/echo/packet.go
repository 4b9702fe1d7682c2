package echo

import (
	"encoding/binary"
	"net/netip"

	"meshflow/internal/ippacket"
)

// Port is the UDP port of BFD echoes.
const Port = 3785

const (
	ttl          = 255
	trafficClass = 0xc0 // network control
	udpSize      = 8
	bfdSize      = 24
	sourcePort   = 49152
)

var be = binary.BigEndian

// A Probe is an IP packet from a router to itself, to be sent to a neighbour's link-layer address.
type Probe struct {
	Address netip.Addr
	Session uint32 // not zero
	Number  uint32
	Direct  bool // in a probe that has returned: just one router forwarded it
}

// Encode returns the packet. It holds a BFD control packet, with the number in
// Required Min Echo RX Interval, which means nothing in an echo.
func (p Probe) Encode() []byte { return p.encode(bfdSize) }

// encode pads the UDP payload with zeros to a size, as RFC 9764 does.
func (p Probe) encode(payloadSize int) []byte {
	const version, up, multiplier, second = 1 << 5, 3 << 6, 3, 1_000_000
	bfd := []byte{version, up, multiplier, bfdSize}
	for _, field := range []uint32{p.Session, p.Session, second, second, p.Number} {
		bfd = be.AppendUint32(bfd, field)
	}
	bfd = append(bfd, make([]byte, max(payloadSize-bfdSize, 0))...)
	return ippacket.Header{Source: p.Address, Destination: p.Address, TTL: ttl, TOS: trafficClass}.WrapUDP(sourcePort, Port, bfd)
}

// Parse reads an IP packet, and reports whether it is a probe.
func Parse(packet []byte) (p Probe, ok bool) {
	headerSize, ttlAt, protocolAt, addrSize := ipv4HeaderSize, 8, 9, 4
	if len(packet) > 0 && packet[0]>>4 == 6 {
		headerSize, ttlAt, protocolAt, addrSize = ipv6HeaderSize, 7, 6, 16
	}
	if len(packet) < headerSize+udpSize+bfdSize || packet[protocolAt] != ippacket.UDP || be.Uint16(packet[headerSize+2:]) != Port {
		return p, false
	}
	destination, _ := netip.AddrFromSlice(packet[headerSize-addrSize : headerSize])
	bfd := packet[headerSize+udpSize:]
	return Probe{Address: destination, Session: be.Uint32(bfd[4:]), Number: be.Uint32(bfd[20:]), Direct: packet[ttlAt] == ttl-1}, true
}
