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
	r := newRig(t, diamond, "tc", "ovs-testcontroller")
	first, last := r.Nodes[0], r.Nodes[3]
	near, nearErr := first.AddClient()
	far, farErr := last.AddClient()
	_, err := first.Spawn("ovs-testcontroller", "-O", "OpenFlow13", "--unixctl", first.File(".ctl"), "ptcp:6653")
	r.check(nearErr, farErr, err)
	announced := map[*mesh.Node][]string{first: near.Announce(), last: far.Announce()}
	for _, n := range r.Nodes {
		r.start(n, append(announced[n], "--controller", "tcp:10.0.0.1:6653", "--controller-timeout", "30s")...)
	}
	r.await(r.Converged)
	for _, n := range r.Nodes {
		r.awaitShown(n, "flows", "CONTROLLER")
	}
	for _, n := range r.Nodes[1:] {
		r.awaitShown(n, "routes", "10.100.1.0/24", "2001:db8:100:1::/64")
	}
	for _, n := range r.Nodes[:3] {
		r.awaitShown(n, "routes", "10.100.4.0/24", "2001:db8:100:4::/64")
	}
	for _, to := range far.Addresses() {
		r.check(near.Transfer(far, to, 100<<10))
	}
	r.check(contains(wholeLog(first), "floods routed packets", "--switch-port"))
}

func (r rig) packetOut(c *ofclient.Client, port uint32, frame []byte) {
	_, err := c.Call(&of.PacketOut{
		BufferID: of.NoBuffer, InPort: of.PortController, Data: frame, Actions: []of.Action{{Type: of.ActionOutput, Port: port}},
	})
	r.check(err)
}

func (r rig) packetIn(c *ofclient.Client) *of.PacketIn {
	r.check(c.SetDeadline(time.Now().Add(time.Minute)))
	for {
		event, err := c.Event()
		r.check(err)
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
		r := newRig(t, topology.Grid(2, 1), hook)
		a, b := r.Nodes[0], r.Nodes[1]
		r.startAll()
		out, in := r.port(a, b).Number, r.port(b, a).Number
		sender, receiver := r.client(a), r.client(b)
		for _, etherType := range []uint16{etherLLDP, etherBDDP} {
			r.check(receiver.AddFlows(fmt.Sprintf("dl_type=%#x actions=CONTROLLER", etherType)))
			r.packetOut(sender, out, onosProbe(etherType))
			got := r.packetIn(receiver)
			port, _ := got.Match.Get(of.FieldInPort)
			if !bytes.Equal(got.Data, onosProbe(etherType)) || int(got.TotalLen) != len(got.Data) || port.Uint() != uint64(in) {
				t.Errorf("%x arrives at port %d as %x", onosProbe(etherType), port.Uint(), got.Data)
			}
		}
	})
}

func TestTheVirtualMetersAreEnforcedAndSurviveARestart(t *testing.T) {
	r := newRig(t, topology.Grid(2, 1), "tc", "ovs-ofctl")
	a, b := r.Nodes[0], r.Nodes[1]
	r.startAll()
	out := r.port(a, b).Number
	sender, receiver := r.client(a), r.client(b)
	r.check(receiver.AddFlows("dl_type=0x88cc actions=CONTROLLER", "mpls actions=dec_mpls_ttl,CONTROLLER"))
	mpls := r.craft("mpls,mpls_label=5")

	// After a meter has seen all frames, it must have let at least one pass and caught most.
	const sent = 100
	offer := func(meter string, frame []byte) (passed uint64) {
		r.ofctl(b, "add-meter", "meter="+meter+",pktps,band=type=drop,rate=1")
		for range sent {
			r.packetOut(sender, out, frame)
		}
		r.awaitShown(b, "meters", fmt.Sprint(meter, " 0 ", sent, " "))
		var answer struct {
			Meters []struct{ Bands []struct{ Packets uint64 } }
		}
		r.check(b.Query(&answer, "meters"))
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
		r.check(contains(r.ofctl(b, "meter-stats", ""), fmt.Sprint("meter:", c.meter, " flow_count:0 packet_in_count:", sent)))

		// Just those that passed come before a frame that no meter sees.
		r.ofctl(b, "del-meter", "meter="+c.meter)
		r.packetOut(receiver, of.PortController, onosProbe(etherBDDP))
		for !bytes.Equal(r.packetIn(receiver).Data, onosProbe(etherBDDP)) {
			passed--
		}
		if passed != 0 {
			t.Errorf("the %s meter's counts and the packet-ins differ by %d", c.meter, int64(passed))
		}
	}

	r.ofctl(b, "add-meter", "meter=controller,pktps,band=type=drop,rate=77")
	r.once(b, "restart")
	r.client(b)
	r.check(contains(r.ofctl(b, "dump-meters", ""), "meter=controller pktps", "rate=77"))
}
