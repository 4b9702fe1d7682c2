package lab_test

import (
	"errors"
	"fmt"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// With these, OLSR by itself would not notice a cut before a test gives up.
var patientOLSR = []string{"--olsr-hello-interval", "200s", "--olsr-hello-validity", "1h"}

type neighborRow struct {
	Address  netip.Addr
	State    string
	ETX      float64
	Probes   string
	DelayMs  float64  `json:"delay_ms"`
	JitterMs *float64 `json:"jitter_ms"`
}

func (r rig) awaitNeighbor(n *mesh.Node, address netip.Addr, test func(neighborRow) bool) {
	r.Helper()
	r.await(func() error {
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

func (r rig) nextHop(from *mesh.Node, to netip.Addr) (next *mesh.Node) {
	r.await(func() error {
		routing, err := r.Routing()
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
	for name, flags := range map[string][]string{"tc": nil, "xdp": nil, "off": nil, "xdp-generic": {"--olsr-family", "ipv6"}} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, diamond, name)
			from, to := r.Nodes[0], r.Nodes[3]
			for _, n := range r.Nodes {
				r.start(n, append(flags, patientOLSR...)...)
			}
			r.awaitNeighbor(from, r.Nodes[1].IPv6, probesWork)
			r.awaitNeighbor(from, r.Nodes[2].IPv6, probesWork)
			relay := r.nextHop(from, to.IPv6)
			stream, err := from.Stream(to, to.IPv6, 2*time.Millisecond)
			r.check(err)
			defer stream.Stop()
			r.check(r.SetCut(from, relay, true))
			r.await(func() error {
				if r.nextHop(from, to.IPv6) == relay {
					return errors.New("the route still takes the cut link")
				}
				return from.Ping(to.IPv6)
			})
			r.awaitNeighbor(from, relay.IPv6, func(row neighborRow) bool { return row.State == "lost" && row.Probes == "failed" })
		})
	}
}

func TestOlsrdReturnsProbesEvenWhileItHangs(t *testing.T) {
	needOlsrd(t)
	r := newRig(t, topology.Grid(2, 1), "tc")
	n, peer := r.Nodes[0], r.Nodes[1]
	r.start(n)
	r.check(peer.StartOlsrd(4, ""))
	r.awaitNeighbor(n, peer.IPv4, probesWork)
	r.check(syscall.Kill(peer.PIDs()[0], syscall.SIGSTOP))
	stream, err := n.Stream(peer, peer.IPv4, time.Millisecond)
	r.check(err)
	defer stream.Stop()
	r.awaitNeighbor(n, peer.IPv4, func(row neighborRow) bool {
		return stream.Received() > 2000 && probesWork(row) && row.State == "symmetric"
	})
}

func TestAFirewallThatStartsToDropProbesStrandsNobody(t *testing.T) {
	r := newRig(t, topology.Grid(2, 1), "off", "nft")
	n, peer := r.Nodes[0], r.Nodes[1]
	r.startAll()
	r.awaitNeighbor(n, peer.IPv4, probesWork)
	r.blockForwarding(peer)
	r.awaitNeighbor(n, peer.IPv4, func(row neighborRow) bool { return row.Probes == "failed" && row.ETX > 100 })
	r.await(r.Converged)
	r.awaitNeighbor(n, peer.IPv4, func(row neighborRow) bool { return row.Probes == "unproven" && row.ETX > 0 && row.ETX < 2 })
}

func TestAOneWayLinkIsShownAndCarriesNoRoute(t *testing.T) {
	g := topology.New(3, [2]int{1, 2}, [2]int{2, 3}, [2]int{1, 3})
	g.Links[2].AtoB = 0
	r := newRig(t, g, "off")
	r.startAll()
	r.awaitNeighbor(r.Nodes[0], r.Nodes[2].IPv4, func(row neighborRow) bool { return row.State == "one-way" })
	if next := r.nextHop(r.Nodes[0], r.Nodes[2].IPv4); next != r.Nodes[1] {
		t.Errorf("the route goes via %s", next.Name)
	}
}

func TestOlsrdDropsAWithdrawnNetworkAndFollowsACostRule(t *testing.T) {
	needOlsrd(t)
	r := newRig(t, diamond, "tc", "ip")
	peer, far := r.Nodes[0], r.Nodes[3]
	path := far.File(".toml")
	r.sh(far, `echo 'announce = "192.168.5.0/24"' >%s`, path)
	r.check(peer.StartOlsrd(4, ""))
	r.start(r.Nodes[1], "--olsr-link-cost", "any "+far.IPv4.String()+" 20")
	r.start(r.Nodes[2])
	daemon := r.start(far, "--config", path)
	r.await(func() error { return contains(r.sh(peer, "ip route"), "192.168.5.0/24 via 10.0.0.3") })
	r.sh(far, ": >%s", path)
	r.check(daemon.Signal(syscall.SIGHUP))
	r.await(func() error { // gives up long before the 288 s for which it was announced
		if routes := r.sh(peer, "ip route"); contains(routes, "192.168.5.0/24") == nil || contains(routes, "10.0.0.4 via") != nil {
			return errors.New(routes)
		}
		return nil
	})
}
