package scenario

import (
	"context"
	"errors"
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
	random := newRandom(r.Seed)
	grid := topology.Grid(5, 5)
	diamondCuts := slices.Repeat([]cut{{0, 3, 0}, {0, 3, 1}}, 3)
	var gridCuts []cut
	for len(gridCuts) < 15 {
		from, to := random.IntN(25), random.IntN(25)
		if hops := grid.Hops(from)[to]; hops >= 3 {
			gridCuts = append(gridCuts, cut{from, to, random.IntN(hops)})
		}
	}
	for _, mix := range r.withPeers(amongOlsrd, allOlsrd, allBabeld) {
		inDiamond, err := outages(ctx, r, mix, diamond(), diamondCuts)
		if err != nil {
			return err
		}
		r.spread("diamond_outage_s_"+mix.name, inDiamond)
		inGrid, err := outages(ctx, r, mix, grid, either(mix == r.ours(), gridCuts, gridCuts[:5]))
		if err != nil {
			return err
		}
		if mix != r.ours() {
			r.spread("grid_outage_s_"+mix.name, inGrid)
			continue
		}
		worstInDiamond, worstInGrid := slices.Max(inDiamond), slices.Max(inGrid)
		r.require(worstInDiamond <= limit, "a cut in the diamond stopped traffic for %.2f s", worstInDiamond)
		r.atMost("grid_outage_s_"+mix.name, inGrid, limit)
		r.require(worstInGrid <= worstLimit, "a cut in the grid stopped traffic for %.2f s", worstInGrid)
		r.summarize("a silent cut stops traffic for %.2f s at most in a diamond, and %.2f s in a 5x5 grid", worstInDiamond, worstInGrid)
	}
	return nil
}

// outages gives each cut a mesh of its own. The slow daemons' meshes run side by side.
func outages(ctx context.Context, r *Run, mix daemonMix, g *topology.Graph, cuts []cut) (samples, error) {
	trials, ctx := errgroup.WithContext(ctx)
	settling := 40 * time.Second // olsrd's link qualities take that long to rise
	if mix == r.ours() {
		trials.SetLimit(1)
		settling = 3 * time.Second
	}
	seconds := make(samples, len(cuts))
	for i, c := range cuts {
		trials.Go(func() error {
			return withMesh(ctx, g, r.Hook, func(m *mesh.Mesh) error {
				if err := mix.start(ctx, m); err != nil {
					return err
				}
				ours := slices.DeleteFunc(slices.Clone(m.Nodes), func(n *mesh.Node) bool { return !isMeshflow(mix.daemon(m, n)) })
				if err := errors.Join(awaitDatapath(ctx, m, ours...), mesh.Pause(ctx, settling)); err != nil {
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

// outage streams between two nodes, cuts a link of the path, and returns how long the stream stopped.
func outage(ctx context.Context, m *mesh.Mesh, c cut) (time.Duration, error) {
	const interval = 2 * time.Millisecond
	from, to := m.Nodes[c.from], m.Nodes[c.to]
	stream, err := from.Stream(to, to.IPv4, interval)
	if err != nil {
		return 0, err
	}
	defer stream.Stop()
	awaitTraffic := func(d time.Duration) error {
		want := stream.Received() + uint64(d/interval)
		return m.Await(ctx, 2*time.Minute, func() error {
			return expect(stream.Received() >= want, "no traffic arrives from %s at %s", from.Name, to.Name)
		})
	}
	if err := awaitTraffic(2*time.Second + rand.N(time.Second)); err != nil {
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
	if err := errors.Join(m.SetCut(path[c.link], path[c.link+1], true), awaitTraffic(2*time.Second)); err != nil {
		return 0, err
	}
	// All that was lost counts, also if traffic came back in between.
	stats := stream.Stop()
	return max(stats.LongestGap, time.Duration(stats.Lost)*interval), expect(stats.Lost > 0, "the cut missed the path in use")
}
