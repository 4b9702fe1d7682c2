package scenario

import (
	"cmp"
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
	const watches, strayShare = 8, 0.05
	s := site{links: "S-Busy Busy-D S-Quiet Quiet-D X-Y X-Busy Y-Busy", kbps: 12000, controller: "Y"}
	all, err := r.compare(ctx, s, 12, func(t *trial) error {
		var transfers [2]*load.Downloads
		for i, ends := range [][2]string{{"X", "Y"}, {"S", "D"}} {
			var err error
			if transfers[i], err = load.Serve(t.router[ends[0]].Self()); err != nil {
				return err
			}
			defer transfers[i].Stop()
			transfers[i].Repeat(t.router[ends[1]].Self(), t.router[ends[0]].IPv4, math.MaxInt64)
			if err := mesh.Pause(ctx, 2*time.Second); err != nil {
				return err
			}
		}
		began, first, second, quiet := time.Now(), transfers[0].Bytes(), transfers[1].Bytes(), 1.0
		for range watches {
			if share, err := t.relayedShare(ctx, "Busy", "Quiet"); err != nil {
				return err
			} else if share > strayShare {
				quiet = 0
			}
		}
		kbps := func(bytes uint64) float64 { return float64(bytes) * 8 / 1000 / time.Since(began).Seconds() }
		t.note("first_kbit_s", kbps(transfers[0].Bytes()-first))
		t.note("second_kbit_s", kbps(transfers[1].Bytes()-second))
		t.note("by_the_quiet_relay", quiet)
		return nil
	})
	if err != nil {
		return err
	}
	runs := func(s samples) string {
		return fmt.Sprintf("%d of %d", len(slices.DeleteFunc(slices.Clone(s), func(v float64) bool { return v == 0 })), len(s))
	}
	r.figure("quiet_runs_olsr", runs(all["by_the_quiet_relay_olsr"]))
	r.figure("quiet_runs_controller", runs(all["by_the_quiet_relay_controller"]))
	r.always(all, "by_the_quiet_relay_controller", 1, 1)
	r.summary = fmt.Sprintf("the second transfer keeps to the quiet relay in %s runs, and under OLSR alone in %s", runs(all["by_the_quiet_relay_controller"]), runs(all["by_the_quiet_relay_olsr"]))
	return nil
}

// relayedShare returns one router's part of what two send in the coming second.
func (t *trial) relayedShare(ctx context.Context, one, other string) (float64, error) {
	before, err1 := bytesSent(t.Mesh)
	err2 := mesh.Pause(ctx, time.Second)
	after, err3 := bytesSent(t.Mesh)
	if err := cmp.Or(err1, err2, err3); err != nil {
		return 0, err
	}
	sent := func(name string) float64 {
		at := slices.Index(t.Nodes, t.router[name])
		return after[at] - before[at]
	}
	return sent(one) / (sent(one) + sent(other)), nil
}
