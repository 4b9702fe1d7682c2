package edge

import (
	"net/netip"
	"slices"
	"time"

	"meshflow/internal/ippacket"
)

// Messages of IGMP (RFC 3376) and MLD (RFC 3810), and of their older versions.
const (
	igmpQuery, igmpV1Report, igmpV2Report, igmpLeave, igmpV3Report = 0x11, 0x12, 0x16, 0x17, 0x22
	mldQuery, mldV1Report, mldDone, mldV2Report                    = 130, 131, 132, 143
)

// Kinds of record in their latest reports.
const (
	isInclude = iota + 1
	isExclude
	toInclude
	toExclude
	allowSources
	blockSources
)

// A record is what a host says of a group. One that names sources gets them all, and picks by itself.
type record struct {
	group netip.Addr
	joins bool // else it may have left
}

// isSignalling is true for IGMP and MLD, which never cross a router.
func (p packet) isSignalling() bool {
	if p.Source.Is4() {
		return p.Protocol == ippacket.IGMP
	}
	mld := []byte{mldQuery, mldV1Report, mldDone, mldV2Report}
	return p.Protocol == ippacket.ICMPv6 && len(p.payload) > 0 && slices.Contains(mld, p.payload[0])
}

// records reads a report, as far as it is well formed.
func (p packet) records() []record {
	m := p.payload
	switch {
	case len(m) < 8 || p.TTL != 1:
	case p.Source.Is4() && ippacket.Checksum(m) != 0, p.Source.Is6() && p.TransportChecksum(m) != 0xffff:
	case p.Source.Is4() && m[0] == igmpV3Report, p.Source.Is6() && m[0] == mldV2Report:
		return parseRecords(m[8:], int(be.Uint16(m[6:])), p.Source.BitLen()/8)
	case p.Source.Is4() && (m[0] == igmpV1Report || m[0] == igmpV2Report || m[0] == igmpLeave):
		return []record{{netip.AddrFrom4([4]byte(m[4:])), m[0] != igmpLeave}}
	case p.Source.Is6() && len(m) >= 24 && (m[0] == mldV1Report || m[0] == mldDone):
		return []record{{netip.AddrFrom16([16]byte(m[8:])), m[0] != mldDone}}
	}
	return nil
}

func parseRecords(b []byte, count, addressSize int) (all []record) {
	for ; count > 0 && len(b) >= 4; count-- {
		kind, sources := b[0], int(be.Uint16(b[2:]))
		size := 4 + addressSize*(1+sources) + 4*int(b[1])
		if size > len(b) {
			break
		}
		group, _ := netip.AddrFromSlice(b[4 : 4+addressSize])
		switch kind {
		case isExclude, toExclude:
			all = append(all, record{group, true})
		case isInclude, toInclude, allowSources:
			all = append(all, record{group, sources > 0})
		case blockSources:
			all = append(all, record{group, false})
		}
		b = b[size:]
	}
	return all
}

// query asks for one group's receivers, or for all if the group is unspecified. Hosts of all versions understand it.
func query(from, group netip.Addr, answerWithin time.Duration) (to netip.Addr, _ []byte) {
	const networkControl = 0xc0
	h := ippacket.Header{Source: from, Destination: group, TTL: 1, TOS: networkControl, RouterAlert: true}
	timers := []byte{robustness, byte(queryInterval / time.Second), 0, 0}
	var m []byte
	if from.Is4() {
		h.Protocol = ippacket.IGMP
		if group.IsUnspecified() {
			h.Destination = netip.AddrFrom4([4]byte{224, 0, 0, 1})
		}
		m = slices.Concat([]byte{igmpQuery, byte(answerWithin / (100 * time.Millisecond)), 0, 0}, group.AsSlice(), timers)
		be.PutUint16(m[2:], ippacket.Checksum(m))
	} else {
		h.Protocol = ippacket.ICMPv6
		if group.IsUnspecified() {
			h.Destination = netip.IPv6LinkLocalAllNodes()
		}
		m = slices.Concat([]byte{mldQuery, 7: 0}, group.AsSlice(), timers)
		be.PutUint16(m[4:], uint16(answerWithin.Milliseconds()))
		be.PutUint16(m[2:], h.TransportChecksum(m))
	}
	return h.Destination, h.Wrap(m)
}
