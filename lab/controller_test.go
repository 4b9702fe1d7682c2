package lab_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"syscall"
	"testing"
	"time"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/scenario"
	"meshflow/lab/internal/topology"
)

var pentagon = topology.New(5, [2]int{1, 2}, [2]int{2, 3}, [2]int{3, 4}, [2]int{1, 5}, [2]int{5, 4})

func (tb testbed) startController(n *mesh.Node, routers int, flags ...string) *mesh.Process {
	tb.Helper()
	p, err := n.StartController(flags...)
	tb.check(err)
	tb.await(func() error { return n.Controls(routers) })
	return p
}

// awaitNextHop waits until a stream leaves its source through one neighbour.
func (tb testbed) awaitNextHop(stream *mesh.Stream, source, nextHop *mesh.Node) {
	tb.Helper()
	tb.await(func() error {
		received, sent := stream.Received(), tb.port(source, nextHop).TxPackets
		tb.await(func() error {
			if stream.Received() < received+200 {
				return errors.New("the stream has stopped")
			}
			return nil
		})
		if tb.port(source, nextHop).TxPackets < sent+190 {
			return fmt.Errorf("the stream does not pass %s", nextHop.Name)
		}
		return nil
	})
}

func TestTheControllerSteersAcrossALegacyRouterAndMeasuresIt(t *testing.T) {
	tb := newTestbed(t, pentagon, "tc")
	source, host, sink, legacy := tb.Nodes[0], tb.Nodes[1], tb.Nodes[3], tb.Nodes[4]
	tb.start(source, "--discovery-trust", "any", "--olsr-link-cost", "any 10.0.0.5 9", "--olsr-link-cost", "any 2001:db8::5 9")
	tb.start(host)
	for _, n := range tb.Nodes[2:] {
		tb.start(n, "--hook", "off", "--discovery-trust", "none")
	}
	tb.await(tb.Converged)
	controller := tb.startController(host, 2, "--metric", "hops")
	tb.await(func() error { return scenario.SeesTrueGraph(host, tb.Mesh) })
	for _, to := range sink.Addresses() {
		stream, err := source.Stream(sink, to, 2*time.Millisecond)
		tb.check(err)
		tb.awaitNextHop(stream, source, legacy)
		stream.Stop()
	}

	stream, err := source.Stream(sink, sink.IPv4, 2*time.Millisecond)
	tb.check(err)
	defer stream.Stop()
	for id, watch := range map[string]map[string]any{
		"flow":   {"kind": "flow", "source": "10.0.0.1/32", "destination": "10.0.0.4/32", "protocol": "udp"},
		"link":   {"kind": "link", "router": source.IPv4, "neighbor": legacy.IPv4, "mode": "adaptive"},
		"router": {"kind": "router", "router": source.IPv4},
	} {
		tb.check(host.API(http.MethodPut, "/api/v1/watches/"+id, watch, nil))
	}
	measured := func() error {
		type state struct {
			BitsPerSecond float64 `json:"bits_per_second"`
		}
		var answer struct{ Watches []state }
		const bits = 500 * (64 + 42) * 8
		err := host.API(http.MethodGet, "/api/v1/watches", nil, &answer)
		wrong := func(w state) bool { return w.BitsPerSecond < bits/2 || w.BitsPerSecond > 2*bits }
		if len(answer.Watches) != 3 || slices.ContainsFunc(answer.Watches, wrong) {
			return errors.Join(err, fmt.Errorf("%v, for %d bit/s", answer.Watches, bits))
		}
		return nil
	}
	tb.await(measured)

	_ = controller.End(syscall.SIGKILL) // which reports the signal
	tb.awaitNextHop(stream, source, host)
	tb.startController(host, 2)
	tb.await(measured)
	tb.check(tb.SetCut(legacy, sink, true))
	tb.awaitNextHop(stream, source, host)
}

func TestAControllerOnlyMeshRoutesHealsAndFallsBack(t *testing.T) {
	tb := newTestbed(t, pentagon, "off")
	host, source, sink := tb.Nodes[0], tb.Nodes[2], tb.Nodes[4]
	lan := netip.MustParsePrefix("192.168.5.0/24")
	for _, n := range tb.Nodes[:4] {
		tb.start(n, "--discovery-trust", "any", "--discovery-controller-only")
	}
	tb.start(sink, "--discovery-trust", "any", "--discovery-controller-only", "--announce", lan.String())
	controller := tb.startController(host, 5)
	awaitSteered := func(via *mesh.Node) {
		t.Helper()
		tb.await(func() error {
			var detail struct {
				Steered []struct {
					Prefix netip.Prefix
					Via    netip.Addr
				}
			}
			err := host.API(http.MethodGet, fmt.Sprint("/api/v1/routers/", source.IPv4), nil, &detail)
			route := fmt.Sprint(lan, " ", via.IPv4)
			return errors.Join(err, contains(fmt.Sprint(detail), route), source.Ping(sink.IPv4), source.Ping(sink.IPv6))
		})
		tb.awaitShown(source, "routes", fmt.Sprint(lan, " ", via.IPv4))
	}
	awaitSteered(tb.Nodes[3])
	tb.check(tb.SetCut(tb.Nodes[3], sink, true))
	awaitSteered(tb.Nodes[1])
	_ = controller.End(syscall.SIGKILL) // which reports the signal
	tb.check(tb.SetCut(tb.Nodes[3], sink, false))
	tb.awaitShown(source, "routes", fmt.Sprint(lan, " ", tb.Nodes[3].IPv4))
	tb.await(tb.Converged)
}
