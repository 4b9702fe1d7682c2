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

// A steeredGrid is a 5x5 grid whose top row OLSR avoids, because its links are given a high cost. Controllers that
// count hops steer a stream along that row. They are on the middle row, so the stream crosses all their domains.
type steeredGrid struct {
	*cluster
	row    []*mesh.Node
	stream *mesh.Stream
	began  time.Time // of the stream
}

const gridSide = 5

// withSteeredGrid starts the first few of the three controllers, and the stream.
func (r *Run) withSteeredGrid(ctx context.Context, controllers int, run func(steeredGrid) error) error {
	costs := func(m *mesh.Mesh, node int) (flags []string) {
		for _, next := range []int{node - 1, node + 1} {
			if node < gridSide && next >= 0 && next < gridSide {
				flags = append(flags, "--olsr-link-cost", fmt.Sprintf("any %v 4", m.Nodes[next].IPv4))
			}
		}
		return flags
	}
	return r.withCluster(ctx, topology.Grid(gridSide, gridSide), costs, func(c *cluster) error {
		if err := c.prepare(2*gridSide, 2*gridSide+2, 2*gridSide+4); err != nil {
			return err
		}
		if err := c.startAll(ctx, c.members[:controllers]...); err != nil {
			return err
		}
		g := steeredGrid{cluster: c, row: c.Nodes[:gridSide]}
		err := g.members[0].api(http.MethodPut, "metric", map[string]string{"metric": "hops"}, nil)
		if err := cmp.Or(err, g.awaitSteering(ctx)); err != nil {
			return err
		}
		g.stream, err = g.row[0].Stream(g.end(), g.end().IPv4, 2*time.Millisecond)
		if err != nil {
			return err
		}
		defer g.stream.Stop()
		g.began = time.Now()
		return run(g)
	})
}

func (g steeredGrid) end() *mesh.Node { return g.row[len(g.row)-1] }

func (g steeredGrid) awaitSteering(ctx context.Context) error {
	return g.Await(ctx, time.Minute, func() error { _, _, err := g.steering(); return err })
}

// steering returns the age of the youngest flow that steers the stream, and the fewest packets that one has taken.
func (g steeredGrid) steering() (age time.Duration, packets uint64, _ error) {
	var ages []time.Duration
	var counts []uint64
	for _, n := range g.row[:len(g.row)-1] {
		flows, err := flowsOf(n, g.end())
		if err != nil || len(flows) != 1 {
			return 0, 0, cmp.Or(err, fmt.Errorf("%s has %d flows for the stream", n.Name, len(flows)))
		}
		ages = append(ages, flows[0].Duration())
		counts = append(counts, flows[0].Packets)
	}
	return slices.Min(ages), slices.Min(counts), nil
}

// checkStream stops the stream, which should have taken the same flows from its first packet to its last.
func (g steeredGrid) checkStream() error {
	stats := g.stream.Stop()
	lasted := time.Since(g.began)
	age, steered, err := g.steering()
	g.requireLossless(stats)
	g.figure("packets_not_steered", stats.Sent-min(steered, stats.Sent))
	g.require(steered >= stats.Sent && age >= lasted,
		"the flows were not adopted: one is %v old and has taken %d of %d packets", age, steered, stats.Sent)
	return err
}
