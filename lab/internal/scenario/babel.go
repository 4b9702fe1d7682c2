package scenario

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

func babelScenario(ctx context.Context, r *Run) error {
	r.Protocol = "babel"
	var summary string
	for _, part := range []func(context.Context, *Run) error{heal, start, idleBytes, restart} {
		if err := part(ctx, r); err != nil {
			return err
		}
		summary += either(summary == "", "", "; ") + r.summary
	}
	r.summary = summary
	return nil
}

// idleBytes counts all that a 5x5 grid at rest puts on the air, link probes and neighbour discovery included.
func idleBytes(ctx context.Context, r *Run) error {
	const settling, watch = 80 * time.Second, 128 * time.Second // babeld's link qualities take 16 Hellos to rise
	mixes := r.withPeers()
	rates := make([]float64, len(mixes))
	meshes, ctx := errgroup.WithContext(ctx)
	for i, mix := range mixes {
		meshes.Go(func() error {
			return withMesh(ctx, topology.Grid(5, 5), r.Hook, func(m *mesh.Mesh) error {
				if err := errors.Join(mix.start(ctx, m), mesh.Pause(ctx, settling)); err != nil {
					return err
				}
				sent, err := bytesSentDuring(ctx, m, watch)
				if err == nil {
					rates[i] = sent.mean() / watch.Seconds()
				}
				return errors.Join(err, m.Converged())
			})
		})
	}
	if err := meshes.Wait(); err != nil {
		return err
	}
	for i, mix := range mixes {
		r.figure("idle_bytes_per_s_"+mix.name, rates[i])
	}
	if len(rates) > 1 {
		r.atMost("idle_bytes_against_babeld", samples{rates[0] / rates[1]}, 1)
	}
	r.summarize("a router at rest sends %.0f bytes a second", rates[0])
	return nil
}
