package lab_test

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	"meshflow/internal/ofclient"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
	of "meshflow/openflow"
)

func TestALearningSwitchOnTheMeshStillDeliversBetweenLANs(t *testing.T) {
	tb := newTestbed(t, diamond, "tc", "ovs-testcontroller")
	first, last := tb.Nodes[0], tb.Nodes[3]
	near, nearErr := first.AddClient()
	far, farErr := last.AddClient()
	_, err := first.Spawn("ovs-testcontroller", "-O", "OpenFlow13", "--unixctl", first.File(".ctl"), "ptcp:6653")
	tb.check(nearErr, farErr, err)
	announced := map[*mesh.Node][]string{first: near.Announce(), last: far.Announce()}
	for _, n := range tb.Nodes {
		tb.start(n, append(announced[n], "--controller", "tcp:10.0.0.1:6653", "--controller-timeout", "30s")...)
	}
	tb.await(tb.Converged)
	for _, n := range tb.Nodes {
		tb.awaitShown(n, "flows", "CONTROLLER")
	}
	for _, n := range tb.Nodes[1:] {
		tb.awaitShown(n, "routes", "10.100.1.0/24", "2001:db8:100:1::/64")
	}
	for _, n := range tb.Nodes[:3] {
		tb.awaitShown(n, "routes", "10.100.4.0/24", "2001:db8:100:4::/64")
	}
	for _, to := range far.Addresses() {
		tb.check(near.Transfer(far, to, 100<<10))
	}
	tb.check(contains(wholeLog(first), "floods routed packets", "--switch-port"))
}

func (tb testbed) packetOut(c *ofclient.Client, port uint32, frame []byte) {
	_, err := c.Call(&of.PacketOut{
		BufferID: of.NoBuffer, InPort: of.PortController, Data: frame, Actions: []of.Action{{Type: of.ActionOutput, Port: port}},
	})
	tb.check(err)
}

func (tb testbed) packetIn(c *ofclient.Client) *of.PacketIn {
	tb.check(c.SetDeadline(time.Now().Add(time.Minute)))
	for {
		event, err := c.Event()
		tb.check(err)
		if in, ok := event.(*of.PacketIn); ok {
			return in
		}
	}
}

// onosProbe has the addresses that ONOS uses: the source is the fingerprint of its cluster.
func onosProbe(etherType uint16) []byte {
	header := []byte{0xa5, 0x23, 5, 0, 0, 1, 2, 0xeb, 1, 2, 3, 4, byte(etherType >> 8), byte(etherType)}
	return slices.Concat(header, []byte{2, 2, 7, 'a', 4, 2, 7, '1', 6, 2, 0, 120, 0, 0})
}

const etherLLDP, etherBDDP = 0x88cc, 0x8942

func TestDiscoveryProbesArriveWithTheirAddressesAndTheirPort(t *testing.T) {
	eachHook(t, func(t *testing.T, hook string) {
		tb := newTestbed(t, topology.Grid(2, 1), hook)
		a, b := tb.Nodes[0], tb.Nodes[1]
		tb.startAll()
		out, in := tb.port(a, b).Number, tb.port(b, a).Number
		sender, receiver := tb.client(a), tb.client(b)
		for _, etherType := range []uint16{etherLLDP, etherBDDP} {
			tb.check(receiver.AddFlows(fmt.Sprintf("dl_type=%#x actions=CONTROLLER", etherType)))
			tb.packetOut(sender, out, onosProbe(etherType))
			got := tb.packetIn(receiver)
			port, _ := got.Match.Get(of.FieldInPort)
			if !bytes.Equal(got.Data, onosProbe(etherType)) || int(got.TotalLen) != len(got.Data) || port.Uint() != uint64(in) {
				t.Errorf("%x arrives at port %d as %x", onosProbe(etherType), port.Uint(), got.Data)
			}
		}
	})
}

func TestTheVirtualMetersAreEnforcedAndSurviveARestart(t *testing.T) {
	tb := newTestbed(t, topology.Grid(2, 1), "tc", "ovs-ofctl")
	a, b := tb.Nodes[0], tb.Nodes[1]
	tb.startAll()
	out := tb.port(a, b).Number
	sender, receiver := tb.client(a), tb.client(b)
	tb.check(receiver.AddFlows("dl_type=0x88cc actions=CONTROLLER", "mpls actions=dec_mpls_ttl,CONTROLLER"))
	mpls := tb.craftFrame("mpls,mpls_label=5")

	// After a meter has seen all frames, it must have let at least one pass and caught most.
	const sent = 100
	offer := func(meter string, frame []byte) (passed uint64) {
		tb.ofctl(b, "add-meter", "meter="+meter+",pktps,band=type=drop,rate=1")
		for range sent {
			tb.packetOut(sender, out, frame)
		}
		tb.awaitShown(b, "meters", fmt.Sprint(meter, " 0 ", sent, " "))
		var answer struct {
			Meters []struct{ Bands []struct{ Packets uint64 } }
		}
		tb.check(b.Query(&answer, "meters"))
		return sent - answer.Meters[0].Bands[0].Packets
	}
	for _, c := range []struct {
		meter string
		frame []byte
	}{{"controller", onosProbe(etherLLDP)}, {"slowpath", mpls}} {
		passed := offer(c.meter, c.frame)
		if passed == 0 || passed > sent/2 {
			t.Fatalf("the %s meter lets %d of %d pass", c.meter, passed, sent)
		}
		tb.check(contains(tb.ofctl(b, "meter-stats", ""), fmt.Sprint("meter:", c.meter, " flow_count:0 packet_in_count:", sent)))

		// Just those that passed come before a frame that no meter sees.
		tb.ofctl(b, "del-meter", "meter="+c.meter)
		tb.packetOut(receiver, of.PortController, onosProbe(etherBDDP))
		for !bytes.Equal(tb.packetIn(receiver).Data, onosProbe(etherBDDP)) {
			passed--
		}
		if passed != 0 {
			t.Errorf("the %s meter's counts and the packet-ins differ by %d", c.meter, int64(passed))
		}
	}

	tb.ofctl(b, "add-meter", "meter=controller,pktps,band=type=drop,rate=77")
	tb.once(b, "restart")
	tb.client(b)
	tb.check(contains(tb.ofctl(b, "dump-meters", ""), "meter=controller pktps", "rate=77"))
}
