package lab_test

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// unrouted is an address that no router announces.
var unrouted = netip.MustParseAddr("192.0.2.9")

// steerThroughRelay starts three routers in a line, and gives the last an address that only a flow of the relay reaches.
func (tb testbed) steerThroughRelay() (relayDaemon *mesh.Process) {
	source, relay, sink := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	tb.start(source)
	tb.start(sink)
	relayDaemon = tb.start(relay)
	tb.await(tb.Converged)
	tb.sh(source, "ip route add %v via %v", unrouted, relay.IPv4)
	tb.sh(sink, "ip address add %v/32 dev %s scope link", unrouted, mesh.Interface)
	tb.ofctl(relay, "add-group", fmt.Sprintf("group_id=1,type=ff,bucket=watch_port:%d,output:%[1]d", tb.port(relay, sink).Number))
	tb.ofctl(relay, "add-flow", fmt.Sprintf("in_port=%d,ip,nw_dst=%v,actions=group:1", tb.port(relay, source).Number, unrouted))
	return relayDaemon
}

// awaitPackets waits until 200 more packets of a stream have arrived.
func (tb testbed) awaitPackets(stream *mesh.Stream) {
	tb.Helper()
	want := stream.Received() + 200
	tb.await(func() error {
		if got := stream.Received(); got < want {
			return fmt.Errorf("the stream stands at %d packets", got)
		}
		return nil
	})
}

func TestFlowsSteerAndCountThroughCrashes(t *testing.T) {
	eachHook(t, func(t *testing.T, hook string) {
		tb := newTestbed(t, topology.Grid(3, 1), hook, "ip", "ovs-ofctl")
		relay := tb.Nodes[1]
		daemon := tb.steerThroughRelay()
		stream, err := tb.Nodes[0].Stream(tb.Nodes[2], unrouted, time.Millisecond)
		tb.check(err)
		defer stream.Stop()
		for range 2 {
			_ = daemon.End(syscall.SIGKILL)
			tb.awaitPackets(stream)
			daemon = tb.start(relay)
			tb.wantHook(relay, hook)
			tb.awaitPackets(stream)
		}
		stats := stream.Stop()
		if stats.Lost+stats.Duplicated != 0 {
			t.Errorf("%+v", stats)
		}
		tb.check(contains(tb.show(relay, "flows"), fmt.Sprintf("n_packets=%d,", stats.Sent)), daemon.End(syscall.SIGTERM))
		tb.start(relay)
		tb.awaitShown(relay, "status", "0 of 8192 flows")
	})
}

func TestRestartsLoseNoPacket(t *testing.T) { wantPass(t, runScenario(t, "restart")) }

func TestFlowsStopApplyingWhileTheDaemonHangs(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "tc", "ip", "ovs-ofctl")
	source, relay, sink := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	daemon := tb.steerThroughRelay()
	tb.sh(relay, "ip route add %v via %v", unrouted, sink.IPv4)
	tb.sh(sink, "ip route add %v via %v metric 100000", source.IPv4, relay.IPv4) // outlasts OLSR's
	tb.ofctl(relay, "add-flow", "priority=60000,icmp,actions=drop")
	dropped := func() error {
		if source.Ping(unrouted) == nil {
			return errors.New("pings pass the flow that drops them")
		}
		return nil
	}
	tb.check(dropped(), daemon.Signal(syscall.SIGSTOP))
	tb.await(func() error { return source.Ping(unrouted) })
	tb.check(daemon.Signal(syscall.SIGCONT))
	tb.await(dropped)
}

func TestAControllersFlowsGoIfItDoesNotReturnAfterACrash(t *testing.T) {
	tb := newTestbed(t, topology.New(1), "tc", "ovs-ofctl")
	n := tb.Nodes[0]
	controller, err := n.Spawn("meshflow-lab", "steer", "udp actions=drop")
	tb.check(err)
	flags := []string{"--controller", "tcp:127.0.0.1:6653"}
	daemon := tb.start(n, flags...)
	tb.awaitShown(n, "flows", "udp")
	tb.ofctl(n, "add-flow", "tcp,actions=drop")
	_, _ = daemon.End(syscall.SIGKILL), controller.End(syscall.SIGKILL)
	tb.start(n, flags...)
	tb.awaitShown(n, "status", "1 of 8192 flows")
	tb.check(contains(tb.show(n, "flows"), "tcp"), contains(n.Log(), "no controller has returned"))
}

func TestASuccessorRemovesWhatItDoesNotNeed(t *testing.T) {
	tb := newTestbed(t, topology.New(1), "xdp", "ip", "bpftool")
	n := tb.Nodes[0]
	_, ports, err := n.VethPairs("port", "far", 1)
	tb.check(err)
	state := func(device string) string {
		return tb.sh(n, "ip -d link show %s | grep -o -E 'promiscuity [0-9]+|xdp'; bpftool net show dev %[1]s", device)
	}
	port, radio := state(ports[0]), state(mesh.Interface)
	for _, c := range []struct {
		flags                  []string
		portHooked, meshHooked bool
	}{
		{[]string{"--switch-port", ports[0]}, true, true},
		{[]string{"--switch-port", ports[0]}, true, true},
		{nil, false, true},
		{[]string{"--hook", "off"}, false, false},
	} {
		daemon := tb.start(n, c.flags...)
		tb.show(n, "status")
		_ = daemon.End(syscall.SIGKILL)
		if (state(ports[0]) != port) != c.portHooked || (state(mesh.Interface) != radio) != c.meshHooked {
			t.Fatalf("after %v:\n%s%s", c.flags, state(ports[0]), state(mesh.Interface))
		}
	}
	for _, path := range []string{"/sys/fs/bpf/meshflow/" + n.Instance, "/run/meshflow/" + n.Instance + ".modes"} {
		if _, err := os.Stat(path); err == nil {
			t.Errorf("%s is left", path)
		}
	}
}

func TestHooksThatSomeoneRemovesAreAttachedAgain(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "xdp", "ip", "ovs-ofctl", "bpftool")
	source, relay := tb.Nodes[0], tb.Nodes[1]
	daemon := tb.steerThroughRelay()
	pins := "/sys/fs/bpf/meshflow/" + relay.Instance
	xdp := fmt.Sprintf("%s/hooks/%d/xdp", pins, tb.meshIndex(relay))
	tb.sh(relay, "bpftool link detach pinned %s", xdp)
	tb.await(func() error { return contains(relay.Log(), "it is attached again") })
	tb.check(os.RemoveAll(pins))
	tb.await(func() error { _, err := os.Stat(xdp); return err })
	tb.show(relay, "status")
	_ = daemon.End(syscall.SIGKILL)
	tb.check(source.Ping(unrouted))
	if strings.Contains(relay.Log(), "cannot put back") {
		t.Error("the daemon could not restore a hook or a pin")
	}
}

func TestASuccessorKeepsTheMainAddress(t *testing.T) {
	tb := newTestbed(t, topology.New(1), "off", "ip")
	n := tb.Nodes[0]
	tb.sh(n, "ip link add late up type veth peer other; ip address add 10.7.0.1/24 dev late")
	_, err := n.StartMeshflowBare("--mesh", "late", "--mesh", mesh.Interface)
	tb.check(err)
	tb.awaitShown(n, "status", "ipv4 10.0.0.1 ")
	tb.sh(n, "ip link set other up")
	tb.awaitShown(n, "status", "late mesh up 10.7.0.1")
	tb.show(n, "restart")
	tb.check(contains(tb.show(n, "status"), "ipv4 10.0.0.1 "))
}
