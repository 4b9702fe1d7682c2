package lab_test

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// A fork has a sender at n1, a relay n2, and receivers at n3 and n4. A legacy router n5 leads from n2 to a third, at n6.
type fork struct {
	testbed
	source, relay *mesh.Node
	hosts         []*mesh.Host // the sender first
	controller    *mesh.Process
	casts         []*load.Cast
	listeners     []*load.Listener
}

func newFork(t *testing.T, hook string) *fork {
	f := &fork{testbed: newTestbed(t, topology.New(6, [2]int{1, 2}, [2]int{2, 3}, [2]int{2, 4}, [2]int{2, 5}, [2]int{5, 6}), hook, "ovs-ofctl")}
	f.source, f.relay = f.Nodes[0], f.Nodes[1]
	for _, n := range []*mesh.Node{f.source, f.Nodes[2], f.Nodes[3], f.Nodes[5]} {
		host, err := n.AddClient()
		f.check(err)
		f.hosts = append(f.hosts, host)
		f.start(n, "--discovery-trust", "any", "--multicast", mesh.ClientInterface)
	}
	f.start(f.relay, "--discovery-trust", "any", "--max-flows", "40")
	f.start(f.Nodes[4], "--hook", "off")
	f.controller = f.startController(f.relay, 5)
	f.await(f.Converged)
	return f
}

// play sends a group in each family, and returns when all receivers have them.
func (f *fork) play(size int) {
	for _, group := range mesh.Groups(1) {
		cast, err := load.NewCast(f.hosts[0], group, 3)
		f.check(err)
		f.Cleanup(cast.Close)
		cast.Play(size, 50*time.Millisecond)
		f.casts = append(f.casts, cast)
		for _, host := range f.hosts[1:] {
			l, err := cast.Join(host)
			f.check(err)
			f.Cleanup(l.Leave)
			f.listeners = append(f.listeners, l)
		}
	}
	f.awaitMore()
}

func (f *fork) awaitMore() {
	f.Helper()
	for i, l := range f.listeners {
		before := l.Heard().Received
		f.await(func() error {
			if l.Heard().Received < before+3 {
				return fmt.Errorf("listener %d gets nothing:\n%s", i, f.show(f.source, "multicast"))
			}
			return nil
		})
	}
}

func (f *fork) awaitModes(modes map[string]int) {
	f.Helper()
	f.await(func() error { return f.source.Serves(modes, mesh.Groups(1)...) })
	f.awaitMore()
}

func (f *fork) wantAllOnce() {
	f.Helper()
	for _, c := range f.casts {
		c.Pause()
	}
	f.await(func() error {
		if at := slices.IndexFunc(f.listeners, func(l *load.Listener) bool { return l.Heard().Missing+l.Heard().Duplicates > 0 }); at >= 0 {
			return fmt.Errorf("listener %d: %+v", at, f.listeners[at].Heard())
		}
		return nil
	})
}

func TestMulticastChangesItsWayWithoutLoss(t *testing.T) {
	t.Parallel()
	for _, hook := range []string{"xdp", "tc"} {
		t.Run(hook, func(t *testing.T) {
			f := newFork(t, hook)
			f.check(f.relay.AllowGroups("tree", 1e6))
			f.play(3000) // in fragments, each too large for one copy
			onTree := map[string]int{"tree": 2, "unicast": 1}
			f.awaitModes(onTree)
			f.awaitShown(f.source, "multicast", "239.1.0.1 1000kbit - 10.100.1.2", "10.0.0.3 tree 239.", "10.0.0.6 unicast")
			f.awaitShown(f.relay, "multicast", "no 10.0.0.3 10.0.0.4")
			if flows := f.show(f.relay, "flows"); strings.Contains(flows, "slow path") {
				t.Errorf("the relay does not replicate in the datapath:\n%s", flows)
			}

			f.sh(f.relay, "for n in $(seq 36); do echo table=5,cookie=7,tcp,tp_dst=$n,actions=drop; done | ovs-ofctl -O OpenFlow13 add-flows tcp:127.0.0.1:%d -", mesh.OpenFlowPort)
			f.awaitModes(map[string]int{"unicast": 3})
			f.ofctl(f.relay, "del-flows", "cookie=7/-1")
			f.awaitModes(onTree)

			_ = f.controller.End(syscall.SIGKILL) // which reports the signal
			f.awaitModes(map[string]int{"kept": 3})
			f.startController(f.relay, 5)
			f.awaitModes(onTree)
			f.wantAllOnce()
		})
	}
}

func TestMulticastOutlastsRestartsWithoutAController(t *testing.T) {
	f := newFork(t, "tc")
	f.check(f.hosts[1].Sysctl("ipv4/conf/eth0/force_igmp_version", "2", "ipv6/conf/eth0/force_mld_version", "1"), f.relay.AllowGroups("adaptive", 1e6))
	f.play(100)
	f.check(f.controller.End(syscall.SIGTERM))
	f.show(f.source, "restart")
	f.show(f.Nodes[2], "restart")
	f.awaitModes(map[string]int{"kept": 3})

	f.listeners[0].Leave()
	f.listeners = f.listeners[1:]
	f.await(func() error {
		groups := mesh.Groups(1)
		return errors.Join(f.source.Serves(map[string]int{"kept": 2}, groups[0]), f.source.Serves(map[string]int{"kept": 3}, groups[1]))
	})
}

func TestMulticastStaysHomeWithoutARuleOrTheTTL(t *testing.T) {
	f := newFork(t, "tc")
	f.check(f.relay.AllowGroups("adaptive", 1e6))
	var held []*load.Listener
	for group, ttl := range map[netip.Addr]int{netip.MustParseAddr("239.2.0.2"): 9, mesh.Groups(3)[0]: 1, mesh.Groups(4)[1]: 2} {
		cast, err := load.NewCast(f.hosts[0], group, ttl)
		f.check(err)
		l, err := cast.Join(f.hosts[1])
		f.check(err)
		t.Cleanup(func() { cast.Close(); l.Leave() })
		cast.Play(100, 50*time.Millisecond)
		held = append(held, l)
	}
	f.play(100)
	f.awaitShown(f.source, "multicast", "239.2.0.2 no rule")
	f.await(func() error {
		if m, err := f.Nodes[2].Multicast(); err != nil || m.Counters["expired"] == 0 {
			return fmt.Errorf("nothing has expired at the receiver's router: %w", err)
		}
		return nil
	})
	for _, l := range held {
		if h := l.Heard(); h.Received > 0 {
			t.Errorf("%+v", h)
		}
	}
}
