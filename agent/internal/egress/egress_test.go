package egress

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/agenttest"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/rib"
	"meshflow/agent/internal/statefile"
	"meshflow/agent/internal/uplink"
	"meshflow/bpf"
)

const version1 = `{"version":1,"state":{"gateways":["10.0.0.1","10.0.0.2"],"former":["10.0.0.3"],"rules":[
	{"Source":"10.1.0.0/24","Destination":"0.0.0.0/0","Moves":true,"TunnelPort":2000,"Shares":[{"Gateway":"10.0.0.1","Weight":1}]},
	{"Source":"0.0.0.0/0","Destination":"0.0.0.0/0","Shares":[{"Gateway":"10.0.0.1","Weight":2},{"Gateway":"10.0.0.2","Weight":3}]}]}}`

type fakeDatapath struct{ actor.Feed[bpf.Exits] }

func (*fakeDatapath) SetTunnelSources([]netip.Prefix) error         { return nil }
func (*fakeDatapath) SetUnwrapping(bool) error                      { return nil }
func (*fakeDatapath) SweepConnections() (map[netip.Addr]int, error) { return nil, nil }

func (d *fakeDatapath) SetExits(e bpf.Exits) error {
	e.Gateways = maps.Clone(e.Gateways)
	d.Publish(e)
	return nil
}

func (d *fakeDatapath) tunnels() (text string) {
	synctest.Wait()
	tunnels := d.Latest().Gateways
	for _, gateway := range slices.SortedFunc(maps.Keys(tunnels), netip.Addr.Compare) {
		text += fmt.Sprint(gateway, " ", tunnels[gateway].MTU, "; ")
	}
	return text
}

func routesTo(gateways ...string) protocol.Snapshot {
	s := protocol.Snapshot{Interfaces: interfaces.Table{ByName: map[string]kernel.Interface{"w0": {MTU: 1500}}}}
	s.MainAddresses = []netip.Addr{netip.MustParseAddr("10.0.0.9")}
	for _, text := range gateways {
		gateway := netip.MustParseAddr(text)
		s.Gateways = append(s.Gateways, gateway)
		s.Routes = append(s.Routes, rib.Route{Prefix: netip.PrefixFrom(gateway, 32), Interface: "w0"})
	}
	return s
}

func TestThePolicyOfVersion1OpensWhole(t *testing.T) {
	p := statefile.Open[savedPolicy](agenttest.Store(t, ".exits", version1), ".exits").Load().policy()
	got := fmt.Sprint(p.gateways, p.former, p.rules[0])
	if got != "[10.0.0.1 10.0.0.2] [10.0.0.3] {10.1.0.0/24 0.0.0.0/0 true 2000 [{10.0.0.1 1}]}" {
		t.Error(got)
	}
}

func TestALostGatewayLeavesTheRulesAtOnceAndKeepsItsTunnelForAWhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		datapath := new(fakeDatapath)
		in := Inputs{Datapath: datapath, Routes: actor.NewMailbox[protocol.Snapshot](), Uplinks: actor.NewMailbox[uplink.States]()}
		in.Uplinks.Post(nil)
		in.Routes.Post(routesTo("10.0.0.1", "10.0.0.2", "10.0.0.4"))
		store := agenttest.Store(t, ".exits", version1)
		go New(agenttest.Config(t, ""), agenttest.Log, store, in).Run(t.Context())
		datapath.Latest().OnTooBig(netip.MustParseAddr("10.0.0.2"), 1300)
		if got := datapath.tunnels(); got != "10.0.0.1 1420; 10.0.0.2 1300; " {
			t.Errorf("at first: %s", got)
		}

		in.Routes.Post(routesTo("10.0.0.2"))
		time.Sleep(gracePeriod / 2)
		got := fmt.Sprint(datapath.tunnels(), datapath.Latest().Rules)
		if got != "10.0.0.1 1420; 10.0.0.2 1300; [{0.0.0.0/0 0.0.0.0/0 false 0 [{10.0.0.2 3}]}]" {
			t.Errorf("within the grace period: %s", got)
		}
		time.Sleep(gracePeriod)
		if got := datapath.tunnels(); got != "10.0.0.2 1300; " {
			t.Errorf("after it: %s", got)
		}
	})
}

func TestAfterACrashTunnelsWaitForTheirRoutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := agenttest.Store(t, ".exits", version1)
		start := func(routes protocol.Snapshot) (*Selector, *fakeDatapath) {
			datapath := new(fakeDatapath)
			in := Inputs{Datapath: datapath, Routes: actor.NewMailbox[protocol.Snapshot](), Uplinks: actor.NewMailbox[uplink.States]()}
			in.Uplinks.Post(nil)
			in.Routes.Post(routes)
			return New(agenttest.Config(t, ""), agenttest.Log, store, in), datapath
		}
		start(routesTo("10.0.0.1", "10.0.0.2"))
		partial := routesTo("10.0.0.2")
		viaSecond := rib.Route{Prefix: netip.MustParsePrefix("0.0.0.0/0"), Originator: partial.Gateways[0]}
		partial.Routes = append([]rib.Route{viaSecond}, partial.Routes...)
		successor, datapath := start(partial)
		go successor.Run(t.Context())
		if got := datapath.tunnels(); got != "10.0.0.1 1420; 10.0.0.2 1420; " || datapath.Latest().Routed[0].IsValid() {
			t.Errorf("at first: %s", got)
		}
		time.Sleep(2 * gracePeriod)
		if got := datapath.tunnels(); got != "10.0.0.2 1420; " || datapath.Latest().Routed[0] != viaSecond.Originator {
			t.Errorf("when no route has come: %s", got)
		}
	})
}

func TestReleasedFilesOpenWhole(t *testing.T) {
	agenttest.RoundTrip(t, ".exits", func(from, to *statefile.Store) {
		policy := statefile.Open[savedPolicy](from, ".exits").Load().policy()
		statefile.Open[savedPolicy](to, ".exits").Save(policy.saved())
	})
}
