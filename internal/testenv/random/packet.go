package random

import (
	"bytes"
	"net"
	"strconv"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

func (s *Source) number(values []string) int {
	n, _ := strconv.Atoi(pick(s, values...))
	return n
}

// MAC returns one of the addresses that flows use.
func (s *Source) MAC() net.HardwareAddr {
	mac, _ := net.ParseMAC(pick(s, macs...))
	return mac
}

// Packet returns a frame with correct checksums, built by gopacket.
func (s *Source) Packet(dst, src net.HardwareAddr) []byte {
	ethernet := &layers.Ethernet{DstMAC: dst, SrcMAC: src}
	stack := []gopacket.SerializableLayer{ethernet}
	etherType := &ethernet.EthernetType
	for tags := 0; s.oneIn(5) && (tags < 1 || tags < 3 && !s.Portable); tags++ {
		tag := &layers.Dot1Q{VLANIdentifier: uint16(s.number(vlans)) & 0xfff, Priority: uint8(s.number(small))}
		*etherType = layers.EthernetTypeDot1Q
		stack = append(stack, tag)
		etherType = &tag.Type
	}
	stack = append(stack, s.network(etherType)...)
	buf := gopacket.NewSerializeBuffer()
	stack = append(stack, gopacket.Payload(bytes.Repeat([]byte{0x5a}, pick(s, 40, 41, 40, 1300))))
	if err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...); err != nil {
		panic(err)
	}
	frame := buf.Bytes()
	if !s.Portable && s.oneIn(12) {
		frame[12+s.IntN(48)] = pick(s, 0, 0x46, 44, 0xff, byte(s.Uint32()))
	}
	if !s.Portable && s.oneIn(40) {
		frame = frame[:54+s.IntN(len(frame)-53)]
	}
	return frame
}

func (s *Source) network(etherType *layers.EthernetType) []gopacket.SerializableLayer {
	ttl := pick[uint8](s, 64, 64, 64, 64, 64, 255, 2, 1)
	tos := uint8(s.number(dscps)<<2 | s.number(small))
	if s.Portable {
		ttl = 64
	}
	v4 := func() net.IP { return net.ParseIP(pick(s, ipv4s...)).To4() }
	switch n := s.IntN(10); {
	case n == 0:
		*etherType = layers.EthernetTypeARP
		return []gopacket.SerializableLayer{&layers.ARP{
			AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: pick[uint16](s, 1, 2),
			SourceHwAddress: s.MAC(), SourceProtAddress: v4(), DstHwAddress: s.MAC(), DstProtAddress: v4(),
		}}
	case n < 6:
		*etherType = layers.EthernetTypeIPv4
		ip := &layers.IPv4{Version: 4, TTL: ttl, TOS: tos, SrcIP: v4(), DstIP: v4()}
		if s.oneIn(15) {
			ip.Options = []layers.IPv4Option{{OptionType: 148, OptionLength: 4, OptionData: []byte{0, 0}}}
		}
		return []gopacket.SerializableLayer{ip, s.transport(ip, &ip.Protocol)}
	}
	*etherType = layers.EthernetTypeIPv6
	ip := &layers.IPv6{
		Version: 6, HopLimit: ttl, TrafficClass: tos, FlowLabel: uint32(s.number(small)),
		SrcIP: net.ParseIP(pick(s, ipv6s...)), DstIP: net.ParseIP(pick(s, ipv6s...)),
	}
	transport := s.transport(ip, &ip.NextHeader)
	stack := []gopacket.SerializableLayer{ip}
	for !s.Portable && s.oneIn(6) {
		extension := gopacket.Payload{byte(ip.NextHeader), 0, 0, pick[byte](s, 0, 0, 1, 8), 0, 0, 0, 0}
		ip.NextHeader = pick[layers.IPProtocol](s, 0, 43, 44, 44, 51, 60)
		stack = append([]gopacket.SerializableLayer{ip, extension}, stack[1:]...)
	}
	return append(stack, transport)
}

func (s *Source) transport(ip gopacket.NetworkLayer, proto *layers.IPProtocol) gopacket.SerializableLayer {
	src, dst := s.number(l4Ports), s.number(l4Ports)
	icmp := func() uint8 { return uint8(s.number(small)) }
	var transport gopacket.SerializableLayer
	switch n := s.IntN(10); {
	case n < 4:
		*proto, transport = layers.IPProtocolTCP, &layers.TCP{SrcPort: layers.TCPPort(src), DstPort: layers.TCPPort(dst), SYN: true}
	case n < 7:
		*proto, transport = layers.IPProtocolUDP, &layers.UDP{SrcPort: layers.UDPPort(src), DstPort: layers.UDPPort(dst)}
	case n == 7:
		*proto, transport = layers.IPProtocolSCTP, &layers.SCTP{SrcPort: layers.SCTPPort(src), DstPort: layers.SCTPPort(dst)}
	case ip.LayerType() == layers.LayerTypeIPv4:
		*proto, transport = layers.IPProtocolICMPv4, &layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(icmp(), icmp())}
	default:
		*proto, transport = layers.IPProtocolICMPv6, &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(icmp(), icmp())}
	}
	if t, ok := transport.(interface {
		SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
	}); ok {
		_ = t.SetNetworkLayerForChecksum(ip) // it fails only for a layer that is not IP
	}
	return transport
}
