package lab_test

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"meshflow/internal/netns"
	"meshflow/internal/testenv"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

func TestTransitNeedsNoKernelForwarding(t *testing.T) {
	eachHook(t, func(t *testing.T, hook string) {
		tb := newTestbed(t, topology.Grid(3, 1), hook, "nft", "bpftool")
		a, relay, b := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
		tb.blockForwarding(relay)
		tb.startAll("--transit", "fast", "--link-probes=false") // a relay that stops forwarding would fail the probes
		tb.wantHook(relay, hook)
		for _, to := range b.Addresses() {
			tb.await(func() error { return a.Ping(to) })
			tb.check(a.Transfer(b, to, 1<<20))
		}

		// A flow needs not even the kernel's routes.
		tb.check(relay.Sysctl("ipv4/ip_forward", "0"))
		tb.awaitUnreachable(a, b)
		tb.check(tb.client(relay).AddFlows(
			fmt.Sprintf("ip,nw_dst=%v actions=output:%d", b.IPv4, tb.port(relay, b).Number),
			fmt.Sprintf("ip,nw_dst=%v actions=output:%d", a.IPv4, tb.port(relay, a).Number),
		), a.Ping(b.IPv4))
		tb.check(contains(tb.show(relay, "flows"), "n_packets=1, n_bytes=68, priority=32768,ip,nw_dst=10.0.0.3"))
		dump := tb.sh(relay, "bpftool map dump pinned /sys/fs/bpf/meshflow/%s/flows", relay.Instance)
		tb.check(contains(dump, `"ip_dst": [10,0,0,3,`, `"priority": 32768`))
	})
}

func TestXDPReachesAnInterfaceOnTcAndFollowsRouteChanges(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "xdp", "nft", "ip")
	a, relay, b := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	// A bridge has no native XDP.
	tb.check(tb.SetCut(relay, b, true))
	tb.veth("cable", relay, b, 0)
	tb.sh(relay, "ip link add br0 up type bridge; ip link set cable master br0; ip address add 10.1.0.2/24 dev br0")
	tb.sh(b, "ip address add 10.1.0.3/24 dev cable")
	tb.blockForwarding(relay)
	tb.start(a)
	tb.start(relay, "--mesh", "br0", "--transit", "fast")
	tb.start(b, "--mesh", "cable", "--hook", "off")
	tb.awaitShown(relay, "status", "br0 mesh up 10.1.0.2 tc no xdp here", "xdp --hook xdp")
	tb.await(func() error { return a.Ping(b.IPv4) })

	tb.sh(relay, "ip rule add to %v ipproto icmp blackhole", b.IPv4)
	tb.awaitUnreachable(a, b)
}

func (tb testbed) awaitUnreachable(from, to *mesh.Node) {
	tb.Helper()
	tb.await(func() error {
		if from.Ping(to.IPv4) == nil {
			return errors.New("pings still cross")
		}
		return nil
	})
}

func TestWithoutBPFTheKernelRoutesAlone(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "xdp", "nft", "setpriv")
	a, relay, b := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	_, err := relay.Spawn("setpriv", "--bounding-set=-bpf,-sys_admin,-perfmon",
		"meshflow", "run", "--mesh", mesh.Interface, "--instance", relay.Instance)
	tb.check(err)
	tb.start(a)
	tb.start(b)
	tb.await(tb.Converged)
	tb.check(a.Ping(b.IPv4), contains(tb.show(relay, "status"), "the kernel alone routes", "BPF did not load"))
	tb.blockForwarding(relay)
	if a.Ping(b.IPv4) == nil {
		t.Error("blockForwarding, which other tests rely on, stops nothing")
	}
}

// addLAN gives a node a host behind it, outside the mesh.
func (tb testbed) addLAN(n *mesh.Node) *netns.Namespace {
	host, err := netns.New()
	tb.check(err)
	tb.Cleanup(func() { tb.check(host.Close()) })
	near, far := &netns.End{In: n.Namespace, Name: "lan"}, &netns.End{In: host, Name: "eth0"}
	tb.check(netns.Connect(near, far))
	tb.addAddresses(near, "192.168.5.1/24")
	tb.addAddresses(far, "192.168.5.2/24")
	_, err = host.Run("ip", "route", "add", "default", "via", "192.168.5.1")
	tb.check(err)
	return host
}

func TestTracerouteAndPathMTUDiscovery(t *testing.T) {
	eachHook(t, func(t *testing.T, hook string) {
		tb := newTestbed(t, topology.Grid(4, 1), hook, "traceroute", "ping", "ip")
		a, narrow, b := tb.Nodes[0], tb.Nodes[2], tb.Nodes[3]
		// The last hop is a second, narrower cable.
		tb.check(tb.SetCut(narrow, b, true))
		near, far := tb.veth("cable", narrow, b, 1300)
		tb.check(near.PrepareForXDP(), far.PrepareForXDP())
		tb.addAddresses(near, "10.1.0.3/24", "fd00::3/64")
		tb.addAddresses(far, "10.1.0.4/24", "fd00::4/64")
		for _, n := range tb.Nodes {
			tb.start(n, mesh.Each("--mesh", map[*mesh.Node][]string{narrow: {"cable"}, b: {"cable"}}[n])...)
		}
		steered := fmt.Sprintf("in_port=%d actions=output:%d", tb.port(narrow, tb.Nodes[1]).Number, tb.port(narrow, b).Number)
		for _, flows := range [][]string{nil, {steered}} {
			tb.check(tb.client(narrow).AddFlows(flows...))
			for i, to := range b.Addresses() {
				tb.await(func() error { return a.Ping(to) })
				tb.await(func() error { // the kernel limits the rate of ICMP errors
					hops := tb.sh(a, "traceroute -n -q 1 -w 1 -m 3 %v", to)
					first, second := tb.Nodes[1].Addresses()[i], narrow.Addresses()[i]
					return contains(hops, fmt.Sprint("1 ", first), fmt.Sprint("2 ", second), fmt.Sprint("3 ", to))
				})
				tb.sh(a, "ip route flush cache; ip -6 route flush cache")
				tb.await(func() error {
					return contains(tb.sh(a, "ping -c 1 -W 1 -M do -s 1400 %v || true; ip route get %[1]v", to), "mtu 1300")
				})
				tb.check(a.Transfer(b, to, 1<<20))
			}
		}
	})
}

func TestACatchAllDropCutsNoRouterOff(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "xdp")
	a, relay, b := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	// The flow is there before any neighbour is, and the controller lies beyond the relay.
	tb.start(relay, "--controller", "tcp:10.0.0.3:6653")
	tb.check(tb.client(relay).AddFlows("priority=65535 actions=drop"))
	tb.start(a, "--controller", "tcp:10.0.0.3:6653")
	tb.start(b)
	_, err := b.Spawn("meshflow-lab", "steer", "priority=65534 actions=drop")
	tb.check(err)
	tb.await(tb.Converged)
	for _, n := range []*mesh.Node{a, relay} {
		tb.awaitShown(n, "status", "connected as equal")
		tb.awaitShown(n, "flows", "priority=65534")
	}
	tb.check(a.Ping(relay.IPv4), a.Ping(relay.IPv6), relay.Ping(b.IPv4))
	if a.Ping(b.IPv4) == nil {
		t.Error("the flow does not drop transit")
	}
}

func TestTheMeshsEdgePassesTheFirewallAndThenTheTable(t *testing.T) {
	tb := newTestbed(t, diamond, "xdp", "nft", "ping", "ip")
	edge, left, right, far := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2], tb.Nodes[3]
	host := tb.addLAN(edge)
	tb.nft(edge, "table ip nat { chain out { type nat hook postrouting priority 100; oifname mesh0 masquerade; }; }")
	tb.startAll()
	for _, via := range []*mesh.Node{left, right} {
		steer := fmt.Sprintf("reset_counts,in_port=LOCAL,icmp,nw_src=%v actions=output:%d", edge.IPv4, tb.port(edge, via).Number)
		tb.check(tb.client(edge).AddFlows(steer), tb.client(via).AddFlows(fmt.Sprintf("icmp,nw_dst=%v actions=NORMAL", far.IPv4)))
		_, err := host.Run("ping", "-c", "3", "-i", "0.01", far.IPv4.String())
		tb.check(err, contains(tb.show(edge, "flows"), "n_packets=3,"), contains(tb.show(via, "flows"), "n_packets=3,"))
	}

	tb.check(tb.client(edge).AddFlows("priority=65535,in_port=LOCAL actions=drop"), edge.Ping(far.IPv4))
	if _, err := host.Run("ping", "-c", "1", "-W", "1", far.IPv4.String()); err == nil {
		t.Error("a flow cannot drop what enters the mesh")
	}
}

func TestWhatLeavesTheMeshMeetsTheFirewall(t *testing.T) {
	tb := newTestbed(t, topology.Grid(2, 1), "xdp", "nft", "ip")
	a, edge := tb.Nodes[0], tb.Nodes[1]
	host := netip.MustParseAddr("192.168.5.2")
	tb.addLAN(edge)
	tb.start(a)
	tb.start(edge, "--announce", "192.168.5.0/24")
	tb.await(func() error { return a.Ping(host) })
	tb.blockForwarding(edge)
	if a.Ping(host) == nil {
		t.Error("the fast path went around the firewall")
	}
}

// Copies make XDP hand over to tc, and MPLS takes the slow path, also with super-packets.
func TestEachPacketIsCountedOnceOnEveryPath(t *testing.T) {
	eachHook(t, func(t *testing.T, hook string) {
		tb := newTestbed(t, topology.Grid(3, 1), hook)
		a, relay, b := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
		tb.startAll()
		tb.await(func() error { return a.Ping(b.IPv4) })
		onward := tb.port(relay, b).Number
		for _, actions := range []string{
			"NORMAL", "LOCAL", "output:1999", fmt.Sprint("output:", onward), fmt.Sprint("NORMAL,output:", onward),
			"push_mpls:0x8847,pop_mpls:0x0800,NORMAL", fmt.Sprint("push_mpls:0x8847,pop_mpls:0x0800,output:", onward),
		} {
			tb.check(tb.client(relay).AddFlows(fmt.Sprintf("reset_counts,ip,nw_dst=%v actions=%s", b.IPv4, actions)), a.Ping(b.IPv4))
			flows := tb.show(relay, "flows")
			slow := strings.Contains(flows, "slow path")
			if contains(flows, "n_packets=1,") != nil || slow != strings.Contains(actions, "mpls") {
				t.Errorf("after one ping: %s", flows)
			}
		}
		tb.check(tb.client(a).AddFlows("tcp actions=set_field:10->ip_dscp,push_mpls:0x8847,pop_mpls:0x0800,NORMAL"))
		tb.check(a.Transfer(b, b.IPv4, 256<<10))
	})
}

func TestAnInterfaceWithoutEthernetHeaders(t *testing.T) {
	tb := newTestbed(t, topology.Grid(2, 1), "xdp", "ip")
	a, edge := tb.Nodes[0], tb.Nodes[1]
	tun := &netlink.Tuntap{Mode: netlink.TUNTAP_MODE_TUN, Flags: netlink.TUNTAP_NO_PI, Queues: 1}
	tun.Name = "tun0"
	tb.check(edge.Do(func() error { return netlink.LinkAdd(tun) }))
	tunnel := tun.Fds[0]
	defer tunnel.Close()
	tb.sh(edge, "ip address add 10.7.0.1/24 dev tun0; ip link set tun0 up")
	tb.start(a)
	tb.start(edge, "--mesh", "tun0", "--announce", "10.7.0.0/24")
	tb.awaitShown(a, "routes", "10.7.0.0/24")
	tb.awaitShown(edge, "status", "tc no Ethernet headers")
	tb.check(tb.client(edge).AddFlows("udp,udp_dst=1 actions=drop", "udp,udp_dst=2 actions=output:1999"))

	arrivals := testenv.Tap(t, a.Namespace, tb.meshIndex(a), false)
	for _, port := range []int{1, 2} {
		_, err := tunnel.Write(tb.craftFrame(fmt.Sprintf("udp,nw_src=10.7.0.2,nw_dst=%v,udp_dst=%d", a.IPv4, port))[14:])
		tb.check(err)
	}
	var got []int
	tb.await(func() error {
		for _, frame := range arrivals.Drain() {
			if len(frame) > 38 && string(frame[26:30]) == "\x0a\x07\x00\x02" {
				got = append(got, int(frame[37]))
			}
		}
		return contains(fmt.Sprint(got), "[2]")
	})
}
