package edge

import (
	"net/netip"
	"slices"

	"meshflow/internal/ippacket"
)

// A Firewall judges each packet that the edge forwards, as the kernel's would.
type Firewall interface {
	// Judge takes the names of the interfaces by which a packet comes and goes.
	Judge(packet []byte, in, out string) Verdict
	// RouterInterface names the mesh interface that leads to a router, and TreeInterfaces those of a tree's branches.
	RouterInterface(router netip.Addr) string
	TreeInterfaces(tree netip.Addr) []string
}

// A Verdict is what the firewall does to a packet.
type Verdict struct {
	Refusal string     // the rule that drops it, or ""
	Source  netip.Addr // what NAT makes of its source, if anything
}

// maxFragmented bounds the streams whose verdicts are remembered for their later fragments.
const maxFragmented = 1024

type fragmentedStream struct {
	source, group netip.Addr
	in, out       string
}

// filter returns the packet as it leaves by an interface, or nil if it may not.
func (e *Edge) filter(p packet, out string) []byte {
	v := e.judge(p, out)
	switch {
	case v.Refusal != "":
		e.Counters.Filtered++
		e.LastRefusal = v.Refusal
		return nil
	case v.Source.IsValid():
		return p.withSource(v.Source)
	}
	return p.bytes
}

// judge lets a packet's first fragment, which has the ports, stand for the others.
func (e *Edge) judge(p packet, out string) Verdict {
	isFragment, isFirst := p.fragment()
	stream := fragmentedStream{p.Source, p.Destination, p.inInterface, out}
	if v, known := e.fragmented[stream]; isFragment && !isFirst && known {
		return v
	}
	v := e.out.Judge(p.bytes, p.inInterface, out)
	if isFragment && isFirst {
		if len(e.fragmented) == maxFragmented {
			clear(e.fragmented)
		}
		e.fragmented[stream] = v
	}
	return v
}

const ipv6Fragment, fragmentHeader = 44, 8

func (p packet) fragment() (isFragment, isFirst bool) {
	if p.Source.Is4() {
		position := be.Uint16(p.bytes[6:])
		return position&0x3fff != 0, position&0x1fff == 0
	}
	if p.Protocol != ipv6Fragment || len(p.payload) < fragmentHeader {
		return false, true
	}
	return true, be.Uint16(p.payload[2:])&0xfff8 == 0
}

// checksumOffsets has the protocols whose checksum covers the source address.
var checksumOffsets = map[uint8]int{ippacket.UDP: 6, ippacket.ICMPv6: 2}

// withSource returns a copy from another address of the same family.
func (p packet) withSource(source netip.Addr) []byte {
	data := slices.Clone(p.bytes)
	header := data[:len(data)-len(p.payload)]
	protocol, payload := p.Protocol, data[len(header):]
	isFragment, isFirst := p.fragment()
	if source.Is4() {
		copy(header[12:], source.AsSlice())
		be.PutUint16(header[10:], 0)
		be.PutUint16(header[10:], ippacket.Checksum(header))
	} else {
		copy(header[8:], source.AsSlice())
		if isFragment {
			protocol, payload = payload[0], payload[fragmentHeader:]
		}
	}
	at, coversSource := checksumOffsets[protocol]
	if coversSource && isFirst && len(payload) >= at+2 && be.Uint16(payload[at:]) != 0 {
		// RFC 1624: a fragment has too little of the packet to sum it anew.
		oldSum := be.AppendUint16(nil, ^be.Uint16(payload[at:]))
		lessOldSource := be.AppendUint16(nil, ippacket.Checksum(p.Source.AsSlice()))
		checksum := ippacket.Checksum(oldSum, lessOldSource, source.AsSlice())
		if checksum == 0 {
			checksum = 0xffff
		}
		be.PutUint16(payload[at:], checksum)
	}
	return data
}
