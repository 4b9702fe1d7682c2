package reporter

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"meshflow/agent/internal/linkprobe"
	"meshflow/agent/internal/ports"
	"meshflow/olsr"
	of "meshflow/openflow"
)

func TestALinkIsReportedOnceItIsUsableAndHasItsPort(t *testing.T) {
	var s snapshot
	var known ports.Snapshot
	for n, c := range []struct {
		iface   string
		cost    olsr.Cost
		hasPort bool
	}{{"radio", 1024, true}, {"radio", 1024, false}, {"radio", olsr.Unusable, true}, {"tunnel", 2048, false}} {
		a := netip.AddrFrom4([4]byte{10, 0, 0, byte(n + 1)})
		s.links = append(s.links, olsr.Link{Interface: c.iface, Remote: a, Neighbor: a, Cost: c.cost})
		s.neighbors = append(s.neighbors, olsr.Neighbor{Addr: a})
		port := ports.Neighbor{Number: uint32(1001 + n), Interface: c.iface, MAC: ports.MAC{byte(n)}, Addresses: []netip.Addr{a}}
		port.Up = c.hasPort
		known.Ports = append(known.Ports, port)
	}
	capacities := map[string]capacity{
		"radio":  {kind: of.InterfaceRadio, shaped: 5000, stations: map[[6]byte]uint32{{0}: 9000}},
		"tunnel": {kind: of.InterfaceTunnel, whole: 700},
	}
	var got string
	for _, l := range describeLinks(s, known, capacities, map[uint32]linkprobe.Result{1001: {Delay: 2 * time.Millisecond}}) {
		got += fmt.Sprintln(l.Neighbor, l.Port, l.DelayUs, l.CapacityKbps, l.Radio)
	}
	if got != "10.0.0.1 1001 2000 5000 true\n10.0.0.4 0 0 700 false\n" {
		t.Error(got)
	}
}

func TestOnlyAStructuralChangeIsUrgentAndAStoppedWatcherHearsNone(t *testing.T) {
	var w Watchers
	var urgent []bool
	stop := w.Watch(func(_ of.Reports, isUrgent bool) { urgent = append(urgent, isUrgent) })
	w.TopologyChanged(false)
	w.TopologyChanged(true)
	stop()
	w.Notifier(of.ReportRouter)()
	if fmt.Sprint(urgent) != "[false true false]" {
		t.Error(urgent)
	}
}
