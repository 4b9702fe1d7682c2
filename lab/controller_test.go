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
	scenarios "meshflow/lab/internal/scenario"
	"meshflow/lab/internal/topology"
)

var pentagon = topology.New(5, [2]int{1, 2}, [2]int{2, 3}, [2]int{3, 4}, [2]int{1, 5}, [2]int{5, 4})

func (r rig) startController(n *mesh.Node, routers int, flags ...string) *mesh.Process {
	r.Helper()
	p, err := n.StartController(flags...)
	r.check(err)
	r.await(func() error { return n.Controls(routers) })
	return p
}

// awaitCarrier waits until a stream leaves its source through one neighbour.
func (r rig) awaitCarrier(stream *mesh.Stream, source, carrier *mesh.Node) {
	r.Helper()
	r.await(func() error {
		received, sent := stream.Received(), r.port(source, carrier).TxPackets
		r.await(func() error {
			if stream.Received() < received+200 {
				return errors.New("the stream has stopped")
			}
			return nil
		})
		if r.port(source, carrier).TxPackets < sent+190 {
			return fmt.Errorf("the stream does not pass %s", carrier.Name)
		}
		return nil
	})
}

func TestTheControllerSteersAcrossALegacyRouterAndMeasuresIt(t *testing.T) {
	r := newRig(t, pentagon, "tc")
	source, host, sink, legacy := r.Nodes[0], r.Nodes[1], r.Nodes[3], r.Nodes[4]
	r.start(source, "--discovery-trust", "any", "--olsr-link-cost", "any 10.0.0.5 9", "--olsr-link-cost", "any 2001:db8::5 9")
	r.start(host)
	for _, n := range r.Nodes[2:] {
		r.start(n, "--hook", "off", "--discovery-trust", "none")
	}
	r.await(r.Converged)
	controller := r.startController(host, 2, "--metric", "hops")
	r.await(func() error { return scenarios.SeesTrueGraph(host, r.Mesh) })
	for _, to := range sink.Addresses() {
		stream, err := source.Stream(sink, to, 2*time.Millisecond)
		r.check(err)
		r.awaitCarrier(stream, source, legacy)
		stream.Stop()
	}

	stream, err := source.Stream(sink, sink.IPv4, 2*time.Millisecond)
	r.check(err)
	defer stream.Stop()
	for id, watch := range map[string]map[string]any{
		"flow":   {"kind": "flow", "source": "10.0.0.1/32", "destination": "10.0.0.4/32", "protocol": "udp"},
		"link":   {"kind": "link", "router": source.IPv4, "neighbor": legacy.IPv4, "mode": "adaptive"},
		"router": {"kind": "router", "router": source.IPv4},
	} {
		r.check(host.API(http.MethodPut, "/api/v1/watches/"+id, watch, nil))
	}
	measured := func() error {
		type state struct {
			BitsPerSecond float64 `json:"bits_per_second"`
		}
		var answer struct{ Watches []state }
		const bits = 500 * (64 + 42) * 8
		err := host.API(http.MethodGet, "/api/v1/watches", nil, &answer)
		if len(answer.Watches) != 3 || slices.ContainsFunc(answer.Watches, func(w state) bool { return w.BitsPerSecond < bits/2 || w.BitsPerSecond > 2*bits }) {
			return errors.Join(err, fmt.Errorf("%v, for %d bit/s", answer.Watches, bits))
		}
		return nil
	}
	r.await(measured)

	_ = controller.End(syscall.SIGKILL) // which reports the signal
	r.awaitCarrier(stream, source, host)
	r.startController(host, 2)
	r.await(measured)
	r.check(r.SetCut(legacy, sink, true))
	r.awaitCarrier(stream, source, host)
}

func TestAControllerOnlyMeshRoutesHealsAndFallsBack(t *testing.T) {
	r := newRig(t, pentagon, "off")
	host, source, sink := r.Nodes[0], r.Nodes[2], r.Nodes[4]
	lan := netip.MustParsePrefix("192.168.5.0/24")
	for _, n := range r.Nodes[:4] {
		r.start(n, "--discovery-trust", "any", "--discovery-controller-only")
	}
	r.start(sink, "--discovery-trust", "any", "--discovery-controller-only", "--announce", lan.String())
	controller := r.startController(host, 5)
	steered := func(via *mesh.Node) {
		t.Helper()
		r.await(func() error {
			var detail struct {
				Steered []struct {
					Prefix netip.Prefix
					Via    netip.Addr
				}
			}
			err := host.API(http.MethodGet, fmt.Sprint("/api/v1/routers/", source.IPv4), nil, &detail)
			return errors.Join(err, contains(fmt.Sprint(detail), fmt.Sprint(lan, " ", via.IPv4)), source.Ping(sink.IPv4), source.Ping(sink.IPv6))
		})
		r.awaitShown(source, "routes", fmt.Sprint(lan, " ", via.IPv4))
	}
	steered(r.Nodes[3])
	r.check(r.SetCut(r.Nodes[3], sink, true))
	steered(r.Nodes[1])
	_ = controller.End(syscall.SIGKILL) // which reports the signal
	r.check(r.SetCut(r.Nodes[3], sink, false))
	r.awaitShown(source, "routes", fmt.Sprint(lan, " ", r.Nodes[3].IPv4))
	r.await(r.Converged)
}
