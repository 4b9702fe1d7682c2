package scenario

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// A cut is one trial: a stream between two nodes, and which link of its path goes silent.
type cut struct{ from, to, link int }

func heal(ctx context.Context, r *Run) error {
	const limit, worstLimit = 0.3, 1
	random := rand.New(rand.NewPCG(r.Seed, 0))
	diamond, grid := topology.New(4, [2]int{1, 2}, [2]int{1, 3}, [2]int{2, 4}, [2]int{3, 4}), topology.Grid(5, 5)
	diamondCuts := slices.Repeat([]cut{{0, 3, 0}, {0, 3, 1}}, 3)
	var gridCuts []cut
	for len(gridCuts) < 15 {
		from, to := random.IntN(25), random.IntN(25)
		if hops := grid.Hops(from)[to]; hops >= 3 {
			gridCuts = append(gridCuts, cut{from, to, random.IntN(hops)})
		}
	}
	inDiamond, err := outages(ctx, r, allMeshflow, diamond, diamondCuts)
	if err != nil {
		return err
	}
	r.spread("diamond_outage_s_meshflow", inDiamond)
	r.require(slices.Max(inDiamond) <= limit, "a cut in the diamond stopped traffic for %.2f s", slices.Max(inDiamond))
	inGrid, err := outages(ctx, r, allMeshflow, grid, gridCuts)
	if err != nil {
		return err
	}
	r.atMost("grid_outage_s_meshflow", inGrid, limit)
	r.require(slices.Max(inGrid) <= worstLimit, "a cut in the grid stopped traffic for %.2f s", slices.Max(inGrid))
	r.summary = fmt.Sprintf("a silent cut stops traffic for %.2f s at most in a diamond, and %.2f s in a 5x5 grid", slices.Max(inDiamond), slices.Max(inGrid))

	for _, l := range r.available(amongOlsrd, allOlsrd, allBabeld) {
		if inDiamond, err = outages(ctx, r, l, diamond, diamondCuts); err != nil {
			return err
		}
		r.spread("diamond_outage_s_"+l.name, inDiamond)
		if inGrid, err = outages(ctx, r, l, grid, gridCuts[:5]); err != nil {
			return err
		}
		r.spread("grid_outage_s_"+l.name, inGrid)
	}
	return nil
}

// outages gives each cut a mesh of its own. The slow daemons' meshes run side by side.
func outages(ctx context.Context, r *Run, l lineup, g *topology.Graph, cuts []cut) (samples, error) {
	trials, ctx := errgroup.WithContext(ctx)
	settling := 40 * time.Second // olsrd's link qualities take that long to rise
	if l == allMeshflow {
		trials.SetLimit(1)
		settling = 3 * time.Second
	}
	seconds := make(samples, len(cuts))
	for i, c := range cuts {
		trials.Go(func() error {
			return withMesh(ctx, g, r.Hook, func(m *mesh.Mesh) error {
				if err := l.start(m); err != nil {
					return err
				}
				if err := errors.Join(m.Await(ctx, 2*time.Minute, m.Converged), awaitDatapaths(ctx, m, l), mesh.Pause(ctx, settling)); err != nil {
					return err
				}
				gap, err := outage(ctx, m, c)
				seconds[i] = gap.Seconds()
				return err
			})
		})
	}
	return seconds, trials.Wait()
}

// awaitDatapaths waits out the verifier, which would otherwise have the machine's cores.
func awaitDatapaths(ctx context.Context, m *mesh.Mesh, l lineup) error {
	for i, hops := range m.Graph.Hops(0) {
		if l.daemons[hops&1] != "meshflow" {
			continue
		}
		if err := awaitDatapath(ctx, m, m.Nodes[i]); err != nil {
			return err
		}
	}
	return nil
}

func awaitDatapath(ctx context.Context, m *mesh.Mesh, n *mesh.Node) error {
	return m.Await(ctx, 5*time.Minute, func() error { _, err := n.Hook(); return err })
}

func outage(ctx context.Context, m *mesh.Mesh, c cut) (time.Duration, error) {
	const interval = 2 * time.Millisecond
	from, to := m.Nodes[c.from], m.Nodes[c.to]
	stream, err := from.Stream(to, to.IPv4, interval)
	if err != nil {
		return 0, err
	}
	defer stream.Stop()
	carried := func(d time.Duration) error {
		want := stream.Received() + uint64(d/interval)
		return m.Await(ctx, 2*time.Minute, func() error {
			if stream.Received() < want {
				return fmt.Errorf("no traffic arrives from %s at %s", from.Name, to.Name)
			}
			return nil
		})
	}
	if err := carried(2*time.Second + rand.N(time.Second)); err != nil {
		return 0, err
	}
	routing, err := m.Routing()
	if err != nil {
		return 0, err
	}
	path, err := routing.Path(from, to.IPv4)
	if err != nil {
		return 0, err
	}
	path = slices.Insert(path, 0, from)
	if err := errors.Join(m.SetCut(path[c.link], path[c.link+1], true), carried(2*time.Second)); err != nil {
		return 0, err
	}
	// All that was lost counts, also if traffic came back in between.
	tally := stream.Stop()
	if tally.Lost == 0 {
		return 0, errors.New("the cut missed the path in use")
	}
	return max(tally.LongestGap, time.Duration(tally.Lost)*interval), nil
}
