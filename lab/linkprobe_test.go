package lab_test

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// With these flags, OLSR by itself would not notice a cut before a test gives up.
var slowOLSR = []string{"--olsr-hello-interval", "200s", "--olsr-hello-validity", "1h"}

type neighborRow struct {
	Address  netip.Addr
	State    string
	ETX      float64
	Probes   string
	DelayMs  float64  `json:"delay_ms"`
	JitterMs *float64 `json:"jitter_ms"`
}

func (tb testbed) awaitNeighbor(n *mesh.Node, address netip.Addr, test func(neighborRow) bool) {
	tb.Helper()
	tb.await(func() error {
		var answer struct{ Neighbors []neighborRow }
		err := n.Query(&answer, "neighbors")
		for _, row := range answer.Neighbors {
			if row.Address == address && test(row) {
				return nil
			}
		}
		return errors.Join(err, fmt.Errorf("%s shows %+v", n.Name, answer.Neighbors))
	})
}

func probesWork(row neighborRow) bool {
	return row.Probes == "working" && row.DelayMs > 0 && row.JitterMs != nil
}

func (tb testbed) nextHop(from *mesh.Node, to netip.Addr) (next *mesh.Node) {
	tb.await(func() error {
		routing, err := tb.Routing()
		if err != nil {
			return err
		}
		path, err := routing.Path(from, to)
		if err == nil {
			next = path[0]
		}
		return err
	})
	return next
}

func TestProbesFindASilentCutThatOLSRWouldNot(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"tc": nil, "xdp": nil, "off": nil, "xdp-generic": {"--olsr-family", "ipv6"}} {
		t.Run(name, func(t *testing.T) {
			tb := newTestbed(t, diamond, name)
			from, to := tb.Nodes[0], tb.Nodes[3]
			for _, n := range tb.Nodes {
				tb.start(n, append(flags, slowOLSR...)...)
			}
			tb.awaitNeighbor(from, tb.Nodes[1].IPv6, probesWork)
			tb.awaitNeighbor(from, tb.Nodes[2].IPv6, probesWork)
			relay := tb.nextHop(from, to.IPv6)
			stream, err := from.Stream(to, to.IPv6, 2*time.Millisecond)
			tb.check(err)
			defer stream.Stop()
			tb.check(tb.SetCut(from, relay, true))
			tb.await(func() error {
				if tb.nextHop(from, to.IPv6) == relay {
					return errors.New("the route still takes the cut link")
				}
				return from.Ping(to.IPv6)
			})
			// The end that fails the link first tells the other by its TC.
			failed := func(row neighborRow) bool { return row.State == "lost" && row.Probes == "failed" }
			told := func(row neighborRow) bool { return row.State != "symmetric" && row.Probes == "" }
			tb.awaitNeighbor(from, relay.IPv6, func(row neighborRow) bool {
				return failed(row) || told(row) && strings.Contains(relay.Log(), "a link has stopped returning probes")
			})
		})
	}
}

func TestOlsrdReturnsProbesEvenWhileItHangs(t *testing.T) {
	needOlsrd(t)
	tb := newTestbed(t, topology.Grid(2, 1), "tc")
	n, peer := tb.Nodes[0], tb.Nodes[1]
	tb.start(n)
	tb.check(peer.StartOlsrd(4, ""))
	tb.awaitNeighbor(n, peer.IPv4, probesWork)
	tb.check(syscall.Kill(peer.PIDs()[0], syscall.SIGSTOP))
	stream, err := n.Stream(peer, peer.IPv4, time.Millisecond)
	tb.check(err)
	defer stream.Stop()
	tb.awaitNeighbor(n, peer.IPv4, func(row neighborRow) bool {
		return stream.Received() > 2000 && probesWork(row) && row.State == "symmetric"
	})
}

func TestAFirewallThatStartsToDropProbesCutsNoRouterOff(t *testing.T) {
	tb := newTestbed(t, topology.Grid(2, 1), "off", "nft")
	n, peer := tb.Nodes[0], tb.Nodes[1]
	tb.startAll()
	tb.awaitNeighbor(n, peer.IPv4, probesWork)
	tb.blockForwarding(peer)
	tb.awaitNeighbor(n, peer.IPv4, func(row neighborRow) bool { return row.Probes == "failed" && row.ETX > 100 })
	tb.await(tb.Converged)
	tb.awaitNeighbor(n, peer.IPv4, func(row neighborRow) bool { return row.Probes == "unproven" && row.ETX > 0 && row.ETX < 2 })
}

func TestAOneWayLinkIsShownAndCarriesNoRoute(t *testing.T) {
	g := topology.New(3, [2]int{1, 2}, [2]int{2, 3}, [2]int{1, 3})
	g.Links[2].AtoB = 0
	tb := newTestbed(t, g, "off")
	tb.startAll()
	tb.awaitNeighbor(tb.Nodes[0], tb.Nodes[2].IPv4, func(row neighborRow) bool { return row.State == "one-way" })
	if next := tb.nextHop(tb.Nodes[0], tb.Nodes[2].IPv4); next != tb.Nodes[1] {
		t.Errorf("the route goes via %s", next.Name)
	}
}

func TestOlsrdDropsAWithdrawnNetworkAndFollowsACostRule(t *testing.T) {
	needOlsrd(t)
	tb := newTestbed(t, diamond, "tc", "ip")
	peer, far := tb.Nodes[0], tb.Nodes[3]
	path := far.File(".toml")
	tb.sh(far, `echo 'announce = "192.168.5.0/24"' >%s`, path)
	tb.check(peer.StartOlsrd(4, ""))
	tb.start(tb.Nodes[1], "--olsr-link-cost", "any "+far.IPv4.String()+" 20")
	tb.start(tb.Nodes[2])
	daemon := tb.start(far, "--config", path)
	tb.await(func() error { return contains(tb.sh(peer, "ip route"), "192.168.5.0/24 via 10.0.0.3") })
	tb.sh(far, ": >%s", path)
	tb.check(daemon.Signal(syscall.SIGHUP))
	tb.await(func() error { // gives up long before the 288 s for which it was announced
		if routes := tb.sh(peer, "ip route"); contains(routes, "192.168.5.0/24") == nil || contains(routes, "10.0.0.4 via") != nil {
			return errors.New(routes)
		}
		return nil
	})
}
