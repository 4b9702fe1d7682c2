package topology_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/meshtest"
	"meshflow/controller/internal/record"
	"meshflow/controller/internal/topology"
	of "meshflow/openflow"
)

func TestALinkNeedsBothEnds(t *testing.T) {
	m := meshtest.New(false, [3]int{1, 2, 1}, [3]int{2, 3, 1})
	m.Events = nil
	m.SetLinkState(meshtest.Addr(3), nil)
	if len(m.Events) != 2 || m.Events[0].Kind != "link-down" || m.Events[1].Kind != "router-vanished" {
		t.Errorf("events: %+v", m.Events)
	}
	samples, err := m.LinkHistory(meshtest.Addr(2), meshtest.Addr(3))
	if err != nil || samples[len(samples)-1].Loss != 1 {
		t.Errorf("history: %+v, %v", samples, err)
	}
	m.EndUpdate()
	if m.Node(meshtest.Addr(3)) != nil || m.Updating() {
		t.Error("the update's end leaves the unused node")
	}
}

func TestOnlyAPrefixThatIsWhollyOneRoutersIsSteered(t *testing.T) {
	p := netip.MustParsePrefix
	m := meshtest.New(false, [3]int{1, 2, 1})
	m.Connect(1, p("0.0.0.0/0"), p("192.168.0.0/16"))
	m.Connect(2, p("0.0.0.0/0"), p("192.168.5.0/24"))
	m.Replan(m.Graphs[0])
	one, two := m.Node(meshtest.Addr(1)), m.Node(meshtest.Addr(2))
	const want = "[10.1.0.1/32 192.168.0.0/16] [10.1.0.1/32] [10.1.0.2/32 192.168.5.0/24]"
	if got := fmt.Sprint(one.Routed, one.Steered, two.Steered); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	if origin, _ := m.Graphs[0].Lookup(two, netip.MustParseAddr("198.51.100.1")); origin.Node != two || !origin.Anycast {
		t.Errorf("the Internet is not behind the nearest gateway: %+v", origin)
	}
}

func TestALocalRouterTakesOverFromARemoteOne(t *testing.T) {
	m := meshtest.New(false, [3]int{1, 2, 1})
	remote := topology.NewRouter(1, time.Time{})
	remote.Remote = true
	remote.Published = new(record.Router)
	m.Describe(remote, &of.MeshRouter{Addresses: []netip.Addr{meshtest.Addr(1)}})
	m.Attach(remote)
	m.Report(remote, &of.MeshTraffic{RestKbps: 7})
	m.Events = nil

	local := m.Connect(1).Router
	if m.Node(meshtest.Addr(1)).Router != local || !remote.Replaced || local.Published != remote.Published || local.Traffic.RestKbps != 7 {
		t.Errorf("the local router is %+v", local)
	}
	if slices.ContainsFunc(m.Events, func(e api.Event) bool { return e.Kind == "router-connected" }) {
		t.Error("a change of master counts as a new connection")
	}
}
