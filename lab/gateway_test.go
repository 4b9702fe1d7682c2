package lab_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"meshflow/internal/netns"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

var internetHosts = []netip.Addr{netip.MustParseAddr("198.51.100.1"), netip.MustParseAddr("2001:db8:ffff::1")}

// addProvider gives a node an uplink to a provider of its own. setOnline says whether internetHosts answer there.
func (tb testbed) addProvider(n *mesh.Node, number int) (setOnline func(bool)) {
	provider, err := netns.New()
	tb.check(err)
	tb.Cleanup(func() { tb.check(provider.Close()) })
	ends := []*netns.End{{In: provider, Name: "line"}, {In: n.Namespace, Name: "wan"}}
	tb.check(provider.Sysctl("ipv6/conf/default/accept_dad", "0"), netns.Connect(ends[0], ends[1]))
	for i, end := range ends {
		tb.addAddresses(end, fmt.Sprintf("172.16.%d.%d/24", number, i+1), fmt.Sprintf("fd00:%d::%d/64", number, i+1))
	}
	tb.check(n.Sysctl("ipv4/conf/wan/rp_filter", "1"))
	tb.sh(n, "ip route add default via 172.16.%d.1; ip -6 route add default via fd00:%[1]d::1", number)
	tb.nft(n, "table inet nat { chain out { type nat hook postrouting priority 100; oifname wan masquerade; }; }")
	return func(on bool) {
		verb := map[bool]string{true: "add", false: "delete"}[on]
		for _, target := range internetHosts {
			_, err := provider.Run("ip", "address", verb, netip.PrefixFrom(target, target.BitLen()).String(), "dev", "lo")
			tb.check(err)
		}
	}
}

func TestAGatewayWithdrawsAndReturnsWithItsUplink(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "tc", "ip", "nft")
	client, near, far := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	setNearOnline, setFarOnline := tb.addProvider(near, 1), tb.addProvider(far, 2)
	settings := []string{
		"announce = ['0.0.0.0/0', '::/0']", "[gateway]", "interval = '300ms'", "failures = 4", "successes = 3",
		"check = ['198.51.100.99', '198.51.100.1', '2001:db8:ffff::1']", // the first never answers
	}
	tb.start(client)
	tb.start(near, tb.configure(near, settings...)...)
	tb.start(far, tb.configure(far, append(settings, "uplink = 'wan'")...)...)
	awaitGateway := func(gateway *mesh.Node) {
		t.Helper()
		tb.await(func() error {
			var answer struct {
				Routes []struct {
					Destination netip.Prefix
					Originator  netip.Addr
				}
			}
			tb.check(client.Query(&answer, "routes"))
			var gateways []netip.Addr
			for _, route := range answer.Routes {
				if route.Destination.Bits() == 0 {
					gateways = append(gateways, route.Originator)
				}
			}
			return contains(fmt.Sprint(gateways), fmt.Sprint(gateway.Addresses()))
		})
		for _, target := range internetHosts {
			tb.await(func() error { return client.Ping(target) })
			tb.await(func() error { return near.Ping(target) })
		}
	}
	tb.await(tb.Converged)
	tb.awaitShown(near, "status", "ipv4 waiting", "ipv6 waiting", "wan 198.51.100.99 198.51.100.1 no target answers")
	tb.awaitRoutes(client, "!default")

	setNearOnline(true)
	awaitGateway(near)
	noRouteLost := tb.watchRoutes(client)
	tb.once(near, "restart")
	tb.once(near, "status", "ipv4 announced", "ipv6 announced")
	tb.check(noRouteLost())

	setFarOnline(true)
	setNearOnline(false)
	awaitGateway(far)
	// The targets now answer through the mesh, which must not count as a working uplink.
	tb.await(func() error {
		var status struct {
			Gateways []struct {
				State   string
				Seconds int `json:"state_seconds"`
			}
		}
		tb.check(near.Query(&status, "status"))
		for _, g := range status.Gateways {
			if g.State != "withdrawn" || g.Seconds < 2 {
				return fmt.Errorf("%+v", status)
			}
		}
		return nil
	})
	tb.once(near, "restart")
	tb.once(near, "status", "ipv4 withdrawn", "ipv6 withdrawn")

	setNearOnline(true)
	tb.awaitShown(near, "status", "ipv4 announced", "ipv6 announced")
	tb.awaitRoutes(near, "!0.0.0.0/1 via", "!::/1 via")
	setFarOnline(false)
	awaitGateway(near)

	tb.sh(near, "ip route delete default")
	tb.awaitShown(near, "status", "ipv4 withdrawn", "no default route leads out of the mesh", "ipv6 announced")
	tb.configure(near, settings[0])
	tb.once(near, "reload", "applied live: gateway-check")
	tb.awaitRoutes(client, "default via 10.0.0.2")
	if log := wholeLog(near); strings.Contains(log, "the kernel refuses") {
		t.Error(log)
	}
}
