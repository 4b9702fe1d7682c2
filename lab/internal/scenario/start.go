package scenario

import (
	"context"
	"fmt"
	"slices"
	"time"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

func start(ctx context.Context, r *Run) error {
	const rounds, limit = 5, 3
	for _, l := range append([]lineup{allMeshflow}, r.available(allOlsrd, allBabeld)...) {
		var seconds, kilobytes samples
		for range rounds {
			if err := withMesh(ctx, topology.Grid(5, 5), r.Hook, func(m *mesh.Mesh) error {
				began := time.Now()
				if err := l.start(m); err != nil {
					return err
				}
				if err := m.Await(ctx, 2*time.Minute, m.Converged); err != nil {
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
		r.spread("all_routes_after_s_"+l.name, seconds)
		r.spread("kb_sent_by_then_per_router_"+l.name, kilobytes)
		if l == allMeshflow {
			r.require(slices.Max(seconds) <= limit, "a start took %.2f s, more than %v", slices.Max(seconds), limit)
			r.summary = fmt.Sprintf("25 routers that start together have every route after %.1f s at most", slices.Max(seconds))
		}
	}
	return nil
}

// bytesSent returns what each node has put on the air, Ethernet headers included.
func bytesSent(m *mesh.Mesh) (sent samples, err error) {
	for _, n := range m.Nodes {
		bytes, err := n.BytesSent()
		if err != nil {
			return nil, err
		}
		sent = append(sent, float64(bytes))
	}
	return sent, nil
}
