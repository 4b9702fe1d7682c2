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

// A multicastTestbed has a sender at n1, a relay n2, and receivers at n3 and n4.
// A legacy router n5 leads from n2 to a third, at n6.
type multicastTestbed struct {
	testbed
	source, relay *mesh.Node
	hosts         []*mesh.Host // the sender first
	controller    *mesh.Process
	streams       []*load.MulticastSender
	listeners     []*load.Listener
}

func newMulticastTestbed(t *testing.T, hook string) *multicastTestbed {
	g := topology.New(6, [2]int{1, 2}, [2]int{2, 3}, [2]int{2, 4}, [2]int{2, 5}, [2]int{5, 6})
	tb := &multicastTestbed{testbed: newTestbed(t, g, hook, "ovs-ofctl")}
	tb.source, tb.relay = tb.Nodes[0], tb.Nodes[1]
	for _, n := range []*mesh.Node{tb.source, tb.Nodes[2], tb.Nodes[3], tb.Nodes[5]} {
		host, err := n.AddClient()
		tb.check(err)
		tb.hosts = append(tb.hosts, host)
		tb.start(n, "--discovery-trust", "any", "--multicast", mesh.ClientInterface)
	}
	tb.start(tb.relay, "--discovery-trust", "any", "--max-flows", "40")
	tb.start(tb.Nodes[4], "--hook", "off")
	tb.controller = tb.startController(tb.relay, 5)
	tb.await(tb.Converged)
	return tb
}

// startStreams sends a group in each family, and returns when all receivers have them.
func (tb *multicastTestbed) startStreams(size int) {
	for _, group := range mesh.Groups(1) {
		sender, err := load.NewMulticastSender(tb.hosts[0], group, 3)
		tb.check(err)
		tb.Cleanup(sender.Close)
		sender.Start(size, 50*time.Millisecond)
		tb.streams = append(tb.streams, sender)
		for _, host := range tb.hosts[1:] {
			l, err := sender.Join(host)
			tb.check(err)
			tb.Cleanup(l.Leave)
			tb.listeners = append(tb.listeners, l)
		}
	}
	tb.awaitPackets()
}

func (tb *multicastTestbed) awaitPackets() {
	tb.Helper()
	for i, l := range tb.listeners {
		before := l.ReceiveStats().Received
		tb.await(func() error {
			if l.ReceiveStats().Received < before+3 {
				return fmt.Errorf("listener %d gets nothing:\n%s", i, tb.show(tb.source, "multicast"))
			}
			return nil
		})
	}
}

func (tb *multicastTestbed) awaitModes(modes map[string]int) {
	tb.Helper()
	tb.await(func() error { return tb.source.Serves(modes, mesh.Groups(1)...) })
	tb.awaitPackets()
}

func (tb *multicastTestbed) wantEachPacketOnce() {
	tb.Helper()
	for _, c := range tb.streams {
		c.Pause()
	}
	tb.await(func() error {
		faulty := func(l *load.Listener) bool { return l.ReceiveStats().Missing+l.ReceiveStats().Duplicates > 0 }
		if at := slices.IndexFunc(tb.listeners, faulty); at >= 0 {
			return fmt.Errorf("listener %d: %+v", at, tb.listeners[at].ReceiveStats())
		}
		return nil
	})
}

func TestMulticastChangesModeWithoutLoss(t *testing.T) {
	t.Parallel()
	for _, hook := range []string{"xdp", "tc"} {
		t.Run(hook, func(t *testing.T) {
			tb := newMulticastTestbed(t, hook)
			tb.check(tb.relay.AllowGroups("tree", 1e6))
			tb.startStreams(3000) // in fragments, each too large for one copy
			onTree := map[string]int{"tree": 2, "unicast": 1}
			tb.awaitModes(onTree)
			tb.awaitShown(tb.source, "multicast", "239.1.0.1 1000kbit - 10.100.1.2", "10.0.0.3 tree 239.", "10.0.0.6 unicast")
			tb.awaitShown(tb.relay, "multicast", "no 10.0.0.3 10.0.0.4")
			if flows := tb.show(tb.relay, "flows"); strings.Contains(flows, "slow path") {
				t.Errorf("the relay does not replicate in the datapath:\n%s", flows)
			}

			const fillTable = "for n in $(seq 36); do echo table=5,cookie=7,tcp,tp_dst=$n,actions=drop; done"
			tb.sh(tb.relay, fillTable+" | ovs-ofctl -O OpenFlow13 add-flows tcp:127.0.0.1:%d -", mesh.OpenFlowPort)
			tb.awaitModes(map[string]int{"unicast": 3})
			tb.ofctl(tb.relay, "del-flows", "cookie=7/-1")
			tb.awaitModes(onTree)

			_ = tb.controller.End(syscall.SIGKILL) // which reports the signal
			tb.awaitModes(map[string]int{"kept": 3})
			tb.startController(tb.relay, 5)
			tb.awaitModes(onTree)
			tb.wantEachPacketOnce()
		})
	}
}

func TestMulticastOutlastsRestartsWithoutAController(t *testing.T) {
	tb := newMulticastTestbed(t, "tc")
	tb.check(tb.hosts[1].Sysctl("ipv4/conf/eth0/force_igmp_version", "2", "ipv6/conf/eth0/force_mld_version", "1"))
	tb.check(tb.relay.AllowGroups("adaptive", 1e6))
	tb.startStreams(100)
	tb.check(tb.controller.End(syscall.SIGTERM))
	tb.show(tb.source, "restart")
	tb.show(tb.Nodes[2], "restart")
	tb.awaitModes(map[string]int{"kept": 3})

	tb.listeners[0].Leave()
	tb.listeners = tb.listeners[1:]
	tb.await(func() error {
		groups := mesh.Groups(1)
		return errors.Join(tb.source.Serves(map[string]int{"kept": 2}, groups[0]), tb.source.Serves(map[string]int{"kept": 3}, groups[1]))
	})
}

func TestMulticastIsNotForwardedWithoutARuleOrTheTTL(t *testing.T) {
	tb := newMulticastTestbed(t, "tc")
	tb.check(tb.relay.AllowGroups("adaptive", 1e6))
	var blocked []*load.Listener
	for group, ttl := range map[netip.Addr]int{netip.MustParseAddr("239.2.0.2"): 9, mesh.Groups(3)[0]: 1, mesh.Groups(4)[1]: 2} {
		sender, err := load.NewMulticastSender(tb.hosts[0], group, ttl)
		tb.check(err)
		l, err := sender.Join(tb.hosts[1])
		tb.check(err)
		t.Cleanup(func() { sender.Close(); l.Leave() })
		sender.Start(100, 50*time.Millisecond)
		blocked = append(blocked, l)
	}
	tb.startStreams(100)
	tb.awaitShown(tb.source, "multicast", "239.2.0.2 no rule")
	tb.await(func() error {
		if m, err := tb.Nodes[2].Multicast(); err != nil || m.Counters["expired"] == 0 {
			return fmt.Errorf("nothing has expired at the receiver's router: %w", err)
		}
		return nil
	})
	for _, l := range blocked {
		if h := l.ReceiveStats(); h.Received > 0 {
			t.Errorf("%+v", h)
		}
	}
}
