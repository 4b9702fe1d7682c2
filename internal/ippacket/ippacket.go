// Package ippacket builds the few IP packets that the router sends below the kernel's IP layer.
package ippacket

import (
	"encoding/binary"
	"net/netip"
	"slices"
)

// Protocol numbers.
const (
	HopByHop = 0
	IGMP     = 2
	UDP      = 17
	ICMPv6   = 58
)

var be = binary.BigEndian

// A Header is an IPv4 or IPv6 header.
type Header struct {
	Source, Destination netip.Addr
	Protocol, TTL, TOS  uint8
	RouterAlert         bool // as IGMP and MLD need it
}

// Checksum is the Internet checksum (RFC 1071). Each part but the last must have an even length.
func Checksum(parts ...[]byte) uint16 {
	var sum uint64
	for _, data := range parts {
		for ; len(data) >= 2; data = data[2:] {
			sum += uint64(be.Uint16(data))
		}
		if len(data) == 1 {
			sum += uint64(data[0]) << 8
		}
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}

// TransportChecksum covers the pseudo-header too. It is never zero, which UDP takes for none.
func (h Header) TransportChecksum(payload []byte) uint16 {
	pseudo := be.AppendUint16([]byte{0, h.Protocol}, uint16(len(payload)))
	if sum := Checksum(h.Source.AsSlice(), h.Destination.AsSlice(), pseudo, payload); sum != 0 {
		return sum
	}
	return 0xffff
}

// Wrap returns the packet, which must not be fragmented.
func (h Header) Wrap(payload []byte) []byte {
	var options []byte
	if h.Source.Is6() {
		next := h.Protocol
		if h.RouterAlert {
			next = HopByHop
			options = []byte{h.Protocol, 0, 5, 2, 0, 0, 1, 0}
		}
		start := be.AppendUint16([]byte{0x60 | h.TOS>>4, h.TOS << 4, 0, 0}, uint16(len(options)+len(payload)))
		return slices.Concat(start, []byte{next, h.TTL}, h.Source.AsSlice(), h.Destination.AsSlice(), options, payload)
	}
	if h.RouterAlert {
		options = []byte{148, 4, 0, 0}
	}
	const dontFragment = 0x40
	size := 20 + len(options)
	start := be.AppendUint16([]byte{0x40 | byte(size/4), h.TOS}, uint16(size+len(payload)))
	start = append(start, 0, 0, dontFragment, 0, h.TTL, h.Protocol, 0, 0)
	packet := slices.Concat(start, h.Source.AsSlice(), h.Destination.AsSlice(), options, payload)
	be.PutUint16(packet[10:], Checksum(packet[:size]))
	return packet
}

// WrapUDP is Wrap for a datagram.
func (h Header) WrapUDP(sourcePort, port uint16, data []byte) []byte {
	h.Protocol = UDP
	datagram := slices.Concat(make([]byte, 8), data)
	be.PutUint16(datagram, sourcePort)
	be.PutUint16(datagram[2:], port)
	be.PutUint16(datagram[4:], uint16(len(datagram)))
	be.PutUint16(datagram[6:], h.TransportChecksum(datagram))
	return h.Wrap(datagram)
}
