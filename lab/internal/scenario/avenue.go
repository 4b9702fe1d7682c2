package scenario

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// An avenue is a 5x5 grid whose top row OLSR shuns, since its links are given a high cost.
// Controllers that count hops steer along it. They stand on the middle row, so it crosses all their domains.
type avenue struct {
	*federation
	row []*mesh.Node
}

const avenueSide = 5

func (r *Run) withAvenue(ctx context.Context, run func(avenue) error) error {
	costs := func(m *mesh.Mesh, node int) (flags []string) {
		for _, next := range []int{node - 1, node + 1} {
			if node < avenueSide && next >= 0 && next < avenueSide {
				flags = append(flags, "--olsr-link-cost", fmt.Sprintf("any %v 4", m.Nodes[next].IPv4))
			}
		}
		return flags
	}
	return r.withFederation(ctx, topology.Grid(avenueSide, avenueSide), costs, func(f *federation) error {
		if err := f.prepare(2*avenueSide, 2*avenueSide+2, 2*avenueSide+4); err != nil {
			return err
		}
		return run(avenue{f, f.Nodes[:avenueSide]})
	})
}

func (a avenue) end() *mesh.Node { return a.row[len(a.row)-1] }

// steer has the controllers count hops, and starts a stream along the row.
func (a avenue) steer(ctx context.Context) (*mesh.Stream, error) {
	if err := cmp.Or(a.seats[0].api(http.MethodPut, "metric", map[string]string{"metric": "hops"}, nil), a.awaitSteering(ctx)); err != nil {
		return nil, err
	}
	return a.row[0].Stream(a.end(), a.end().IPv4, 2*time.Millisecond)
}

func (a avenue) awaitSteering(ctx context.Context) error {
	return a.Await(ctx, time.Minute, func() error { _, _, err := a.steering(); return err })
}

// steering returns the age of the youngest flow that steers the stream, and the fewest packets that one has taken.
func (a avenue) steering() (age time.Duration, packets uint64, _ error) {
	var ages []time.Duration
	var counts []uint64
	for _, n := range a.row[:len(a.row)-1] {
		flows, err := flowsOf(n, a.end())
		if err != nil || len(flows) != 1 {
			return 0, 0, cmp.Or(err, fmt.Errorf("%s has %d flows for the stream", n.Name, len(flows)))
		}
		ages, counts = append(ages, flows[0].Duration()), append(counts, flows[0].Packets)
	}
	return slices.Min(ages), slices.Min(counts), nil
}

// judge ends a stream that should have taken the same flows from its first packet to its last.
func (a avenue) judge(stream *mesh.Stream, began time.Time) error {
	tally, lasted := stream.Stop(), time.Since(began)
	age, steered, err := a.steering()
	a.figure("packets_sent", tally.Sent)
	a.figure("packets_lost", tally.Lost)
	a.figure("packets_not_steered", tally.Sent-min(steered, tally.Sent))
	a.require(tally.Lost+tally.Duplicated == 0, "%d packets lost, %d duplicated", tally.Lost, tally.Duplicated)
	a.require(steered >= tally.Sent && age >= lasted, "the flows were not adopted: one is %v old and has taken %d of %d packets", age, steered, tally.Sent)
	return err
}
