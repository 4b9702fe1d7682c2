package scenario

import (
	"context"
	"slices"
	"time"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

func start(ctx context.Context, r *Run) error {
	const rounds, limit = 5, 3
	for _, mix := range r.withPeers(allOlsrd, allBabeld) {
		var seconds, kilobytes samples
		for range rounds {
			if err := withMesh(ctx, topology.Grid(5, 5), r.Hook, func(m *mesh.Mesh) error {
				began := time.Now()
				if err := mix.start(ctx, m); err != nil {
					return err
				}
				seconds = append(seconds, time.Since(began).Seconds())
				sent, err := bytesSent(m)
				kilobytes = append(kilobytes, sent.mean()/1000)
				return err
			}); err != nil {
				return err
			}
		}
		r.spread("all_routes_after_s_"+mix.name, seconds)
		r.spread("kb_sent_by_then_per_router_"+mix.name, kilobytes)
		if mix == r.ours() {
			r.require(slices.Max(seconds) <= limit, "a start took %.2f s, more than %v", slices.Max(seconds), limit)
			r.summarize("25 routers that start together have every route after %.1f s at most", slices.Max(seconds))
		}
	}
	return nil
}
