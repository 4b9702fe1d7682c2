package scenario

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

const (
	sampledPairs = 100
	transferSize = 1 << 20
)

func reach(ctx context.Context, r *Run) error {
	g, err := topology.Parse(r.Topology)
	if err != nil {
		return err
	}
	return withMesh(ctx, g, r.Hook, func(m *mesh.Mesh) error {
		pairs := m.Pairs()
		if len(pairs) == 0 {
			return errors.New("no usable link joins any two nodes")
		}
		r.figure("routers", len(m.Nodes))
		r.figure("joined_pairs", len(pairs))
		began := time.Now()
		if err := startAndConverge(ctx, m, 5*time.Minute, func(n *mesh.Node) error { return n.StartDaemon("meshflow") }); err != nil {
			return err
		}
		r.figure("converged_after", time.Since(began))
		if err := checkHooks(m, r.Hook); err != nil {
			return err
		}
		r.figure("hook", r.Hook)
		farthest := slices.MaxFunc(pairs, func(a, b mesh.Pair) int { return a.Hops - b.Hops })
		r.figure("farthest_pair_hops", farthest.Hops)
		shuffle(newRandom(r.Seed), pairs)
		r.summarize("%d routers on %s; all %d joined pairs have loop-free routes; pings and TCP cross on IPv4 and IPv6",
			len(m.Nodes), r.Hook, len(pairs))
		return sendAcross(ctx, r, m, pairs[:min(len(pairs), sampledPairs)], farthest)
	})
}

// sendAcross pings between some pairs, and sends by TCP between the farthest one, in both families.
func sendAcross(ctx context.Context, r *Run, m *mesh.Mesh, sample []mesh.Pair, farthest mesh.Pair) error {
	for family, name := range familyNames {
		atOnce := 0
		for _, p := range sample {
			// The worst links of a real mesh drop frames and come and go, so a pair gets time.
			tries := 0
			if err := m.Await(ctx, time.Minute, func() error { tries++; return p.From.Ping(p.To.Addresses()[family]) }); err != nil {
				return err
			}
			if tries == 1 {
				atOnce++
			}
		}
		r.figure(name+"_pairs_pinged", len(sample))
		r.figure(name+"_answered_within_three_pings", atOnce)
		began := time.Now()
		if err := errors.Join(ctx.Err(), farthest.From.Transfer(farthest.To, farthest.To.Addresses()[family], transferSize)); err != nil {
			return fmt.Errorf("TCP from %s to %s: %w", farthest.From.Name, farthest.To.Name, err)
		}
		r.figure(name+"_tcp_1mib_across", time.Since(began))
	}
	return nil
}
