package bpf

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

func TestGatewayRulesThatCouldNotBeWrittenAreWrittenNextTime(t *testing.T) {
	r := newRig(t, HookTC, 1, 10)
	gateway, everywhere := netip.MustParseAddr("10.0.0.7"), netip.MustParsePrefix("0.0.0.0/0")
	exits := Exits{Rules: []of.ExitRule{{Source: everywhere, Destination: everywhere, Shares: []of.ExitShare{{Gateway: gateway, Weight: 1}}}}}
	testenv.Check(t, r.SetExits(Exits{}))
	rules := r.exits.maps[cMapExitRules]
	closed, err := rules.Clone()
	testenv.Check(t, errors.Join(err, closed.Close()))

	r.exits.maps[cMapExitRules] = closed
	if r.SetExits(exits) == nil {
		t.Fatal("writing to a closed map has worked")
	}
	r.exits.maps[cMapExitRules] = rules
	testenv.Check(t, r.SetExits(exits))
	var state cExits
	var rule cExitRule
	testenv.Check(t, r.exits.maps[cMapExits].Lookup(uint32(0), &state))
	err = rules.Lookup((state.Version&1)*uint32(cLimitMAX_EXIT_RULES), &rule)
	if errors.Is(err, ebpf.ErrKeyNotExist) || rule.Turns[0] != addressOf(gateway) {
		t.Errorf("the live rule is %+v: %v", rule, err)
	}
}

// tunneled has gopacket build a TCP segment within a tunnel.
func tunneled(t *testing.T, kind string, n int, sequence uint32, payload []byte) []byte {
	mac := net.HardwareAddr{2, 0, 0, 0, 0, 1}
	ethernet := &layers.Ethernet{SrcMAC: mac, DstMAC: mac, EthernetType: layers.EthernetTypeIPv4}
	ip := func(last byte, protocol layers.IPProtocol) *layers.IPv4 {
		return &layers.IPv4{Version: 4, TTL: 9, Id: uint16(7 + n), Protocol: protocol, SrcIP: net.IP{10, 0, 0, last}, DstIP: net.IP{10, 0, 1, last}}
	}
	inner, tcp := ip(2, layers.IPProtocolTCP), &layers.TCP{SrcPort: 1, DstPort: 2, Seq: sequence, ACK: true}
	outer, udp := ip(1, layers.IPProtocolUDP), &layers.UDP{SrcPort: 5, DstPort: 1234}
	testenv.Check(t, errors.Join(tcp.SetNetworkLayerForChecksum(inner), udp.SetNetworkLayerForChecksum(outer)))
	stack := map[string][]gopacket.SerializableLayer{
		"vxlan": {ethernet, outer, udp, &layers.VXLAN{ValidIDFlag: true, VNI: 7}, ethernet},
		"gre":   {ethernet, ip(1, layers.IPProtocolGRE), &layers.GRE{ChecksumPresent: true, KeyPresent: true, Protocol: layers.EthernetTypeIPv4}},
		"ipip":  {ethernet, ip(1, layers.IPProtocolIPv4)},
	}[kind]
	buffer, options := gopacket.NewSerializeBuffer(), gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	testenv.Check(t, gopacket.SerializeLayers(buffer, options, append(stack, inner, tcp, gopacket.Payload(payload))...))
	return buffer.Bytes()
}

func TestATunnelsSuperPacketIsCutByItsInnerPacket(t *testing.T) {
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
