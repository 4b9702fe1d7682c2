package flowtable

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"meshflow/internal/ofsyntax"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

// These tests hold the pipeline to what third-party controllers, such as ONOS, expect of a switch.

func (b *testPipeline) packetOut(inPort uint32, data []byte, port uint32) []Output {
	outputs, err := b.PacketOut(&of.PacketOut{InPort: inPort, Data: data, Actions: []of.Action{of.Output(port)}}, b.now)
	testenv.Check(b, err)
	return outputs
}

func TestAPacketOutThatFloodsARoutedPacketFollowsTheRoutes(t *testing.T) {
	const leaving = "in_port=LOCAL,ip,nw_dst=10.0.0.9,dl_src=02:00:00:00:00:aa,"
	for _, c := range []struct {
		packet string
		port   uint32
		want   string
	}{
		{"in_port=1001,ip,nw_dst=10.0.0.9", of.PortFlood, "[NORMAL]"},
		{"in_port=1000,ipv6,ipv6_dst=2001:db8::9", of.PortFlood, "[NORMAL]"},
		{leaving + "dl_dst=02:00:00:00:00:02", of.PortFlood, "[1002]"},
		{leaving + "dl_dst=02:00:00:00:00:77", of.PortFlood, "[NORMAL]"},
		{"in_port=1001,ip,nw_dst=10.0.0.9", of.PortAll, "[1002]"},
		{"in_port=1001,ip,nw_dst=239.1.1.1", of.PortFlood, "[1002]"},
		{"in_port=1,ip,nw_dst=10.0.0.9", of.PortFlood, "[2]"},
	} {
		b := newTestPipeline(t)
		p := b.packet(c.packet)
		var ports []string
		for _, out := range b.packetOut(p.InPort, p.Frame, c.port) {
			ports = append(ports, ofsyntax.Port(out.Port))
		}
		if fmt.Sprint(ports) != c.want {
			t.Errorf("%s to %s leaves by %v, want %s", c.packet, ofsyntax.Port(c.port), ports, c.want)
		}
	}
}

// discoveryProbe has the addresses that ONOS uses, and the three mandatory TLVs.
func discoveryProbe(etherType uint16, padding int) []byte {
	header := be.AppendUint16([]byte{0xa5, 0x23, 5, 0, 0, 1, 2, 0xeb, 1, 2, 3, 4}, etherType)
	return slices.Concat(header, []byte{2, 2, 7, 'a', 4, 2, 7, '1', 6, 2, 0, 120, 0, 0}, make([]byte, padding))
}

func TestADiscoveryProbeCrossesALinkWithItsAddresses(t *testing.T) {
	b := newTestPipeline(t)
	port, _ := b.Port(1002)
	for _, etherType := range []uint16{etherLLDP, etherBDDP} {
		sent := discoveryProbe(etherType, 0)
		onWire := b.packetOut(of.PortController, sent, port.Number)[0].Frame
		if !bytes.HasPrefix(onWire, slices.Concat(port.PeerMAC[:], port.MAC[:], sent[12:])) {
			t.Errorf("on the wire it is %x", onWire)
		}
		padded := slices.Concat(onWire, make([]byte, minFrameSize-len(onWire)))
		for _, received := range [][]byte{onWire, padded} {
			if got := b.PreparePacketIn(1001, received); !bytes.Equal(got, sent) {
				t.Errorf("sent %x, and the neighbour's controller gets %x", sent, got)
			}
		}
		for size := range len(onWire) {
			if got := b.PreparePacketIn(1001, onWire[:size]); !bytes.Equal(got, onWire[:size]) {
				t.Errorf("cut to %d bytes, it becomes %x", size, got)
			}
		}
		if !bytes.Equal(b.PreparePacketIn(1, onWire), onWire) || !bytes.Equal(b.packetOut(of.PortController, sent, 2)[0].Frame, sent) {
			t.Error("a switch port changes it")
		}
	}

	full := discoveryProbe(etherLLDP, port.MTU-14)
	if onWire := b.packetOut(of.PortController, full, port.Number)[0].Frame; len(onWire) != len(full) {
		t.Errorf("a probe as large as the MTU grows to %d bytes", len(onWire))
	}
	onWire := b.packetOut(of.PortController, discoveryProbe(etherLLDP, 0), port.Number)[0].Frame
	if decoded := gopacket.NewPacket(onWire, layers.LayerTypeEthernet, gopacket.Default); decoded.ErrorLayer() != nil {
		t.Errorf("gopacket cannot decode a frame with the trailer: %v", decoded)
	}
}

// overRateDatapath is a datapath whose meters are all over their first band's rate.
type overRateDatapath struct{ NoDatapath }

func (overRateDatapath) Police(*Meter, int) int { return 0 }

func (b *testPipeline) meterMod(command of.Command, id uint32, band of.Band) error {
	meter := of.Meter{MeterID: id, Flags: of.MeterPktps, Bands: []of.Band{band}}
	return b.MeterMod(&of.MeterMod{Command: command, Meter: meter}, b.owner, b.now)
}

func TestVirtualMetersPolicePacketInsAndTheSlowPath(t *testing.T) {
	b := newTestPipeline(t, "actions=output:1002")
	b.datapath = overRateDatapath{}
	drop := of.Band{Type: of.BandDrop, Rate: 1}
	transit, own := b.packet("in_port=1001,ip,nw_dst=10.0.0.9,ip_dscp=10"), b.packet("in_port=LOCAL,ip,nw_dst=10.0.0.9")
	own.Own = true
	passes := func(p Packet) bool { return len(b.Process(p, b.now)) > 0 }

	testenv.Check(t, b.meterMod(of.CommandAdd, meterController, drop))
	if b.PreparePacketIn(1001, transit.Frame) != nil || !passes(transit) {
		t.Error("the controller meter must drop packet-ins, and nothing else")
	}
	testenv.Check(t, b.meterMod(of.CommandModify, meterController, of.Band{Type: of.BandDSCPRemark, Rate: 1, PrecLevel: 1}))
	if got := describeOutputs(transit, []Output{{Port: 1, Frame: b.PreparePacketIn(1001, transit.Frame)}}); got != "1 ip_dscp=12" {
		t.Errorf("a remarked packet-in is %q", got)
	}

	testenv.Check(t, b.meterMod(of.CommandAdd, meterSlowPath, drop))
	if passes(transit) || !passes(own) || !passes(b.packet("in_port=1001,udp,nw_dst=10.0.0.9,udp_dst=698")) {
		t.Error("the slow-path meter must drop transit, but neither OLSR nor the router's own packets")
	}
	testenv.Check(t, b.meterMod(of.CommandDelete, meterSlowPath, drop))
	if !passes(transit) {
		t.Error("a deleted meter still drops")
	}
}

func TestVirtualMetersAreSeparateFromFlowMeters(t *testing.T) {
	b := newTestPipeline(t)
	b.owner = Controller
	drop := of.Band{Type: of.BandDrop, Rate: 1}
	testenv.Check(t, errors.Join(b.meterMod(of.CommandAdd, 1, drop), b.meterMod(of.CommandAdd, meterController, drop)))
	for _, err := range []error{
		b.try(of.FlowAdd, fmt.Sprint("actions=meter:", meterController)),
		b.meterMod(of.CommandAdd, meterSlowPath-1, drop),
		b.meterMod(of.CommandAdd, of.MeterAll, drop),
	} {
		if refusal, ok := errors.AsType[*of.Error](err); !ok || refusal.Code != of.ErrMeterInvalid {
			t.Errorf("got %v, want an invalid meter", err)
		}
	}
	testenv.Check(t, b.meterMod(of.CommandDelete, of.MeterAll, drop))
	if left, _ := b.Meters(of.MeterAll, b.now); len(left) != 1 || left[0].MeterID != meterController {
		t.Errorf("deleting all meters leaves %v", left)
	}
	b.Forget()
	if left, _ := b.Meters(of.MeterAll, b.now); len(left) != 0 {
		t.Errorf("a lost controller leaves %v", left)
	}
}
