package flowtable

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"meshflow/internal/ofsyntax"
	"meshflow/internal/testenv"
	"meshflow/internal/testenv/random"
	of "meshflow/openflow"
)

// describeOutputs lists each output's port, with the fields that changed on the way.
func describeOutputs(p Packet, outputs []Output) string {
	before, ttlBefore := Dissect(p.Frame)
	var words []string
	for _, o := range outputs {
		fields, ttl := Dissect(o.Frame)
		text := ofsyntax.Port(o.Port) + " " + ofsyntax.Match(slices.DeleteFunc(fields, func(f of.OXM) bool {
			was, _ := before.Get(f.Field)
			return bytes.Equal(was.Value, f.Value)
		}))
		if ttl != ttlBefore {
			text += fmt.Sprint(" ttl=", ttl)
		}
		words = append(words, strings.Join(strings.Fields(text), " "))
	}
	return strings.Join(words, "; ")
}

func TestForwardingRules(t *testing.T) {
	const (
		transit = "in_port=1001,udp,nw_dst=10.0.0.9"
		toPeer  = "1002 dl_dst=02:00:00:00:00:02,dl_src=02:00:00:00:00:aa"
	)
	for _, c := range []struct{ name, flows, packet, want string }{
		{"a mesh miss means the kernel", "", transit, "NORMAL"},
		{"a switch miss drops", "", "in_port=1,ip", ""},
		{"a neighbour port is a routed hop", "actions=output:1002", transit, toPeer + " ttl=63"},
		{"the TTL is lowered once", "ip actions=dec_ttl,output:1002", transit, toPeer + " ttl=63"},
		{"the kernel has lowered it at egress", "actions=output:1002", "in_port=LOCAL,ip,nw_dst=10.0.0.9", toPeer},
		{"a flow drops transit", "actions=drop", transit, ""},
		{"but not OLSR", "actions=drop", transit + ",udp_dst=698", "NORMAL"},
		{"nor ARP", "actions=drop", "in_port=1001,arp", "NORMAL"},
		{"nor neighbour discovery", "actions=drop", "in_port=1001,icmp6,ipv6_dst=2001:db8::9,icmpv6_type=135", "NORMAL"},
		{"nor what is for the router", "actions=drop", "in_port=1001,icmp,nw_dst=10.0.0.1", "NORMAL"},
		{"nor the way to a controller", "actions=drop", "in_port=1001,tcp,nw_dst=10.0.0.5,tcp_dst=6653", "NORMAL"},
		{"nor the way back", "actions=drop", "in_port=1001,tcp,nw_src=10.0.0.5,tcp_src=6653,nw_dst=10.0.0.9", "NORMAL"},
		{"its other ports are not spared", "actions=drop", "in_port=1001,tcp,nw_dst=10.0.0.5,tcp_dst=80", ""},
		{"own packets are not dropped", "ip actions=set_field:10.6.6.6->nw_dst",
			"in_port=LOCAL,ip,nw_src=10.0.0.1,nw_dst=10.0.0.9", "NORMAL"},
		{"leaving the mesh passes the kernel", "actions=output:1", transit, "NORMAL"},
		{"entering it too", "actions=output:1001", "in_port=1,ip", "NORMAL"},
		{"an expiring packet is the kernel's", "ip actions=set_field:1->ip_dscp,output:1002", transit + ",nw_ttl=1", "NORMAL"},
		{"unless a flow drops it", "actions=drop", transit + ",nw_ttl=1", ""},
		{"a dead port falls back", "ip actions=dec_ttl,set_field:02:00:00:00:00:03->dl_dst,output:1003", transit, "NORMAL"},
		{"so does the way back", "actions=output:1001", transit, "NORMAL"},
		{"and a dead group", "group_id=1,type=ff,bucket=watch_port:1003,actions=output:1003;actions=group:1", transit, "NORMAL"},
		{"but not multicast", "actions=output:1003", "in_port=1001,ip,nw_dst=239.1.1.1", ""},
		{"failover takes the first live bucket",
			"group_id=1,type=ff,bucket=watch_port:1003,actions=output:1003,bucket=watch_port:1002,actions=output:1002;actions=group:1",
			transit, toPeer + " ttl=63"},
		{"a flood stays on its side", "actions=FLOOD", "in_port=1,arp", "2"},
		{"buckets work on copies", "group_id=1,type=all,bucket=actions=dec_ttl,output:2,bucket=actions=IN_PORT;actions=group:1",
			"in_port=1,ip", "2 ttl=63; 1"},
		{"the action set has its own order",
			"actions=write_actions(output:3,set_field:4101->vlan_vid),goto_table:1;" +
				"table=1 actions=write_actions(output:2,push_vlan:0x8100)",
			"in_port=1,ip", "2 dl_vlan=5,vlan_pcp=0"},
		{"and can be cleared", "actions=write_actions(output:2),goto_table:1;table=1 actions=clear_actions", "in_port=1,ip", ""},
		{"later tables see changes",
			"tcp actions=set_field:8->tcp_dst,write_metadata:5,goto_table:15;table=15,metadata=4/4,tcp,tcp_dst=8 actions=output:2",
			"in_port=1,tcp", "2 tcp_dst=8"},
		{"discovery fields match", "icmp6,icmpv6_type=136,nd_target=fd00::1,nd_tll=02:00:00:00:00:07 actions=output:2",
			"in_port=1,icmp6,icmpv6_type=136,nd_target=fd00::1,nd_tll=02:00:00:00:00:07", "2"},
		{"MPLS carries the TTL", "ip actions=push_mpls:0x8847,dec_mpls_ttl,copy_ttl_in,pop_mpls:0x800,output:2",
			"in_port=1,ip", "2 ttl=63"},
	} {
		t.Run(c.name, func(t *testing.T) {
			b := newTestPipeline(t, strings.FieldsFunc(c.flows, func(r rune) bool { return r == ';' })...)
			b.SetBypass(Bypass{[]netip.Addr{netip.MustParseAddr("10.0.0.1")}, []netip.AddrPort{netip.MustParseAddrPort("10.0.0.5:6653")}})
			p := b.packet(c.packet)
			p.Own = strings.Contains(c.packet, "nw_src=10.0.0.1")
			if got := describeOutputs(p, b.Process(p, b.now)); got != c.want {
				t.Errorf("got %q, want %q", got, c.want)
			}
		})
	}
}

func checkChecksums(t *testing.T, data []byte) gopacket.Packet {
	t.Helper()
	p := gopacket.NewPacket(data, layers.LayerTypeEthernet, gopacket.Default)
	for _, l := range p.Layers() {
		if transport, ok := l.(interface {
			SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
		}); ok {
			testenv.Check(t, transport.SetNetworkLayerForChecksum(p.NetworkLayer()))
		}
	}
	if err, mismatches := p.VerifyChecksums(); err != nil || len(mismatches) > 0 {
		t.Fatalf("wrong checksums in %x: %v %+v", data, err, mismatches)
	}
	return p
}

func TestRewritesKeepChecksumsRight(t *testing.T) {
	source := &random.Source{Rand: rand.New(rand.NewPCG(1, 1)), Ports: []uint32{2}, Tables: 2, Portable: true}
	rewritten := 0
	for range 40 {
		b := newTestPipeline(t)
		for range 30 {
			b.add(source.Flow())
		}
		for range 50 {
			in := source.Packet(source.MAC(), source.MAC())
			for _, out := range b.Process(Packet{Frame: in, InPort: 1}, b.now) {
				checkChecksums(t, out.Frame)
				if !bytes.HasSuffix(out.Frame, in[18:]) {
					rewritten++
				}
			}
		}
	}
	if rewritten < 100 {
		t.Errorf("only %d packets were rewritten", rewritten)
	}
}

func TestSuperPacketsAreSegmented(t *testing.T) {
	payload := bytes.Repeat([]byte("0123456789"), 250)
	buf := gopacket.NewSerializeBuffer()
	testenv.Check(t, gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true},
		&layers.Ethernet{SrcMAC: make([]byte, 6), DstMAC: make([]byte, 6), EthernetType: layers.EthernetTypeIPv6},
		&layers.IPv6{Version: 6, NextHeader: layers.IPProtocolTCP, SrcIP: ones, DstIP: ones},
		&layers.TCP{Seq: 100, FIN: true, SrcPort: 9, DstPort: 9}, gopacket.Payload(payload),
	))
	var joined []byte
	var got []string
	for _, segment := range FinishOffloads(buf.Bytes(), 1000) {
		tcp := checkChecksums(t, segment).TransportLayer().(*layers.TCP)
		joined = append(joined, tcp.Payload...)
		got = append(got, fmt.Sprint(tcp.Seq, tcp.FIN))
	}
	if want := []string{"100 false", "1100 false", "2100 true"}; !slices.Equal(got, want) || !bytes.Equal(joined, payload) {
		t.Errorf("segments %q, want %q; %d bytes of payload", got, want, len(joined))
	}
}

func TestNestedGroupsCannotExceedTheWorkLimit(t *testing.T) {
	b := newTestPipeline(t, "group_id=0,type=all,bucket=actions=output:2")
	for id := 1; id < maxChain; id++ {
		b.add(fmt.Sprint("group_id=", id, ",type=all", strings.Repeat(fmt.Sprint(",bucket=actions=group:", id-1), 8)))
	}
	b.add(fmt.Sprint("actions=group:", maxChain-1))
	if n := len(b.Process(b.packet("in_port=1,ip"), b.now)); n == 0 || n > maxWork {
		t.Errorf("%d copies", n)
	}
	if n := len(b.Process(Packet{Frame: make([]byte, 60000), InPort: 1}, b.now)); n == 0 || n*60000 > 16<<20 {
		t.Errorf("%d copies of a huge frame", n)
	}
}
