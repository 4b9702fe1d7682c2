package lab_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// newLine runs three routers in a row, and returns them with the relay's daemon.
func newLine(t *testing.T, relayFlags ...string) (tb testbed, a, relay, b *mesh.Node, daemon *mesh.Process) {
	tb = newTestbed(t, topology.Grid(3, 1), "tc", "ip")
	a, relay, b = tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	tb.sh(relay, "echo 1 >/proc/sys/net/ipv6/conf/mesh0/keep_addr_on_down")
	tb.start(a)
	tb.start(b)
	daemon = tb.start(relay, relayFlags...)
	tb.await(tb.Converged)
	return tb, a, relay, b, daemon
}

// awaitForwarding waits until a relay has its routes, its hook and its ports, and forwards.
func (tb testbed) awaitForwarding(a, relay, b *mesh.Node) {
	tb.Helper()
	tb.awaitShown(relay, "status", "mesh0 mesh up 10.0.0.2 2001:db8::2 tc")
	tb.port(relay, a)
	tb.port(relay, b)
	tb.await(func() error { return errors.Join(tb.Converged(), a.Ping(b.IPv4), a.Ping(b.IPv6)) })
}

func TestAnInterfaceMayFlap(t *testing.T) {
	tb, a, relay, b, daemon := newLine(t)
	tb.sh(relay, "for i in $(seq 20); do ip link set mesh0 down; ip link set mesh0 up; done")
	tb.awaitForwarding(a, relay, b)

	// A flap so short that the interface never looks different still costs the kernel its routes.
	tb.check(daemon.Signal(syscall.SIGSTOP))
	tb.sh(relay, "ip link set mesh0 down; ip link set mesh0 up")
	tb.check(daemon.Signal(syscall.SIGCONT))
	tb.awaitForwarding(a, relay, b)

	tb.sh(relay, "ip link set mesh0 down")
	tb.awaitShown(relay, "status", "mesh0 mesh down")
	tb.sh(relay, "ip link set mesh0 up")
	tb.awaitForwarding(a, relay, b)
}

func TestAnInterfaceMayBeRenamedAwayAndBack(t *testing.T) {
	tb, a, relay, b, _ := newLine(t)
	const rename = "ip link set %s down; ip link set %[1]s name %s; ip link set %[2]s up"
	tb.sh(relay, rename, "mesh0", "elsewhere")
	tb.awaitShown(relay, "status", "mesh0 mesh missing")
	tb.awaitRoutes(relay, "!proto 77")
	tb.sh(relay, rename, "elsewhere", "mesh0")
	tb.awaitForwarding(a, relay, b)
}

func TestARouterMayChangeItsAddresses(t *testing.T) {
	tb, a, relay, b, _ := newLine(t, "--olsr-hello-interval", "300ms", "--olsr-hello-validity", "4s")
	number := tb.port(a, relay).Number
	tb.sh(relay, `ip address flush dev mesh0 scope global
		ip address add 10.0.0.22/16 dev mesh0; ip address add 2001:db8::22/64 dev mesh0 nodad`)
	tb.awaitRoutes(a, "10.0.0.3 via 10.0.0.22 ", "2001:db8::3 via 2001:db8::22 ")
	tb.await(func() error { return errors.Join(a.Ping(b.IPv4), a.Ping(b.IPv6)) })
	tb.awaitShown(a, "ports", fmt.Sprint(number, " mesh0 10.0.0.22 "))
	tb.awaitRoutes(a, "!10.0.0.2 ", "!2001:db8::2 ")
}

func TestRoutesThatOthersChangeAreRestored(t *testing.T) {
	tb, a, _, _, _ := newLine(t)
	ours := []string{"10.0.0.3 via 10.0.0.2 dev mesh0 proto 77", "2001:db8::3 via 2001:db8::2 dev mesh0 proto 77"}
	const replace = `ip route replace 10.0.0.3 via 10.0.0.9 metric 1 proto %s
		ip route replace 2001:db8::3 via 2001:db8::9 metric 1 proto %[1]s`
	const remove = "ip route delete 10.0.0.3; ip route delete 2001:db8::3"
	tb.sh(a, remove)
	tb.awaitRoutes(a, ours...)
	tb.sh(a, replace, "77")
	tb.awaitRoutes(a, ours...)

	// An operator's own route stays, and ours returns when it goes.
	tb.sh(a, replace, "static")
	tb.await(func() error {
		return contains(a.Log(), `"the kernel refuses a route" prefix=10.0.0.3/32 originator=10.0.0.3`, "prefix=2001:db8::3/128")
	})
	tb.awaitRoutes(a, "10.0.0.3 via 10.0.0.9")
	tb.sh(a, remove)
	tb.awaitRoutes(a, ours...)
}

func TestTheDaemonRecoversFromLostNetlinkEvents(t *testing.T) {
	tb := newTestbed(t, topology.Grid(2, 1), "tc", "ip")
	a := tb.Nodes[0]
	daemon := tb.start(a, "--mesh", "late")
	tb.start(tb.Nodes[1])
	tb.await(tb.Converged)
	tb.awaitShown(a, "status", "late mesh missing")
	dropped := func() (some bool) {
		const dropsColumn = 8
		for _, socket := range strings.Split(strings.TrimSpace(tb.sh(a, "cat /proc/net/netlink")), "\n")[1:] {
			some = some || strings.Fields(socket)[dropsColumn] != "0"
		}
		return some
	}
	tb.check(daemon.Signal(syscall.SIGSTOP))
	// The events that fill the socket are of no interest to the daemon; those that are get lost.
	batch := strings.Repeat("route add blackhole 192.0.2.0/24 table 9\nroute delete 192.0.2.0/24 table 9\n", 1000)
	tb.check(os.WriteFile(a.File(".batch"), []byte(batch), 0o600))
	for !dropped() {
		tb.sh(a, "ip -batch %s", a.File(".batch"))
	}
	tb.sh(a, `ip route flush proto 77; ip -6 route flush proto 77
		ip link add late type veth peer far; ip address add 10.1.0.1/24 dev late; ip link set far up; ip link set late up`)
	tb.await(func() error { return contains(tb.sh(a, "ip link show late; ip link show far"), "state UP") })
	tb.check(daemon.Signal(syscall.SIGCONT))
	tb.awaitShown(a, "status", "late mesh up 10.1.0.1")
	tb.await(tb.Converged)
}

func TestOddAnnouncementsHurtNothingElse(t *testing.T) {
	tb := newTestbed(t, topology.Grid(4, 1), "tc", "ip")
	a, b, odd := tb.Nodes[0], tb.Nodes[1], tb.Nodes[3]
	tb.sh(a, "ip route add 172.16.0.0/12 dev lo metric 1; ip route add 2001:db8:7::/48 dev lo metric 1")
	for _, n := range tb.Nodes[:3] {
		tb.start(n)
	}
	tb.start(odd, mesh.Each("--announce", []string{
		"172.16.0.0/12", "2001:db8:7::/48", // which the kernel refuses
		"10.0.0.1", "2001:db8::1", "10.0.0.0/16", "2001:db8::/64", // a's address, and the mesh's own network
		"0.0.0.0/1", "::/1", "192.168.5.0/24", "2001:db8:5::/48",
	})...)
	tb.awaitRoutes(a, "192.168.5.0/24 via 10.0.0.2", "2001:db8:5::/48 via 2001:db8::2",
		"172.16.0.0/12 dev lo", "!10.0.0.1 via", "!2001:db8::1 via")
	tb.awaitRoutes(b, "192.168.5.0/24", "2001:db8:5::/48", "10.0.0.1 dev mesh0", "2001:db8::1 dev mesh0")
	tb.await(func() error {
		return errors.Join(a.Ping(b.IPv4), a.Ping(b.IPv6),
			contains(wholeLog(a), "prefix=172.16.0.0/12 originator=10.0.0.4", "prefix=2001:db8:7::/48 originator=2001:db8::4"))
	})
}
