package lab_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// besideEitherDaemon runs a test twice. Its start runs meshflow, or olsrd, on a router other than the one that drains.
func besideEitherDaemon(t *testing.T, g *topology.Graph, test func(tb testbed, start func(n *mesh.Node, gateway bool, client *mesh.Host))) {
	t.Parallel()
	t.Run("meshflow", func(t *testing.T) {
		tb := newTestbed(t, g, "tc", "nft")
		test(tb, func(n *mesh.Node, gateway bool, client *mesh.Host) {
			flags := slices.Clone(briskOLSR)
			if gateway {
				flags = append(flags, defaultRoutes...)
			}
			if client != nil {
				flags = append(flags, client.Announce()...)
			}
			tb.start(n, flags...)
		})
	})
	t.Run("olsrd", func(t *testing.T) {
		needOlsrd(t)
		tb := newTestbed(t, g, "tc", "nft")
		test(tb, tb.startLegacy)
	})
}

var (
	briskOLSR     = []string{"--olsr-hello-interval", "500ms", "--olsr-tc-interval", "1s"}
	defaultRoutes = []string{"--announce", "0.0.0.0/0", "--announce", "::/0"}
)

// awaitRelay waits until the traffic between two routers takes a relay, in both families and both directions.
func (tb testbed) awaitRelay(a, relay, b *mesh.Node) {
	tb.Helper()
	tb.await(func() error {
		routing, err := tb.Routing()
		for from, to := range map[*mesh.Node]*mesh.Node{a: b, b: a} {
			for _, address := range to.Addresses() {
				if path, _ := routing.Path(from, address); !slices.Contains(path, relay) {
					err = errors.Join(err, fmt.Errorf("%s does not reach %v through %s", from.Name, address, relay.Name))
				}
			}
		}
		return err
	})
}

func TestDrainingARelayLosesNothing(t *testing.T) {
	ring := topology.New(6, [2]int{1, 2}, [2]int{2, 3}, [2]int{3, 4}, [2]int{4, 5}, [2]int{5, 6}, [2]int{6, 1})
	besideEitherDaemon(t, ring, func(tb testbed, start func(*mesh.Node, bool, *mesh.Host)) {
		a, relay, b := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
		for _, n := range tb.Nodes {
			if n != relay {
				start(n, false, nil)
			}
		}
		tb.start(relay, briskOLSR...)
		tb.await(tb.Converged)
		tb.awaitRelay(a, relay, b)
		wantNoLoss := tb.streamsBetween(a, b)

		tb.once(relay, "drain", "it is safe to power off")
		tb.check(a.Ping(relay.IPv4))
		tb.once(relay, "undrain")
		tb.awaitRelay(a, relay, b)
		tb.once(relay, "drain", "it is safe to power off")
		tb.check(tb.SetCut(a, relay, true), tb.SetCut(relay, b, true))
		tb.check(a.Transfer(b, b.IPv4, 1<<20), a.Transfer(b, b.IPv6, 1<<20))
		wantNoLoss()
	})
}

func TestDrainNamesWhoHasNoOtherWay(t *testing.T) {
	tb := newTestbed(t, topology.Grid(4, 1), "off")
	gateway, relay := tb.Nodes[0], tb.Nodes[2]
	tb.start(gateway, append(defaultRoutes, briskOLSR...)...)
	for _, n := range tb.Nodes[1:] {
		tb.start(n, briskOLSR...)
	}
	tb.await(tb.Converged)
	wantNoLoss := tb.streamsBetween(gateway, tb.Nodes[3])
	tb.wantRefusal(relay, "drain", "no other way for 10.0.0.4 2001:db8::4", "not safe")
	tb.awaitFinding(relay, "The router is drained")
	tb.once(relay, "undrain")
	tb.wantRefusal(gateway, "drain", "no other gateway for ipv4 ipv6")
	wantNoLoss()
}

func TestDrainingAGatewayBreaksNoConnection(t *testing.T) {
	// The other gateway, 4, is no neighbour of the one that drains. So new connections need a tunnel.
	besideEitherDaemon(t, topology.Grid(4, 1), func(tb testbed, start func(*mesh.Node, bool, *mesh.Host)) {
		e := &egressTestbed{testbed: tb, near: tb.Nodes[0], access: tb.Nodes[1], far: tb.Nodes[3]}
		e.addClientAndUplinks()
		for _, gateway := range []*mesh.Node{e.near, e.far} {
			tb.start(gateway, append(defaultRoutes, briskOLSR...)...)
		}
		start(e.access, false, e.client)
		start(tb.Nodes[2], false, nil)
		tb.await(tb.Converged)
		tb.await(func() error { return e.far.HasRoutes(e.client.Subnets()) })
		old := e.open(e.near)

		tb.wantRefusal(e.near, "drain --wait 0s", "not safe")
		diverted := e.open(e.far)
		tb.check(e.checkGateway(e.near, old...))
		tb.awaitShown(e.near, "status", "connections still on the uplink")
		for _, c := range old {
			tb.check(c.Close())
		}
		tb.once(e.near, "drain --wait 1m", "it is safe to power off")
		tb.check(tb.SetCut(e.near, e.access, true), e.checkGateway(e.far, diverted...), tb.SetCut(e.near, e.access, false))

		tb.once(e.near, "undrain")
		tb.awaitShown(e.near, "topology", "0.0.0.0/0")
		if rules := tb.sh(e.near, "nft list tables"); strings.Contains(rules, "meshflow") {
			tb.Errorf("the drain has left %s", rules)
		}
	})
}
