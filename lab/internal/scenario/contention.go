package scenario

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
)

// contention starts a transfer from X to Y, which Busy hears, and then one from S to D.
//
//	X - Y
//	 \ /
//	 Busy
//	 /   \
//	S     D
//	 \   /
//	 Quiet
func contention(ctx context.Context, r *Run) error {
	const seconds, maxBusyShare = 8, 0.05
	s := radioLayout{links: "S-Busy Busy-D S-Quiet Quiet-D X-Y X-Busy Y-Busy", kbps: 12000, controller: "Y"}
	all, err := r.compare(ctx, s, 12, func(t *trial) error {
		var transfers [2]*load.Downloads
		for i, ends := range [][2]string{{"X", "Y"}, {"S", "D"}} {
			server, client := t.router[ends[0]], t.router[ends[1]]
			downloads, err := load.Serve(server.Self())
			if err != nil {
				return err
			}
			defer downloads.Stop()
			downloads.Repeat(client.Self(), server.IPv4, math.MaxInt64)
			transfers[i] = downloads
			if err := mesh.Pause(ctx, 2*time.Second); err != nil {
				return err
			}
		}
		began := time.Now()
		first, second := transfers[0].Bytes(), transfers[1].Bytes()
		keptAway := true
		for range seconds {
			sent, err := bytesSentDuring(ctx, t.Mesh, time.Second)
			if err != nil {
				return err
			}
			busy, quiet := sent[slices.Index(t.Nodes, t.router["Busy"])], sent[slices.Index(t.Nodes, t.router["Quiet"])]
			keptAway = keptAway && busy <= maxBusyShare*(busy+quiet)
		}
		kbps := func(bytes uint64) float64 { return float64(bytes) * 8 / 1000 / time.Since(began).Seconds() }
		t.record("first_kbit_s", kbps(transfers[0].Bytes()-first))
		t.record("second_kbit_s", kbps(transfers[1].Bytes()-second))
		t.record("by_the_quiet_relay", either(keptAway, 1.0, 0))
		return nil
	})
	if err != nil {
		return err
	}
	runs := func(s samples) string {
		return fmt.Sprintf("%d of %d", countFunc(s, func(v float64) bool { return v != 0 }), len(s))
	}
	alone, controlled := runs(all["by_the_quiet_relay_olsr"]), runs(all["by_the_quiet_relay_controller"])
	r.figure("quiet_runs_olsr", alone)
	r.figure("quiet_runs_controller", controlled)
	r.requireEach(all, "by_the_quiet_relay_controller", 1, 1)
	r.summarize("the second transfer keeps to the quiet relay in %s runs, and under OLSR alone in %s", controlled, alone)
	return nil
}
