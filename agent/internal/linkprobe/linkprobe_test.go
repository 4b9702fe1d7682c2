package linkprobe

import (
	"context"
	"fmt"
	"net/netip"
	"sync/atomic"
	"testing"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/agenttest"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/ports"
	"meshflow/agent/internal/protocol"
	"meshflow/internal/netns"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

// busyLink stands in for the datapath and for the protocols.
type busyLink struct {
	packets atomic.Uint64
	failed  atomic.Bool
}

func (*busyLink) Running() bool                                { return true }
func (*busyLink) SetWatching(context.Context, bool)            {}
func (*busyLink) SetLinkMTUs(context.Context, []protocol.Link) {}

func (l *busyLink) PortUsage(uint32) (rx, tx of.Counter) {
	return rx, of.Counter{Packets: l.packets.Add(1000)}
}

func (l *busyLink) SetVerdict(_ context.Context, _ []protocol.Link, v protocol.Verdict) {
	l.failed.Store(v == protocol.LinkFailed)
}

func TestALinkFailsWhenItsEchoesStopAndIsUsedAgainWhenProbingIsOff(t *testing.T) {
	near, far := &netns.End{In: testenv.QuietNamespace(t), Name: "mesh0"}, &netns.End{In: testenv.QuietNamespace(t), Name: "mesh0"}
	testenv.Check(t, netns.Connect(near, far))
	local, remote := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2")
	testenv.Check(t, near.AddAddresses(netip.PrefixFrom(local, 24)))
	testenv.Check(t, far.AddAddresses(netip.PrefixFrom(remote, 24)))
	testenv.Check(t, far.In.Sysctl("ipv4/ip_forward", "1"))

	link := new(busyLink)
	in := Inputs{Ports: actor.NewMailbox[ports.Snapshot](), Counters: link}
	port := ports.Neighbor{Number: 1001, Interface: "mesh0", MAC: ports.MAC(far.MAC), Addresses: []netip.Addr{remote}}
	snapshot := ports.Snapshot{Ports: []ports.Neighbor{port}}
	snapshot.Interfaces = interfaces.Table{ByName: map[string]kernel.Interface{"mesh0": {Name: "mesh0", Index: near.Index, MTU: 1500}}}
	snapshot.Links = []protocol.Link{{Interface: "mesh0", Local: local, Remote: remote, Symmetric: true}}
	in.Ports.Post(snapshot)
	prober := New(agenttest.Config(t, ""), agenttest.Log, in, link)
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- near.In.Do(func() error { prober.Run(ctx); return nil }) }()
	defer func() {
		cancel()
		testenv.Check(t, <-done)
	}()
	expect := func(state string, failed bool) {
		t.Helper()
		testenv.Eventually(t, func() error {
			results, err := prober.Results(ctx)
			if results[1001].State != state || link.failed.Load() != failed {
				return fmt.Errorf("%v; failed: %v", results, link.failed.Load())
			}
			return err
		})
	}
	expect("working", false)
	testenv.Check(t, far.In.Sysctl("ipv4/ip_forward", "0"))
	expect("failed", true)
	testenv.Check(t, prober.Reconfigure(ctx, agenttest.Config(t, "--link-probes=false")))
	expect("", false)
}
