package edge

import (
	"encoding/binary"
	"net/netip"

	"meshflow/internal/ippacket"
)

var be = binary.BigEndian

// A packet is a whole IP packet to a group, or a fragment of one.
type packet struct {
	ippacket.Header
	bytes       []byte
	payload     []byte // past IPv4's options, or IPv6's hop-by-hop header
	inInterface string // by which it has arrived
}

// parse leaves a frame's padding out.
func parse(b []byte) (p packet, ok bool) {
	var header, size int
	switch {
	case len(b) >= 20 && b[0]>>4 == 4:
		header, size = 4*int(b[0]&0xf), int(be.Uint16(b[2:]))
		p.Source, p.Destination = netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:]))
		p.Protocol, p.TTL, p.TOS = b[9], b[8], b[1]
		if header < 20 || header > len(b) || ippacket.Checksum(b[:header]) != 0 {
			return p, false
		}
	case len(b) >= 48 && b[0]>>4 == 6:
		header, size = 40, 40+int(be.Uint16(b[4:]))
		p.Source, p.Destination = netip.AddrFrom16([16]byte(b[8:])), netip.AddrFrom16([16]byte(b[24:]))
		p.Protocol, p.TTL, p.TOS = b[6], b[7], b[0]<<4|b[1]>>4
		if p.Protocol == ippacket.HopByHop {
			p.Protocol, header = b[40], 48+8*int(b[41])
		}
	}
	if !isGroup(p.Destination) || header > size || size > len(b) {
		return p, false
	}
	p.bytes, p.payload = b[:size], b[header:size]
	return p, true
}

func isGroup(a netip.Addr) bool { return a.IsMulticast() && !a.Is4In6() }

// routable is false for groups whose scope ends at the link.
func routable(group netip.Addr) bool {
	const linkScope = 2
	return isGroup(group) && !group.IsLinkLocalMulticast() && (group.Is4() || group.As16()[1]&0xf > linkScope)
}

// decrementTTL lowers the TTL, and reports whether the packet may go on.
func (p *packet) decrementTTL() bool {
	if p.TTL <= 1 {
		return false
	}
	p.TTL--
	if p.Source.Is6() {
		p.bytes[7] = p.TTL
		return true
	}
	p.bytes[8], p.bytes[10], p.bytes[11] = p.TTL, 0, 0
	be.PutUint16(p.bytes[10:], ippacket.Checksum(p.bytes[:len(p.bytes)-len(p.payload)]))
	return true
}
