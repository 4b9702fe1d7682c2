package kernel

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"meshflow/internal/netns"
	"meshflow/internal/testenv"
)

func TestWhatChangesForwardingIsReportedAndJudged(t *testing.T) {
	testenv.Tools(t, "ip", "sysctl")
	for _, c := range []struct {
		command      string
		byConnection bool
	}{
		{"ip route add 10.9.0.0/16 via 10.8.0.2", false},
		{"ip rule add from 10.7.0.0/16 table 7", false},
		{"ip neighbor del 10.8.0.2 dev near", false},
		{"ip link set near mtu 1400", false},
		{"sysctl net.ipv4.conf.near.forwarding=1", false},
		{"ip rule add dport 53 table 7", true},
		{"ip -6 rule add sport 1000-2000 prohibit", true},
		{"ip route add default table 7 nexthop via 10.8.0.2 nexthop via 10.8.0.3", true},
	} {
		t.Run(c.command, func(t *testing.T) {
			ns := testenv.QuietNamespace(t)
			run := func(command string) {
				words := strings.Fields(command)
				_, err := ns.Run(words[0], words[1:]...)
				testenv.Check(t, err)
			}
			testenv.Check(t, netns.Connect(&netns.End{In: ns, Name: "near"}, &netns.End{In: ns, Name: "far"}))
			run("sysctl net.ipv4.conf.near.forwarding=0")
			run("ip address add 10.8.0.1/24 dev near")
			run("ip neighbor add 10.8.0.2 lladdr 02:00:00:00:00:02 dev near")
			changes := watchChanges(t, ns)

			run(c.command)
			want := ForwardingChanged
			if c.byConnection {
				want |= RouteKeysChanged
			}
			testenv.Eventually(t, func() error {
				if got := Change(changes.Load()) & (ForwardingChanged | RouteKeysChanged); got != want {
					return fmt.Errorf("the changes are %b, want %b", got, want)
				}
				return nil
			})
			if got, err := netns.Get(ns, RoutesByConnection); err != nil || got != c.byConnection {
				t.Errorf("RoutesByConnection() = %v, %v", got, err)
			}
		})
	}
}

// watchChanges collects every Change in a namespace until the test ends.
func watchChanges(t *testing.T, ns *netns.Namespace) *atomic.Uint32 {
	watcher, err := netns.Get(ns, func() (*Watcher, error) { return NewWatcher(0, 0) })
	testenv.Check(t, err)
	changes := new(atomic.Uint32)
	ctx, stop := context.WithCancel(t.Context())
	var reader sync.WaitGroup
	reader.Go(func() {
		report := func(c Change) { changes.Or(uint32(c)) }
		if err := ns.Do(func() error { return watcher.Run(ctx, report, func(Station) {}) }); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(func() {
		stop()
		reader.Wait()
		testenv.Check(t, watcher.Close())
	})
	return changes
}
