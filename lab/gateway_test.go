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

var beyondTheUplink = []netip.Addr{netip.MustParseAddr("198.51.100.1"), netip.MustParseAddr("2001:db8:ffff::1")}

// provide gives a node an uplink to a provider of its own, and returns a switch for the provider's service.
func (r rig) provide(n *mesh.Node, number int) (serve func(bool)) {
	provider, err := netns.New()
	r.check(err)
	r.Cleanup(func() { r.check(provider.Close()) })
	ends := []*netns.End{{In: provider, Name: "line"}, {In: n.Namespace, Name: "wan"}}
	r.check(provider.Sysctl("ipv6/conf/default/accept_dad", "0"), netns.Connect(ends[0], ends[1]))
	for i, end := range ends {
		r.check(end.AddAddresses(netip.MustParsePrefix(fmt.Sprintf("172.16.%d.%d/24", number, i+1)), netip.MustParsePrefix(fmt.Sprintf("fd00:%d::%d/64", number, i+1))))
	}
	r.check(n.Sysctl("ipv4/conf/wan/rp_filter", "1"))
	r.sh(n, `ip route add default via 172.16.%d.1; ip -6 route add default via fd00:%[1]d::1
		nft 'add table inet nat; add chain inet nat out { type nat hook postrouting priority 100; }; add rule inet nat out oifname wan masquerade'`, number)
	return func(on bool) {
		verb := map[bool]string{true: "add", false: "delete"}[on]
		for _, target := range beyondTheUplink {
			_, err := provider.Run("ip", "address", verb, netip.PrefixFrom(target, target.BitLen()).String(), "dev", "lo")
			r.check(err)
		}
	}
}

func TestAGatewayWithdrawsAndReturnsWithItsUplink(t *testing.T) {
	r := newRig(t, topology.Grid(3, 1), "tc", "ip", "nft")
	client, near, far := r.Nodes[0], r.Nodes[1], r.Nodes[2]
	serveNear, serveFar := r.provide(near, 1), r.provide(far, 2)
	settings := []string{
		"announce = ['0.0.0.0/0', '::/0']", "[gateway]", "interval = '300ms'", "failures = 4", "successes = 3",
		"check = ['198.51.100.99', '198.51.100.1', '2001:db8:ffff::1']", // the first never answers
	}
	r.start(client)
	r.start(near, r.configure(near, settings...)...)
	r.start(far, r.configure(far, append(settings, "uplink = 'wan'")...)...)
	uses := func(gateway *mesh.Node) {
		t.Helper()
		r.await(func() error {
			var answer struct {
				Routes []struct {
					Destination netip.Prefix
					Originator  netip.Addr
				}
			}
			r.check(client.Query(&answer, "routes"))
			var gateways []netip.Addr
			for _, route := range answer.Routes {
				if route.Destination.Bits() == 0 {
					gateways = append(gateways, route.Originator)
				}
			}
			return contains(fmt.Sprint(gateways), fmt.Sprint(gateway.Addresses()))
		})
		for _, target := range beyondTheUplink {
			r.await(func() error { return client.Ping(target) })
			r.await(func() error { return near.Ping(target) })
		}
	}
	r.await(r.Converged)
	r.awaitShown(near, "status", "ipv4 waiting", "ipv6 waiting", "wan 198.51.100.99 198.51.100.1 no target answers")
	r.awaitRoutes(client, "!default")

	serveNear(true)
	uses(near)
	intact := r.watchRoutes(client)
	r.once(near, "restart")
	r.once(near, "status", "ipv4 announced", "ipv6 announced")
	r.check(intact())

	serveFar(true)
	serveNear(false)
	uses(far)
	// The targets now answer through the mesh, which must not pass for the uplink.
	r.await(func() error {
		var status struct {
			Gateways []struct {
				State   string
				Seconds int `json:"state_seconds"`
			}
		}
		r.check(near.Query(&status, "status"))
		for _, g := range status.Gateways {
			if g.State != "withdrawn" || g.Seconds < 2 {
				return fmt.Errorf("%+v", status)
			}
		}
		return nil
	})
	r.once(near, "restart")
	r.once(near, "status", "ipv4 withdrawn", "ipv6 withdrawn")

	serveNear(true)
	r.awaitShown(near, "status", "ipv4 announced", "ipv6 announced")
	r.awaitRoutes(near, "!0.0.0.0/1 via", "!::/1 via")
	serveFar(false)
	uses(near)

	r.sh(near, "ip route delete default")
	r.awaitShown(near, "status", "ipv4 withdrawn", "no default route leads out of the mesh", "ipv6 announced")
	r.configure(near, settings[0])
	r.once(near, "reload", "applied live: gateway-check")
	r.awaitRoutes(client, "default via 10.0.0.2")
	if log := wholeLog(near); strings.Contains(log, "the kernel refuses") {
		t.Error(log)
	}
}
