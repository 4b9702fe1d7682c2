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
func (r rig) steerThroughRelay() (relayDaemon *mesh.Process) {
	source, relay, sink := r.Nodes[0], r.Nodes[1], r.Nodes[2]
	r.start(source)
	r.start(sink)
	relayDaemon = r.start(relay)
	r.await(r.Converged)
	r.sh(source, "ip route add %v via %v", unrouted, relay.IPv4)
	r.sh(sink, "ip address add %v/32 dev %s scope link", unrouted, mesh.Interface)
	r.ofctl(relay, "add-group", fmt.Sprintf("group_id=1,type=ff,bucket=watch_port:%d,output:%[1]d", r.port(relay, sink).Number))
	r.ofctl(relay, "add-flow", fmt.Sprintf("in_port=%d,ip,nw_dst=%v,actions=group:1", r.port(relay, source).Number, unrouted))
	return relayDaemon
}

func (r rig) awaitMore(stream *mesh.Stream) {
	r.Helper()
	want := stream.Received() + 200
	r.await(func() error {
		if got := stream.Received(); got < want {
			return fmt.Errorf("the stream stands at %d packets", got)
		}
		return nil
	})
}

func TestFlowsSteerAndCountThroughCrashes(t *testing.T) {
	eachHook(t, func(t *testing.T, hook string) {
		r := newRig(t, topology.Grid(3, 1), hook, "ip", "ovs-ofctl")
		relay := r.Nodes[1]
		daemon := r.steerThroughRelay()
		stream, err := r.Nodes[0].Stream(r.Nodes[2], unrouted, time.Millisecond)
		r.check(err)
		defer stream.Stop()
		for range 2 {
			_ = daemon.End(syscall.SIGKILL)
			r.awaitMore(stream)
			daemon = r.start(relay)
			r.wantHook(relay, hook)
			r.awaitMore(stream)
		}
		tally := stream.Stop()
		if tally.Lost+tally.Duplicated != 0 {
			t.Errorf("%+v", tally)
		}
		r.check(contains(r.show(relay, "flows"), fmt.Sprintf("n_packets=%d,", tally.Sent)), daemon.End(syscall.SIGTERM))
		r.start(relay)
		r.awaitShown(relay, "status", "0 of 8192 flows")
	})
}

func TestRestartsLoseNoPacket(t *testing.T) { wantPass(t, scenario(t, "restart")) }

func TestFlowsLapseWhileTheDaemonHangs(t *testing.T) {
	r := newRig(t, topology.Grid(3, 1), "tc", "ip", "ovs-ofctl")
	source, relay, sink := r.Nodes[0], r.Nodes[1], r.Nodes[2]
	daemon := r.steerThroughRelay()
	r.sh(relay, "ip route add %v via %v", unrouted, sink.IPv4)
	r.sh(sink, "ip route add %v via %v metric 100000", source.IPv4, relay.IPv4) // outlasts OLSR's
	r.ofctl(relay, "add-flow", "priority=60000,icmp,actions=drop")
	dropped := func() error {
		if source.Ping(unrouted) == nil {
			return errors.New("pings pass the flow that drops them")
		}
		return nil
	}
	r.check(dropped(), daemon.Signal(syscall.SIGSTOP))
	r.await(func() error { return source.Ping(unrouted) })
	r.check(daemon.Signal(syscall.SIGCONT))
	r.await(dropped)
}

func TestAControllersFlowsGoIfItDoesNotReturnAfterACrash(t *testing.T) {
	r := newRig(t, topology.New(1), "tc", "ovs-ofctl")
	n := r.Nodes[0]
	controller, err := n.Spawn("meshflow-lab", "steer", "udp actions=drop")
	r.check(err)
	flags := []string{"--controller", "tcp:127.0.0.1:6653"}
	daemon := r.start(n, flags...)
	r.awaitShown(n, "flows", "udp")
	r.ofctl(n, "add-flow", "tcp,actions=drop")
	_, _ = daemon.End(syscall.SIGKILL), controller.End(syscall.SIGKILL)
	r.start(n, flags...)
	r.awaitShown(n, "status", "1 of 8192 flows")
	r.check(contains(r.show(n, "flows"), "tcp"), contains(n.Log(), "no controller has returned"))
}

func TestASuccessorSweepsWhatItDoesNotNeed(t *testing.T) {
	r := newRig(t, topology.New(1), "xdp", "ip", "bpftool")
	n := r.Nodes[0]
	_, ports, err := n.Cables("port", "far", 1)
	r.check(err)
	state := func(device string) string {
		return r.sh(n, "ip -d link show %s | grep -o -E 'promiscuity [0-9]+|xdp'; bpftool net show dev %[1]s", device)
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
		daemon := r.start(n, c.flags...)
		r.show(n, "status")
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
	r := newRig(t, topology.Grid(3, 1), "xdp", "ip", "ovs-ofctl", "bpftool")
	source, relay := r.Nodes[0], r.Nodes[1]
	daemon := r.steerThroughRelay()
	pins := "/sys/fs/bpf/meshflow/" + relay.Instance
	xdp := fmt.Sprintf("%s/hooks/%d/xdp", pins, r.index(relay))
	r.sh(relay, "bpftool link detach pinned %s", xdp)
	r.await(func() error { return contains(relay.Log(), "it is attached again") })
	r.check(os.RemoveAll(pins))
	r.await(func() error { _, err := os.Stat(xdp); return err })
	r.show(relay, "status")
	_ = daemon.End(syscall.SIGKILL)
	if r.check(source.Ping(unrouted)); strings.Contains(relay.Log(), "cannot put back") {
		t.Error("mending failed")
	}
}

func TestASuccessorKeepsTheMainAddress(t *testing.T) {
	r := newRig(t, topology.New(1), "off", "ip")
	n := r.Nodes[0]
	r.sh(n, "ip link add late up type veth peer other; ip address add 10.7.0.1/24 dev late")
	_, err := n.StartMeshflowBare("--mesh", "late", "--mesh", mesh.Interface)
	r.check(err)
	r.awaitShown(n, "status", "ipv4 10.0.0.1 ")
	r.sh(n, "ip link set other up")
	r.awaitShown(n, "status", "late mesh up 10.7.0.1")
	r.show(n, "restart")
	r.check(contains(r.show(n, "status"), "ipv4 10.0.0.1 "))
}
