package echo

import (
	"encoding/binary"
	"net/netip"
	"slices"
)

// Port is the UDP port of BFD echoes.
const Port = 3785

const (
	udp          = 17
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
func (p Probe) Encode() []byte {
	const version, up, multiplier, second = 1 << 5, 3 << 6, 3, 1_000_000
	datagram := be.AppendUint32(be.AppendUint32(nil, sourcePort<<16|Port), (udpSize+bfdSize)<<16)
	datagram = append(datagram, version, up, multiplier, bfdSize)
	for _, field := range []uint32{p.Session, p.Session, second, second, p.Number} {
		datagram = be.AppendUint32(datagram, field)
	}
	addresses := slices.Repeat(p.Address.AsSlice(), 2)
	sum := checksum(slices.Concat(addresses, []byte{0, udp, 0, udpSize + bfdSize}, datagram))
	if sum == 0 {
		sum = 0xffff
	}
	be.PutUint16(datagram[6:], sum)
	if p.Address.Is6() {
		return slices.Concat([]byte{0x60 | trafficClass>>4, 0, 0, 0, 0, udpSize + bfdSize, udp, ttl}, addresses, datagram)
	}
	const dontFragment = 0x40
	header := append([]byte{0x45, trafficClass, 0, 20 + udpSize + bfdSize, 0, 0, dontFragment, 0, ttl, udp, 0, 0}, addresses...)
	be.PutUint16(header[10:], checksum(header))
	return append(header, datagram...)
}

func checksum(data []byte) uint16 {
	var sum uint32
	for word := range slices.Chunk(data, 2) {
		sum += uint32(be.Uint16(word))
	}
	sum = sum>>16 + sum&0xffff
	return ^uint16(sum + sum>>16)
}

// Parse reads an IP packet, and reports whether it is a probe.
func Parse(packet []byte) (p Probe, ok bool) {
	header, hops, protocol, size := 20, 8, 9, 4
	if len(packet) > 0 && packet[0]>>4 == 6 {
		header, hops, protocol, size = 40, 7, 6, 16
	}
	if len(packet) < header+udpSize+bfdSize || packet[protocol] != udp || be.Uint16(packet[header+2:]) != Port {
		return p, false
	}
	p.Address, _ = netip.AddrFromSlice(packet[header-size : header])
	bfd := packet[header+udpSize:]
	p.Session, p.Number, p.Direct = be.Uint32(bfd[4:]), be.Uint32(bfd[20:]), packet[hops] == ttl-1
	return p, true
}
