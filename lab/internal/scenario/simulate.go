package scenario

import (
	"context"
	"errors"
	"time"

	"meshflow/lab/internal/sim"
	"meshflow/lab/internal/topology"
	"meshflow/olsr"
)

func simulate(ctx context.Context, r *Run) error {
	const step, timeout = 500 * time.Millisecond, time.Minute
	g, err := topology.Parse(r.Topology)
	if err != nil {
		return err
	}
	r.figure("routers", len(g.Names))
	s := sim.Weighted(g, olsr.DefaultConfig(), r.Seed)
	var elapsed time.Duration
	for err = s.Shortest(); err != nil; err = s.Shortest() {
		if elapsed >= timeout || ctx.Err() != nil {
			return errors.Join(ctx.Err(), err)
		}
		s.Run(step)
		elapsed += step
		r.say("simulated %v", elapsed)
	}
	r.figure("shortest_paths_after", elapsed)
	var bytes samples
	for _, router := range s.Routers {
		bytes = append(bytes, float64(router.Stats().BytesSent)/1000)
	}
	r.spread("kb_sent_by_then_per_router", bytes)
	r.summarize("%d simulated routers all have shortest paths after %v", len(g.Names), elapsed)
	return nil
}
