package lab_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"syscall"
	"testing"

	"meshflow/lab/internal/dropin"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

var briskBabel = []string{"--babel-interface", "any hello-interval=500ms"}

func (tb testbed) startBabel(n *mesh.Node, flags ...string) *mesh.Process {
	return tb.startBare(n, slices.Concat([]string{"--babel", mesh.Interface}, briskBabel, flags)...)
}

func (tb testbed) startAllBabel(flags ...string) {
	tb.Helper()
	for _, n := range tb.Nodes {
		tb.startBabel(n, flags...)
	}
	tb.await(tb.Converged)
}

func TestSourceSpecificRoutesTakeTheFastPath(t *testing.T) {
	// The client's router, 1, has an address from each of the gateways 3 and 4. Both stand in for the same server.
	tb := newTestbed(t, topology.New(4, [2]int{1, 2}, [2]int{2, 3}, [2]int{2, 4}), "tc", "ip", "ping")
	client, relay, gateways := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2:]
	tb.sh(client, "ip address add fd03::1 dev lo; ip address add fd04::1 dev lo")
	tb.startBabel(client)
	tb.startBabel(relay)
	for _, n := range gateways {
		tb.sh(n, "ip route add ::/0 dev mesh0 proto static; ip route add local 2001:db8:9::/48 dev lo")
		tb.startBabel(n, "--babel-import", "ip ::/0 eq 0 src-prefix "+sourceOf(n))
	}
	ping := func(source string) error {
		_, err := client.Run("ping", "-c", "1", "-W", "1", "-I", source, "2001:db8:9::9")
		return err
	}
	wantFast := func(source string, gateway *mesh.Node) {
		t.Helper()
		tb.await(func() error {
			sent := tb.port(relay, gateway).TxPackets
			before, err1 := dropin.KernelForwards(relay.Namespace)
			pingErr := ping(source)
			after, err2 := dropin.KernelForwards(relay.Namespace)
			if after != before || tb.port(relay, gateway).TxPackets == sent {
				return fmt.Errorf("packets from %s do not take the fast path to %s: %w", source, gateway.Name, pingErr)
			}
			return errors.Join(err1, pingErr, err2)
		})
	}
	wantFast("fd03::1", gateways[0])
	wantFast("fd04::1", gateways[1])
	if ping(client.IPv6.String()) == nil {
		t.Error("a source without a route gets an answer")
	}

	t.Log("a plain route serves the other sources, also beside a source-specific one for the same prefix")
	for i, n := range gateways {
		tb.sh(n, "ip route add 2001:db8:9::/48 dev mesh0 proto static")
		n.Stop()
		tb.startBabel(n, "--babel-import", "eq 48 "+[]string{"src-prefix fd04::/48", "allow"}[i])
	}
	wantFast("fd04::1", gateways[0])
	wantFast("fd03::1", gateways[1])
}

func TestBabelCarriesIPv4OverTunnelsThatShareOneLinkLocalAddress(t *testing.T) {
	tb := newTestbed(t, topology.New(3), "tc", "ip", "babeld")
	hub, ours, legacy := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	flags := slices.Concat(briskBabel, []string{"--babel", "wg_*", "--babel-interface", "wg_* type=tunnel"})
	for _, n := range tb.Nodes {
		tb.sh(n, "ip address flush dev mesh0; ip address add %v dev lo; ip address add %v dev lo", n.IPv4, n.IPv6)
	}
	tb.startBare(hub, flags...)
	tb.startBare(ours, flags...)
	tb.check(legacy.StartBabeld("interface wg_2 type tunnel hello-interval 0.5"))
	for i, spoke := range tb.Nodes[1:] {
		name := fmt.Sprint("wg_", i+1)
		tb.veth(name, hub, spoke, 0)
		for n, address := range map[*mesh.Node]string{hub: "fe80::1", spoke: "fe80::2"} {
			tb.sh(n, "ip link set %s down addrgenmode none; ip address add %s/64 dev %[1]s nodad; ip link set %[1]s up", name, address)
		}
	}
	tb.awaitRoutes(hub, "10.0.0.2 via inet6 fe80::2 dev wg_1", "10.0.0.3 via inet6 fe80::2 dev wg_2")
	tb.awaitPingsPastTheKernel(ours, hub, legacy)
	tb.check(ours.Transfer(legacy, legacy.IPv4, 1<<20))
	tb.awaitNeighbor(hub, ours.IPv4, probesWork)
	tb.await(func() error { return contains(tb.show(hub, "neighbors", "--json"), "rtt_ms") })
}

func TestBabelsFiltersAndImportsApplyOnReload(t *testing.T) {
	tb := newTestbed(t, topology.Grid(2, 1), "off", "ip")
	n, border := tb.Nodes[0], tb.Nodes[1]
	tb.startBabel(n, tb.configure(n, "mesh = 'mesh0'", "route.babel-table = 20")...)
	tb.startBabel(border, slices.Concat(briskOLSR, tb.configure(border,
		"mesh = 'mesh0'", "babel-import = 'table 7 proto bgp le 24 metric 10'", "olsr.import = 'ip 172.17.0.0/16 table 7'"))...)
	for _, route := range []string{"172.16.0.0/24 table 7", "172.17.0.0/24 table 7", "172.18.0.0/25 table 7", "172.19.0.0/24"} {
		tb.sh(border, "ip route add %s dev mesh0 proto 186", route)
	}
	const inOLSR = "172.17.0.0/24 via 10.0.0.2 dev mesh0 proto"
	tb.awaitRoutes(n, "172.16.0.0/24 via 10.0.0.2 dev mesh0 table 20", inOLSR, "!172.18.", "!172.19.")
	tb.awaitShown(n, "routes", "172.16.0.0/24 - 10.0.0.2 mesh0 106")

	tb.configure(n, "mesh = 'mesh0'", "route.babel-table = 20", "babel-filter = ['in ip 172.16.0.0/16 deny', 'in if mesh* metric 100']")
	tb.once(n, "reload")
	tb.awaitShown(n, "routes", "172.17.0.0/24 - 10.0.0.2 mesh0 206")
	tb.sh(border, "ip route del 172.17.0.0/24 table 7")
	tb.awaitRoutes(n, "!172.16.", "!172.17.")
}

func TestEachProtocolsNetworksAndDefaultRoutesKeepTheirOrder(t *testing.T) {
	tb := newTestbed(t, topology.New(3, [2]int{1, 2}, [2]int{1, 3}), "off", "ip")
	n, olsr, babel := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	tb.startBabel(n, tb.configure(n, "mesh = 'mesh0'", "[route]",
		"babel-table = 10", "babel-priority = 100", "table = 11", "priority = 101",
		"babel-default-table = 12", "babel-default-priority = 102", "default-table = 13", "default-priority = 103")...)
	tb.start(olsr, mesh.Each("--announce", []string{"0.0.0.0/0", "172.16.0.0/24", "172.17.0.0/24"})...)
	tb.startBabel(babel, mesh.Each("--announce", []string{"0.0.0.0/0", "172.16.0.0/16"})...)
	awaitTables := func(tables map[string]int) {
		t.Helper()
		for address, table := range tables {
			tb.await(func() error {
				return contains(tb.sh(n, "ip route get %s || true", address), fmt.Sprint("table ", table))
			})
		}
	}
	awaitTables(map[string]int{"172.16.0.1": 10, "172.17.0.1": 11, "198.51.100.1": 12})
	tb.awaitRoutes(olsr, "10.0.0.1 ", "!10.0.0.3 ")
	tb.awaitRoutes(babel, "10.0.0.1 ", "!172.17.")
	babel.Stop()
	awaitTables(map[string]int{"172.16.0.1": 11, "198.51.100.1": 13})
}

func TestTwoBordersMakeNoLoopAndRoutesDieWithTheirOrigin(t *testing.T) {
	tb := newTestbed(t, diamond, "off", "ip")
	olsr, borders, babel := tb.Nodes[0], tb.Nodes[1:3], tb.Nodes[3]
	startOLSR := func() { tb.start(olsr, append(briskOLSR, "--announce", "172.16.0.0/16")...) }
	startOLSR()
	tb.startBabel(babel, "--announce", "172.17.0.0/16")
	for _, n := range borders {
		tb.startBabel(n, append(briskOLSR, "--mesh", mesh.Interface, "--babel-import", "olsr", "--olsr-import", "babel")...)
	}
	tb.await(tb.Converged)
	tb.await(func() error { return errors.Join(olsr.Ping(babel.IPv4), olsr.Ping(babel.IPv6)) })
	for _, n := range borders {
		tb.awaitRoutes(n, "172.16.0.0/16 via 10.0.0.1 ", "172.17.0.0/16 via 10.0.0.4 ")
	}
	tb.awaitRoutes(babel, "172.16.0.0/16")

	t.Log("a drained border is left on both sides, and the last one is not safe to power off")
	for i, n := range borders {
		tb.once(n, "drain", "it is safe to power off")
		other := borders[1-i].IPv4
		tb.check(contains(tb.sh(olsr, "ip route get 172.17.0.1"), fmt.Sprint("via ", other)))
		tb.check(contains(tb.sh(babel, "ip route get 172.16.0.1"), fmt.Sprint("via ", other)))
		if i == 0 {
			tb.once(n, "undrain")
			tb.await(func() error { return contains(tb.show(n, "doctor", "--json"), `"findings": []`) })
		}
	}
	tb.wantRefusal(borders[0], "drain", "not safe")
	olsr.Stop()
	for _, n := range tb.Nodes {
		tb.awaitRoutes(n, "!172.16.")
	}
	startOLSR()
	tb.awaitRoutes(olsr, "172.17.0.0/16")
	babel.Stop()
	for _, n := range tb.Nodes {
		tb.awaitRoutes(n, "!172.17.")
	}
}

func TestABabelRelayLosesNothingThroughACrashAndADrain(t *testing.T) {
	tb := newTestbed(t, pentagon, "tc", "babeld")
	a, relay, b := tb.Nodes[0], tb.Nodes[4], tb.Nodes[3]
	tb.startBabel(a)
	for _, n := range tb.Nodes[1:4] {
		tb.check(n.StartBabeld("interface mesh0 type wired split-horizon false hello-interval 1"))
	}
	patient := []string{"--babel-interface", "any hello-interval=4s"} // a busy machine needs seconds for a restart
	daemon := tb.startBabel(relay, patient...)
	tb.await(tb.Converged)
	tb.awaitRelay(a, relay, b)
	tb.awaitSteadyRoutes()
	wantNoLoss := tb.streamsBetween(a, b)

	_ = daemon.End(syscall.SIGKILL)
	tb.startBabel(relay, patient...)
	tb.awaitFast(a, relay, b)
	tb.once(relay, "drain", "it is safe to power off")
	tb.check(tb.SetCut(a, relay, true), tb.SetCut(relay, b, true))
	tb.check(a.Transfer(b, b.IPv4, 1<<20), a.Transfer(b, b.IPv6, 1<<20))
	wantNoLoss()
}

func TestDrainingABabelGatewayBreaksNoConnection(t *testing.T) {
	tb := newTestbed(t, topology.Grid(4, 1), "tc", "nft")
	e := &egressTestbed{testbed: tb, near: tb.Nodes[0], access: tb.Nodes[1], far: tb.Nodes[3]}
	e.addClientAndUplinks()
	flags := map[*mesh.Node][]string{e.near: defaultRoutes, e.far: defaultRoutes, e.access: e.client.Announce()}
	for _, n := range tb.Nodes {
		tb.startBabel(n, flags[n]...)
	}
	tb.await(func() error { return errors.Join(tb.Converged(), e.far.HasRoutes(e.client.Subnets())) })
	old := e.open(e.near)

	tb.wantRefusal(e.near, "drain --wait 0s", "not safe")
	diverted := e.open(e.far)
	tb.check(e.checkGateway(e.near, old...))
	for _, c := range old {
		tb.check(c.Close())
	}
	tb.once(e.near, "drain --wait 1m", "it is safe to power off")
	tb.check(tb.SetCut(e.near, e.access, true), e.checkGateway(e.far, diverted...))
}

func TestTheControllerIsFoundAcrossBabeldAndMarksWhatItCannotSee(t *testing.T) {
	tb := newTestbed(t, topology.Grid(4, 1), "tc", "babeld")
	host, legacy, far := tb.Nodes[0], tb.Nodes[2], tb.Nodes[3]
	for _, n := range []*mesh.Node{host, tb.Nodes[1], far} {
		tb.startBabel(n, "--discovery-trust", "any")
	}
	tb.check(legacy.StartBabeld("default hello-interval 0.5"))
	tb.startController(host, 3)
	tb.await(func() error {
		var router struct{ Unseen, Babel bool }
		var path struct {
			Steps []struct {
				Router netip.Addr
				By     string
			}
		}
		return errors.Join(
			host.API(http.MethodGet, fmt.Sprint("/api/v1/routers/", legacy.IPv4), nil, &router),
			host.API(http.MethodGet, fmt.Sprint("/api/v1/paths/", host.IPv4, "/", far.IPv4), nil, &path),
			contains(fmt.Sprint(router, path), "{true true} {[{10.0.0.1 reported} {10.0.0.2 reported} {10.0.0.3 guess}]}"))
	})
	tb.awaitHealthy(far)
}
