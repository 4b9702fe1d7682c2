package echo

import (
	"net/netip"

	"meshflow/internal/ippacket"
)

// PingID is the identifier in the ICMPv6 echo requests of LinkLocalPing.
const PingID = Port

const (
	ipv4HeaderSize = 20
	ipv6HeaderSize = 40

	ipv6Fragment       = 44
	fragmentHeaderSize = 8

	echoRequest, echoReply = 128, 129
	pingSize               = 16 // the ICMPv6 header, the session and the number
)

// With allNodes the neighbour's link-local address need not be known: the frame's
// destination MAC address already selects one receiver (RFC 6085).
var allNodes = netip.IPv6LinkLocalAllNodes()

// EncodePadded returns the probe as an IP packet of the given size. Over IPv4
// it may be fragmented, so that a neighbour with a lower MTU can still return it.
func (p Probe) EncodePadded(size int) []byte {
	if p.Address.Is6() {
		return p.encode(size - ipv6HeaderSize - udpSize)
	}
	const flagsAt, checksumAt = 6, 10
	packet := p.encode(size - ipv4HeaderSize - udpSize)
	be.PutUint16(packet[4:], uint16(p.Number)) // fragments are matched by this identification
	packet[flagsAt] = 0
	be.PutUint16(packet[checksumAt:], 0)
	be.PutUint16(packet[checksumAt:], ippacket.Checksum(packet[:ipv4HeaderSize]))
	return packet
}

// EncodePing returns the probe as an ICMPv6 echo request of the given size. Its Address must be link-local.
func (p Probe) EncodePing(size int) []byte {
	header := ippacket.Header{Source: p.Address, Destination: allNodes, Protocol: ippacket.ICMPv6, TTL: ttl, TOS: trafficClass}
	message := make([]byte, max(size-ipv6HeaderSize, pingSize))
	message[0] = echoRequest
	be.PutUint16(message[4:], PingID)
	be.PutUint16(message[6:], uint16(p.Number))
	be.PutUint32(message[8:], p.Session)
	be.PutUint32(message[12:], p.Number)
	be.PutUint16(message[2:], header.TransportChecksum(message))
	return header.Wrap(message)
}

// ParsePingReply reads the start of an IPv6 packet, and reports whether it answers EncodePing.
// The first fragment counts too: a neighbour with a lower MTU has received the whole request.
func ParsePingReply(packet []byte) (p Probe, ok bool) {
	if len(packet) < ipv6HeaderSize+fragmentHeaderSize || packet[0]>>4 != 6 {
		return p, false
	}
	protocol, message := packet[6], packet[ipv6HeaderSize:]
	if protocol == ipv6Fragment && be.Uint16(message[2:])>>3 == 0 {
		protocol, message = message[0], message[fragmentHeaderSize:]
	}
	if protocol != ippacket.ICMPv6 || len(message) < pingSize || message[0] != echoReply || be.Uint16(message[4:]) != PingID {
		return p, false
	}
	destination := netip.AddrFrom16([16]byte(packet[24:]))
	return Probe{Address: destination, Session: be.Uint32(message[8:]), Number: be.Uint32(message[12:]), Direct: true}, true
}
