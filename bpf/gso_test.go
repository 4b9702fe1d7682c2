package bpf

import (
	"bytes"
	"errors"
	"net"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"meshflow/internal/testenv"
)

// tunneled has gopacket build a TCP segment within a tunnel.
func tunneled(t *testing.T, kind string, n int, sequence uint32, payload []byte) []byte {
	mac := net.HardwareAddr{2, 0, 0, 0, 0, 1}
	ethernet := &layers.Ethernet{SrcMAC: mac, DstMAC: mac, EthernetType: layers.EthernetTypeIPv4}
	ip := func(last byte, protocol layers.IPProtocol) *layers.IPv4 {
		source, destination := net.IP{10, 0, 0, last}, net.IP{10, 0, 1, last}
		return &layers.IPv4{Version: 4, TTL: 9, Id: uint16(7 + n), Protocol: protocol, SrcIP: source, DstIP: destination}
	}
	inner, tcp := ip(2, layers.IPProtocolTCP), &layers.TCP{SrcPort: 1, DstPort: 2, Seq: sequence, ACK: true}
	outer, udp := ip(1, layers.IPProtocolUDP), &layers.UDP{SrcPort: 5, DstPort: 1234}
	testenv.Check(t, errors.Join(tcp.SetNetworkLayerForChecksum(inner), udp.SetNetworkLayerForChecksum(outer)))
	gre := &layers.GRE{ChecksumPresent: true, KeyPresent: true, Protocol: layers.EthernetTypeIPv4}
	stack := map[string][]gopacket.SerializableLayer{
		"vxlan": {ethernet, outer, udp, &layers.VXLAN{ValidIDFlag: true, VNI: 7}, ethernet},
		"gre":   {ethernet, ip(1, layers.IPProtocolGRE), gre},
		"ipip":  {ethernet, ip(1, layers.IPProtocolIPv4)},
	}[kind]
	buffer, options := gopacket.NewSerializeBuffer(), gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	testenv.Check(t, gopacket.SerializeLayers(buffer, options, append(stack, inner, tcp, gopacket.Payload(payload))...))
	return buffer.Bytes()
}

func TestATunnelsSuperPacketIsSegmentedByItsInnerPacket(t *testing.T) {
	payload := bytes.Repeat([]byte("0123456"), 350)
	for _, kind := range []string{"vxlan", "gre", "ipip"} {
		segments := finishOffloads(tunneled(t, kind, 0, 100, payload), 1000)
		if len(segments) != 3 {
			t.Fatalf("%s: %d segments", kind, len(segments))
		}
		for n, got := range segments {
			want := tunneled(t, kind, n, uint32(100+1000*n), payload[1000*n:min(1000*n+1000, len(payload))])
			if !bytes.Equal(got, want) {
				t.Errorf("%s, segment %d:\ngot  %.110x\nwant %.110x", kind, n, got, want)
			}
		}
	}
}
