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

// line runs three routers in a row, and returns them with the relay's daemon.
func line(t *testing.T, relayFlags ...string) (r rig, a, relay, b *mesh.Node, daemon *mesh.Process) {
	r = newRig(t, topology.Grid(3, 1), "tc", "ip")
	a, relay, b = r.Nodes[0], r.Nodes[1], r.Nodes[2]
	r.sh(relay, "echo 1 >/proc/sys/net/ipv6/conf/mesh0/keep_addr_on_down")
	r.start(a)
	r.start(b)
	daemon = r.start(relay, relayFlags...)
	r.await(r.Converged)
	return r, a, relay, b, daemon
}

// awaitHealth waits until a relay has its routes, its hook and its ports, and forwards.
func (r rig) awaitHealth(a, relay, b *mesh.Node) {
	r.Helper()
	r.awaitShown(relay, "status", "mesh0 mesh up 10.0.0.2 2001:db8::2 tc")
	r.port(relay, a)
	r.port(relay, b)
	r.await(func() error { return errors.Join(r.Converged(), a.Ping(b.IPv4), a.Ping(b.IPv6)) })
}

func TestAnInterfaceMayFlap(t *testing.T) {
	r, a, relay, b, daemon := line(t)
	r.sh(relay, "for i in $(seq 20); do ip link set mesh0 down; ip link set mesh0 up; done")
	r.awaitHealth(a, relay, b)

	// A flap so short that the interface never looks different still costs the kernel its routes.
	r.check(daemon.Signal(syscall.SIGSTOP))
	r.sh(relay, "ip link set mesh0 down; ip link set mesh0 up")
	r.check(daemon.Signal(syscall.SIGCONT))
	r.awaitHealth(a, relay, b)

	r.sh(relay, "ip link set mesh0 down")
	r.awaitShown(relay, "status", "mesh0 mesh down")
	r.sh(relay, "ip link set mesh0 up")
	r.awaitHealth(a, relay, b)
}

func TestAnInterfaceMayBeRenamedAwayAndBack(t *testing.T) {
	r, a, relay, b, _ := line(t)
	const rename = "ip link set %s down; ip link set %[1]s name %s; ip link set %[2]s up"
	r.sh(relay, rename, "mesh0", "elsewhere")
	r.awaitShown(relay, "status", "mesh0 mesh missing")
	r.awaitRoutes(relay, "!proto 77")
	r.sh(relay, rename, "elsewhere", "mesh0")
	r.awaitHealth(a, relay, b)
}

func TestARouterMayChangeItsAddresses(t *testing.T) {
	r, a, relay, b, _ := line(t, "--olsr-hello-interval", "300ms", "--olsr-hello-validity", "4s")
	number := r.port(a, relay).Number
	r.sh(relay, `ip address flush dev mesh0 scope global
		ip address add 10.0.0.22/16 dev mesh0; ip address add 2001:db8::22/64 dev mesh0 nodad`)
	r.awaitRoutes(a, "10.0.0.3 via 10.0.0.22 ", "2001:db8::3 via 2001:db8::22 ")
	r.await(func() error { return errors.Join(a.Ping(b.IPv4), a.Ping(b.IPv6)) })
	r.awaitShown(a, "ports", fmt.Sprint(number, " mesh0 10.0.0.22 "))
	r.awaitRoutes(a, "!10.0.0.2 ", "!2001:db8::2 ")
}

func TestRoutesThatOthersChangeAreMended(t *testing.T) {
	r, a, _, _, _ := line(t)
	ours := []string{"10.0.0.3 via 10.0.0.2 dev mesh0 proto 77", "2001:db8::3 via 2001:db8::2 dev mesh0 proto 77"}
	const replace = "ip route replace 10.0.0.3 via 10.0.0.9 metric 1 proto %s; ip route replace 2001:db8::3 via 2001:db8::9 metric 1 proto %[1]s"
	const remove = "ip route delete 10.0.0.3; ip route delete 2001:db8::3"
	r.sh(a, remove)
	r.awaitRoutes(a, ours...)
	r.sh(a, replace, "77")
	r.awaitRoutes(a, ours...)

	// An operator's own route stays, and ours returns when it goes.
	r.sh(a, replace, "static")
	r.await(func() error {
		return contains(a.Log(), `"the kernel refuses a route" prefix=10.0.0.3/32 originator=10.0.0.3`, "prefix=2001:db8::3/128")
	})
	r.awaitRoutes(a, "10.0.0.3 via 10.0.0.9")
	r.sh(a, remove)
	r.awaitRoutes(a, ours...)
}

func TestLostNetlinkEventsAreMadeUpFor(t *testing.T) {
	r := newRig(t, topology.Grid(2, 1), "tc", "ip")
	a := r.Nodes[0]
	daemon := r.start(a, "--mesh", "late")
	r.start(r.Nodes[1])
	r.await(r.Converged)
	r.awaitShown(a, "status", "late mesh missing")
	dropped := func() (some bool) {
		const dropsColumn = 8
		for _, socket := range strings.Split(strings.TrimSpace(r.sh(a, "cat /proc/net/netlink")), "\n")[1:] {
			some = some || strings.Fields(socket)[dropsColumn] != "0"
		}
		return some
	}
	r.check(daemon.Signal(syscall.SIGSTOP))
	// The events that fill the socket are of no interest to the daemon; those that are get lost.
	r.check(os.WriteFile(a.File(".batch"), []byte(strings.Repeat("route add blackhole 192.0.2.0/24 table 9\nroute delete 192.0.2.0/24 table 9\n", 1000)), 0o600))
	for !dropped() {
		r.sh(a, "ip -batch %s", a.File(".batch"))
	}
	r.sh(a, `ip route flush proto 77; ip -6 route flush proto 77
		ip link add late type veth peer far; ip address add 10.1.0.1/24 dev late; ip link set far up; ip link set late up`)
	r.await(func() error { return contains(r.sh(a, "ip link show late; ip link show far"), "state UP") })
	r.check(daemon.Signal(syscall.SIGCONT))
	r.awaitShown(a, "status", "late mesh up 10.1.0.1")
	r.await(r.Converged)
}

func TestOddAnnouncementsHurtNothingElse(t *testing.T) {
	r := newRig(t, topology.Grid(4, 1), "tc", "ip")
	a, b, odd := r.Nodes[0], r.Nodes[1], r.Nodes[3]
	r.sh(a, "ip route add 172.16.0.0/12 dev lo metric 1; ip route add 2001:db8:7::/48 dev lo metric 1")
	for _, n := range r.Nodes[:3] {
		r.start(n)
	}
	r.start(odd, mesh.Each("--announce", []string{
		"172.16.0.0/12", "2001:db8:7::/48", // which the kernel refuses
		"10.0.0.1", "2001:db8::1", "10.0.0.0/16", "2001:db8::/64", // a's address, and the mesh's own network
		"0.0.0.0/1", "::/1", "192.168.5.0/24", "2001:db8:5::/48",
	})...)
	r.awaitRoutes(a, "192.168.5.0/24 via 10.0.0.2", "2001:db8:5::/48 via 2001:db8::2", "172.16.0.0/12 dev lo", "!10.0.0.1 via", "!2001:db8::1 via")
	r.awaitRoutes(b, "192.168.5.0/24", "2001:db8:5::/48", "10.0.0.1 dev mesh0", "2001:db8::1 dev mesh0")
	r.await(func() error {
		return errors.Join(a.Ping(b.IPv4), a.Ping(b.IPv6),
			contains(wholeLog(a), "prefix=172.16.0.0/12 originator=10.0.0.4", "prefix=2001:db8:7::/48 originator=2001:db8::4"))
	})
}
