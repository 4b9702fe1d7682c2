package lab_test

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/internal/ippacket"
	"meshflow/internal/netns"
	"meshflow/internal/testenv"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

var (
	halves     = []string{"0.0.0.0/1", "128.0.0.0/1", "::/1", "8000::/1"}
	sixteenths = []string{"16.0.0.0/4", "192.0.0.0/4", "2000::/4"} // the server is in the last two
)

// newPolicyTestbed has the client's router between a near gateway and, behind a relay, a far one. Those two do not run yet.
func newPolicyTestbed(t *testing.T, g *topology.Graph, protocol []string) *egressTestbed {
	tb := &egressTestbed{testbed: newTestbed(t, g, "tc", "nft", "ip", "ping")}
	tb.near, tb.access, tb.far = tb.Nodes[0], tb.Nodes[1], tb.Nodes[3]
	tb.addClientAndUplinks()
	tb.startTrusting(tb.access, protocol, tb.client.Announce())
	return tb
}

func (tb *egressTestbed) startTrusting(n *mesh.Node, flags ...[]string) {
	tb.startBare(n, append(slices.Concat(flags...), "--discovery-trust", "any")...)
}

func (tb *egressTestbed) awaitAnswer(resource string, parts ...string) {
	tb.Helper()
	tb.await(func() error {
		var answer any
		if err := tb.access.API(http.MethodGet, "/api/v1/"+resource, nil, &answer); err != nil {
			return err
		}
		return contains(fmt.Sprint(answer), parts...)
	})
}

func TestWithThePolicyAndNoControllerALeakedDefaultRouteCostsNoPacket(t *testing.T) {
	inEachProtocol(t, func(t *testing.T, protocol []string) {
		tb := newPolicyTestbed(t, topology.Grid(4, 1), protocol)
		leaker, relay := tb.near, tb.Nodes[2]
		tb.sh(leaker, "nft 'add table inet dead; add chain inet dead forward { type filter hook forward priority 0; policy drop; }'")
		tb.startTrusting(relay, protocol, tb.configure(relay))
		tb.startTrusting(tb.far, protocol, defaultRoutes)
		controller, err := tb.access.StartController()
		tb.check(err)
		tb.await(func() error { return tb.access.Controls(3) })
		tb.check(tb.access.API(http.MethodPut, "/api/v1/announcements", map[string]any{
			"gateways": tb.far.Addresses(),
			"networks": []any{map[string]any{"prefix": tb.client.Subnets()[0], "routers": tb.access.Addresses()}},
		}, nil))
		for _, n := range tb.Nodes[1:] {
			tb.awaitShown(n, "status", "policy gateways: 10.0.0.4/32")
		}
		_ = controller.End(syscall.SIGKILL)
		tb.access.Stop() // as in a reboot, nothing stays but the state directory
		tb.startTrusting(tb.access, protocol, tb.client.Announce())
		tb.open(tb.far)

		var streams []*mesh.Stream
		for _, server := range tb.internet.Addresses() {
			stream, err := tb.client.Stream(tb.internet, server, 10*time.Millisecond)
			tb.check(err)
			streams = append(streams, stream)
		}
		t.Log("a neighbour that has never had the policy leaks, and so does the only relay")
		leaks := slices.Concat(halves, sixteenths, []string{"0.0.0.0/0", "::/0", tb.client.Subnets()[0].String()})
		tb.startBare(leaker, slices.Concat(protocol, mesh.Each("--announce", leaks))...)
		_, err = relay.AddUplink(tb.internet, false)
		tb.check(err)
		tb.configure(relay, "announce = ['0.0.0.0/0', '::/0']")
		tb.once(relay, "reload")
		for _, prefix := range []string{"0.0.0.0/1 10.0.0.1", "192.0.0.0/4 10.0.0.1", "2000::/4 2001:db8::1"} {
			tb.awaitShown(tb.access, "routes", prefix+" the mesh's policy does not name the router as a gateway")
		}
		tb.awaitFinding(relay, "does not announce 0.0.0.0/0, because the mesh's policy")
		tb.open(tb.far)
		for _, stream := range streams {
			if stats := stream.Stop(); stats.Lost > 0 || stats.Sent == 0 {
				t.Errorf("%+v", stats)
			}
		}

		_, err = tb.access.StartController()
		tb.check(err)
		tb.awaitAnswer("announcements", "reason:the mesh's policy does not name the router as a gateway router:10.0.0.1", "router:10.0.0.3")
	})
}

func TestAGatewayThatDoesNotDeliverIsAvoidedWhileThereIsAnother(t *testing.T) {
	inEachProtocol(t, func(t *testing.T, protocol []string) {
		// The client's router is no neighbour of the near gateway, and so has to be told.
		tb := newPolicyTestbed(t, topology.New(6, [2]int{1, 5}, [2]int{5, 2}, [2]int{2, 3}, [2]int{3, 6}, [2]int{6, 4}), protocol)
		for _, n := range []*mesh.Node{tb.Nodes[2], tb.Nodes[4], tb.Nodes[5]} {
			tb.startTrusting(n, protocol)
		}
		tb.startBare(tb.near, slices.Concat(protocol, defaultRoutes)...)
		tb.open(tb.near)
		tb.startBare(tb.far, slices.Concat(protocol, defaultRoutes)...)
		_, err := tb.access.StartController()
		tb.check(err)
		tb.await(func() error { return tb.access.Controls(4) })
		tb.check(tb.access.API(http.MethodPut, "/api/v1/announcements", map[string]any{"check": tb.internet.Addresses()}, nil))

		tb.sh(tb.near, "nft 'add table inet dead; add chain inet dead forward { type filter hook forward priority 0; policy drop; }'")
		tb.awaitRoutes(tb.access, "default via 10.0.0.3 ")
		tb.open(tb.far)
		tb.awaitShown(tb.Nodes[4], "status", "get no answer: 10.0.0.1 2001:db8::1")
		tb.far.Stop()
		tb.awaitRoutes(tb.access, "default via 10.0.0.5 ")
		tb.awaitAnswer("gateways", "problem:its neighbours' pings through it get no answer")
		tb.sh(tb.near, "nft delete table inet dead")
		tb.await(func() error {
			if contains(tb.show(tb.Nodes[4], "status"), "get no answer") == nil {
				return fmt.Errorf("%s is still avoided", tb.near.Name)
			}
			return nil
		})
	})
}

func TestABlockRuleCoversHalvesAndSmallerPartsOfTheInternet(t *testing.T) {
	olsr := slices.Concat([]string{"--mesh", mesh.Interface}, briskOLSR)
	tb := newPolicyTestbed(t, topology.Grid(4, 1), olsr)
	tb.startTrusting(tb.far, olsr, defaultRoutes)
	tb.startTrusting(tb.Nodes[2], olsr)
	tb.startBare(tb.near, slices.Concat(olsr, mesh.Each("--announce", slices.Concat(halves, sixteenths)))...)
	_, err := tb.access.StartController()
	tb.check(err)
	tb.await(func() error { return tb.access.Controls(3) })
	tb.open(tb.near)

	block := func(rule map[string]any) {
		for family, gateway := range tb.near.Addresses() {
			rule["action"], rule["gateway"] = "block", gateway
			tb.check(tb.access.API(http.MethodPut, fmt.Sprint("/api/v1/gateway-rules/", family), rule, nil))
			delete(rule, "source")
		}
	}
	block(map[string]any{"source": tb.client.IPv4})
	tb.awaitAnswer("gateway-rules/0", "10.0.0.1 also announces 16.0.0.0/4")
	block(map[string]any{})
	tb.open(tb.far)
}

func TestTunnelsAreTakenOnlyFromRouters(t *testing.T) {
	tb := newEgressTestbed(t, "tc")
	tb.open(tb.near)
	wan, err := netns.Get(tb.near.Namespace, func() (*net.Interface, error) { return net.InterfaceByName("wan") })
	tb.check(err)
	server := testenv.Tap(t, tb.near.Namespace, wan.Index, true)
	tunnel := func(from *mesh.Host, text string) {
		inner := ippacket.Header{Source: tb.client.IPv4, Destination: tb.internet.IPv4, TTL: 64}.WrapUDP(9, 9, []byte(text))
		conn, err := netns.Get(from.Namespace, func() (net.Conn, error) { return net.Dial("udp", tb.near.IPv4.String()+":6080") })
		tb.check(err)
		defer conn.Close()
		raw, err := conn.(*net.UDPConn).SyscallConn()
		tb.check(err, raw.Control(func(fd uintptr) { tb.check(unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_NO_CHECK, 1)) }))
		_, err = conn.Write(inner)
		tb.check(err)
	}
	tb.await(func() error {
		tunnel(tb.client, "from a client")
		tunnel(tb.access.Self(), "from a router")
		sent := string(bytes.Join(server.Drain(), nil))
		if strings.Contains(sent, "from a client") {
			t.Fatal("a client's tunnel packet has left by the uplink")
		}
		return contains(sent, "from a router")
	})
}

func TestMulticastCopiesAreTakenOnlyFromRouters(t *testing.T) {
	tb := newTestbed(t, topology.Grid(2, 1), "off")
	sender, receiver := tb.Nodes[0], tb.Nodes[1]
	client, err := sender.AddClient()
	tb.check(err)
	tb.start(sender, client.Announce()...)
	tb.start(receiver, "--multicast", "lan")
	tb.await(func() error { return errors.Join(tb.Converged(), receiver.HasRoutes(client.Subnets())) })
	tb.show(receiver, "multicast")
	// Each datagram is too short for a copy, and is counted as that if it is read at all.
	for rounds := 1; rounds <= 3; rounds++ {
		for _, from := range []*mesh.Host{client, client, sender.Self()} {
			conn, err := netns.Get(from.Namespace, func() (net.Conn, error) { return net.Dial("udp", receiver.IPv4.String()+":6082") })
			tb.check(err)
			_, err = conn.Write([]byte{1})
			tb.check(err, conn.Close())
		}
		tb.await(func() error {
			return contains(tb.show(receiver, "multicast", "--json"), fmt.Sprintf(`"malformed": %d,`, rounds))
		})
	}
}
