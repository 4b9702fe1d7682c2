package scenario

import (
	"cmp"
	"context"
	"slices"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/radio"
)

// roaming moves a client that runs OLSR along a line of routers, while it exchanges traffic with a host behind the first.
func roaming(ctx context.Context, r *Run) error {
	const spacing, offset, speed, kbps = 70, 20, 7, 1000 // metres, and metres a second
	s := radioLayout{links: "A-B B-C C-D Client-A Client-B", kbps: 12000, controller: "A", clients: "A"}
	all, err := r.compare(ctx, s, 3, func(t *trial) error {
		field := func(elapsed time.Duration) radio.Field {
			f := radio.Field{Places: make([]radio.Point, len(t.Nodes)), Range: 100, Kbps: t.kbps, Delay: linkDelay}
			for i, name := range []string{"A", "B", "C", "D"} {
				f.Places[slices.Index(t.Nodes, t.router[name])].X = float64(i * spacing)
			}
			f.Places[slices.Index(t.Nodes, t.router["Client"])] = radio.Point{X: spacing/2 + speed*elapsed.Seconds(), Y: offset}
			return f
		}
		client, server := t.router["Client"].Self(), t.client["A"]
		flows := []load.Flow{{From: server, To: client, Kbps: kbps}, {From: client, To: server, Kbps: kbps}}
		return withFlows(flows, func(steady *load.Steady) error {
			const duration = 3 * spacing / speed * time.Second
			began := time.Now()
			err := cmp.Or(t.Move(ctx, duration, field), mesh.Pause(ctx, load.MaxDelay))
			stats := steady.Between(began, began.Add(duration))
			t.record("loss_percent", 100*stats.Loss)
			t.record("gap_s", stats.LongestGap.Seconds())
			return err
		})
	})
	if err != nil {
		return err
	}
	r.requireEach(all, "loss_percent_controller", 0, 5)
	r.requireEach(all, "gap_s_controller", 0, 1)
	r.summarize("over three handovers the client loses %.1f%%, and under OLSR alone %.1f%%",
		all["loss_percent_controller"].median(), all["loss_percent_olsr"].median())
	return nil
}
