package dropin

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"

	"meshflow/internal/ippacket"
)

// A Frame is an Ethernet frame on one of the router's cables.
type Frame struct {
	cable int
	data  string
}

func (f Frame) String() string {
	p, _ := parse(f)
	return fmt.Sprintf("%s to %v, %d bytes: %v > %v, protocol %d, TTL %d, TOS %#x: %.24x",
		cables[f.cable].name, p.to, len(f.data), p.Source, p.Destination, p.Protocol, p.TTL, p.TOS, p.payload)
}

var be = binary.BigEndian

const (
	icmp, tcp, ipv6Fragment = 1, 6, 44
	syn, rst, ack, fin      = 0x02, 0x04, 0x10, 0x01
	ethernetHeader          = 14

	echoReply, echoRequest                       = 0, 8
	echoRequest6, echoReply6, routerSolicitation = 128, 129, 133
)

type packet struct {
	cable    int
	from, to net.HardwareAddr
	ippacket.Header
	payload []byte // from the transport header on
}

// frame encodes the packet, with its transport checksum.
func (p packet) frame() Frame {
	checksumAt := map[uint8]int{icmp: 2, ippacket.ICMPv6: 2, ippacket.UDP: 6, tcp: 16}[p.Protocol]
	payload := slices.Clone(p.payload)
	be.PutUint16(payload[checksumAt:], 0)
	checksum := p.TransportChecksum(payload)
	if p.Protocol == icmp {
		checksum = ippacket.Checksum(payload)
	}
	be.PutUint16(payload[checksumAt:], checksum)
	return p.framed(p.Wrap(payload))
}

func (p packet) framed(ip []byte) Frame {
	etherType := []byte{0x08, 0x00}
	if p.Source.Is6() {
		etherType = []byte{0x86, 0xdd}
	}
	return Frame{p.cable, string(slices.Concat(p.to, p.from, etherType, ip))}
}

// parse decodes a frame. For a fragment, whole is false.
func parse(f Frame) (p packet, whole bool) {
	data := []byte(f.data)
	p = packet{cable: f.cable, to: data[:6], from: data[6:12]}
	ip := data[ethernetHeader:]
	if ip[0]>>4 == 6 {
		p.Source, p.Destination = netip.AddrFrom16([16]byte(ip[8:])), netip.AddrFrom16([16]byte(ip[24:]))
		p.Protocol, p.TTL, p.TOS, p.payload = ip[6], ip[7], ip[0]<<4|ip[1]>>4, ip[40:]
		return p, p.Protocol != ipv6Fragment
	}
	p.Source, p.Destination = netip.AddrFrom4([4]byte(ip[12:])), netip.AddrFrom4([4]byte(ip[16:]))
	p.Protocol, p.TTL, p.TOS, p.payload = ip[9], ip[8], ip[1], ip[4*(ip[0]&0xf):]
	return p, be.Uint16(ip[6:])&0x3fff == 0
}

// normalize clears the IP identifiers that the router chooses. It reports false for OLSR, MLD and neighbour discovery.
func normalize(data []byte) bool {
	if data[0]&1 != 0 {
		return false
	}
	p, whole := parse(Frame{data: string(data)})
	ip := data[ethernetHeader:]
	isICMPError := whole && p.Protocol == icmp && p.payload[0] != echoReply && p.payload[0] != echoRequest
	isReset := whole && p.Protocol == tcp && p.payload[13]&rst != 0
	switch {
	case p.Protocol == ippacket.ICMPv6 && p.payload[0] >= routerSolicitation:
		return false
	case p.Protocol == ipv6Fragment:
		clear(ip[44:48])
	case p.Source.Is4() && (isICMPError || isReset):
		clear(ip[4:6])
		clear(ip[10:12])
	}
	return true
}

func arpRequest(h host) []byte {
	header := []byte{0x08, 0x06, 0, 1, 0x08, 0x00, 6, 4, 0, 1}
	sender := append(h.mac(), h.nextHop(false).AsSlice()...)
	return slices.Concat(routerMAC(h.cable), h.mac(), header, sender, make([]byte, 6), h.router(false).AsSlice())
}

func udpDatagram(from, to uint16, size int) []byte {
	header := be.AppendUint16(be.AppendUint16(be.AppendUint16(nil, from), to), uint16(8+size))
	return append(header, make([]byte, 2+size)...)
}

func tcpSegment(from, to uint16, sequence, acknowledged uint32, flags byte, size int) []byte {
	header := be.AppendUint32(be.AppendUint32(be.AppendUint16(be.AppendUint16(nil, from), to), sequence), acknowledged)
	header = append(header, 5<<4, flags, 0xff, 0xff, 0, 0, 0, 0)
	if flags&syn != 0 {
		header[12] = 6 << 4
		header = append(header, 2, 4, 1460>>8, 1460&0xff)
	}
	return append(header, make([]byte, size)...)
}

func between(from, to host, ipv6 bool) packet {
	return packet{
		cable: from.cable, from: from.mac(), to: routerMAC(from.cable),
		Header: ippacket.Header{Source: from.addr(ipv6), Destination: to.addr(ipv6), Protocol: ippacket.UDP, TTL: 64},
	}
}

// PlainTransit returns a small packet in each family between each two hosts of the mesh behind w0.
func PlainTransit() (frames []Frame) {
	for _, ipv6 := range []bool{false, true} {
		for _, p := range []packet{between(hosts[0], hosts[1], ipv6), between(hosts[1], hosts[0], ipv6)} {
			p.payload = udpDatagram(9, 9, 10)
			frames = append(frames, p.frame())
		}
	}
	return frames
}

// Openings returns the first packets of every kind of connection between every two hosts, and some that no router should forward.
func Openings(seed int) (frames []Frame) {
	g := &generator{Rand: rand.New(rand.NewPCG(uint64(seed), 1))}
	port := uint16(10000)
	for _, from := range hosts {
		for _, to := range hosts {
			for kind := 0; kind < 10 && from != to; kind++ {
				p := between(from, to, kind%2 == 1)
				p.TOS = pick[uint8](g, 0, 0, 0x10, 0xb8)
				port++
				frames = append(frames, g.open(p, kind/2, port)...)
			}
		}
	}
	return frames
}

// open returns the first frames of one kind of connection: TCP, ping, fragments, an unusual packet, or UDP.
func (g *generator) open(p packet, kind int, port uint16) []Frame {
	service := uint16(2000 + g.IntN(40))
	size := pick(g, 10, 10, 900)
	p.payload = udpDatagram(port, service, size)
	switch kind {
	case 0:
		p.Protocol, p.payload = tcp, tcpSegment(port, service, 1, 0, syn, 0)
	case 1:
		p.Protocol, p.payload = icmp, append([]byte{echoRequest, 0, 0, 0, byte(port >> 8), byte(port), 0, 1}, make([]byte, size)...)
		if p.Source.Is6() {
			p.Protocol, p.payload[0] = ippacket.ICMPv6, echoRequest6
		}
	case 2:
		p.payload = udpDatagram(port, service, 1200)
		return g.fragments(p, port)
	case 3:
		return []Frame{g.unusual(p, port, service)}
	}
	return []Frame{p.frame()}
}

// fragments cuts a packet in two, and may swap or lose them.
func (g *generator) fragments(p packet, id uint16) (frames []Frame) {
	const cut, more = 1000, 1
	whole, _ := parse(p.frame())
	for offset, part := range map[uint16][]byte{0: whole.payload[:cut], cut: whole.payload[cut:]} {
		var ip []byte
		if p.Source.Is6() {
			header := be.AppendUint32(be.AppendUint16([]byte{p.Protocol, 0}, max(offset, more)), uint32(id))
			outer := p.Header
			outer.Protocol = ipv6Fragment
			ip = outer.Wrap(append(header, part...))
		} else {
			ip = p.Wrap(part)
			be.PutUint16(ip[4:], id)
			be.PutUint16(ip[6:], map[uint16]uint16{0: more << 13, cut: cut / 8}[offset])
			be.PutUint16(ip[10:], 0)
			be.PutUint16(ip[10:], ippacket.Checksum(ip[:20]))
		}
		frames = append(frames, p.framed(ip))
	}
	slices.SortFunc(frames, func(a, b Frame) int { return len(b.data) - len(a.data) })
	return pick(g, frames, frames, []Frame{frames[1], frames[0]}, frames[:1])
}

// unusual returns a packet that a router must drop, answer with an error, or treat specially.
func (g *generator) unusual(p packet, port, service uint16) Frame {
	ipv6 := p.Source.Is6()
	either := func(four, six string) netip.Addr {
		return netip.MustParseAddr(map[bool]string{false: four, true: six}[ipv6])
	}
	switch g.IntN(10) {
	case 0:
		p.TTL = 1
	case 1: // too large for w1
		p.payload = udpDatagram(port, service, min(1420, cables[p.cable].mtu-48))
	case 2:
		p.Source = pick(g, either("127.0.0.1", "::1"), either("0.0.0.0", "::"),
			either("224.0.1.1", "ff05::1"), either("255.255.255.255", "fe80::9"))
	case 3:
		p.Destination = pick(g, either("0.0.0.0", "::"), either("239.1.1.1", "ff05::1"), either("127.0.0.1", "::1"))
	case 4:
		p.Source = hosts[4].router(ipv6)
	case 5:
		p.Source = hosts[7].addr(ipv6) // from a direction that the routes do not expect
	case 6:
		p.Protocol, p.payload = tcp, tcpSegment(port, service, 1, 1, pick[byte](g, syn|fin, syn|ack, ack), 0)
	case 7:
		p.RouterAlert = !ipv6
	default:
		f := p.frame()
		data := []byte(f.data)
		data[ethernetHeader+4] ^= 1 // breaks IPv4's checksum, and IPv6's length
		return Frame{f.cable, string(data)}
	}
	return p.frame()
}

// Replies answers each of the frames that has left a router as its receiver would, whatever NAT has made of it.
func Replies(frames []Frame) (replies []Frame) {
	slices.SortFunc(frames, func(a, b Frame) int { return bytes.Compare([]byte(a.data), []byte(b.data)) })
	for _, f := range frames {
		p, whole := parse(f)
		if !whole || !p.Source.IsGlobalUnicast() {
			continue
		}
		in := p.payload
		p.from, p.to = p.to, p.from
		p.Source, p.Destination = p.Destination, p.Source
		p.TTL = 64
		switch {
		case p.Protocol == ippacket.UDP:
			p.payload = udpDatagram(be.Uint16(in[2:]), be.Uint16(in), len(in)-7)
		case p.Protocol == tcp && in[13]&rst == 0:
			p.payload = answerTCP(in)
		case p.Protocol == icmp && in[0] == echoRequest:
			in[0] = echoReply
		case p.Protocol == ippacket.ICMPv6 && in[0] == echoRequest6:
			in[0] = echoReply6
		default:
			continue
		}
		if len(f.data) < cables[f.cable].mtu {
			replies = append(replies, p.frame())
		}
	}
	return replies
}

func answerTCP(in []byte) []byte {
	from, to, flags := be.Uint16(in[2:]), be.Uint16(in), in[13]
	acknowledged := be.Uint32(in[4:]) + uint32(len(in)-4*int(in[12]>>4)) + uint32(flags&syn/syn)
	if flags&ack == 0 {
		return tcpSegment(from, to, 5000, acknowledged, syn|ack, 0)
	}
	return tcpSegment(from, to, be.Uint32(in[8:]), acknowledged, ack, 100+int(from%2)*800)
}
