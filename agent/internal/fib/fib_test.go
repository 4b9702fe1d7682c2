package fib

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/agenttest"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/rib"
	"meshflow/agent/internal/statefile"
	"meshflow/agent/internal/uplink"
	"meshflow/internal/netns"
	"meshflow/internal/testenv"
)

func start(t *testing.T, ns *netns.Namespace, store *statefile.Store, flags string) (_ Inputs, stop func(cause error)) {
	protocolsDone, done := make(chan struct{}), make(chan struct{})
	in := Inputs{
		Routes: actor.NewMailbox[protocol.Snapshot](), Uplinks: actor.NewMailbox[uplink.States](),
		Disturbed: actor.NewSignal(), Done: protocolsDone,
	}
	var w *Writer
	testenv.Check(t, ns.Do(func() (err error) {
		w, err = Open(agenttest.Config(t, flags), agenttest.Log, store, in)
		return err
	}))
	ctx, cancel := context.WithCancelCause(t.Context())
	go func() { w.Run(ctx); close(done) }()
	return in, func(cause error) { cancel(cause); close(protocolsDone); <-done }
}

func TestTheKernelFollowsTheRIBAcrossAHandOver(t *testing.T) {
	testenv.Tools(t, "ip")
	ns, store := testenv.QuietNamespace(t), agenttest.Store(t)
	end := &netns.End{In: ns, Name: "mesh0"}
	testenv.Check(t, netns.Connect(end, &netns.End{In: ns, Name: "peer"}))
	testenv.Check(t, end.AddAddresses(netip.MustParsePrefix("10.0.0.1/32")))
	expect := func(want string) {
		t.Helper()
		testenv.Eventually(t, func() error {
			text, _ := ns.Run("ip", "route", "show", "table", "all", "proto", "77")
			if got := strings.Join(strings.Fields(text), " "); got != want {
				return fmt.Errorf("the routes are %q, not %q", got, want)
			}
			return nil
		})
	}
	snapshot := protocol.Snapshot{Interfaces: interfaces.Table{ByName: map[string]kernel.Interface{"mesh0": {Index: end.Index, Up: true}}}}
	nextHop := netip.MustParseAddr("10.0.0.2")
	snapshot.Routes = []rib.Route{{Prefix: rib.DefaultPrefix(nextHop), Interface: "mesh0", NextHop: nextHop}}
	const via = " via 10.0.0.2 dev mesh0 metric 1 onlink"

	in, stop := start(t, ns, store, "--mesh mesh0")
	in.Routes.Post(snapshot)
	expect("default" + via)
	in.Uplinks.Post(uplink.States{"ipv4": uplink.Withdrawn})
	expect("0.0.0.0/1" + via + " 128.0.0.0/1" + via)
	in.Uplinks.Post(nil)
	expect("default" + via)
	_, err := ns.Run("ip", "route", "del", "default")
	testenv.Check(t, err)
	in.Disturbed.Raise()
	expect("default" + via)
	stop(actor.ErrHandOver)
	expect("default" + via)

	in, stop = start(t, ns, store, "--mesh mesh0 --route-table 111")
	saved := agenttest.Read(store, ".routes")
	if saved != `{"version":1,"state":[{"table":111,"protocol":77},{"table":254,"protocol":77}]}` {
		t.Error(saved)
	}
	in.Routes.Post(snapshot)
	expect("default via 10.0.0.2 dev mesh0 table 111 metric 1 onlink")
	stop(nil)
	expect("")
}

func TestReleasedFilesOpenWhole(t *testing.T) {
	agenttest.RoundTrip(t, ".routes", func(from, to *statefile.Store) {
		statefile.Open[[]savedPlace](to, ".routes").Save(statefile.Open[[]savedPlace](from, ".routes").Load())
	})
}
