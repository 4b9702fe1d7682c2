package scenario

import (
	"cmp"
	"context"
	"errors"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
)

// crossing has two flows whose shortest paths meet at one relay. One of them has a longer alternative.
//
//	P - Q - R
//	|       |
//	A - Hub - B
//	   /   \
//	  C     D
var crossing = radioLayout{links: "A-Hub Hub-B C-Hub Hub-D A-P P-Q Q-R R-B", kbps: 12000, controller: "Q", legacy: "C D R"}

// withCrossing sends both flows, which together need more airtime than the hub has, and gives the controller time to act.
func (r *Run) withCrossing(ctx context.Context, measure func(*trial, *load.Steady) error) (results, error) {
	return r.compare(ctx, crossing, 3, func(t *trial) error {
		flow := func(from, to string, share float64) load.Flow {
			return load.Flow{From: t.router[from].Self(), To: t.router[to].Self(), Kbps: share * linkThroughput(t.kbps)}
		}
		flows := []load.Flow{flow("A", "B", 0.27), flow("C", "D", 0.27)}
		return withFlows(flows, func(steady *load.Steady) error { return cmp.Or(mesh.Pause(ctx, 3*time.Second), measure(t, steady)) })
	})
}

// watchSettled records what steady flows get, and how many the controller has moved meanwhile.
func (t *trial) watchSettled(ctx context.Context, steady *load.Steady) error {
	began := time.Now()
	stats, err := steady.Watch(ctx, 8*time.Second)
	t.record("throughput_kbit_s", stats.Kbps)
	t.record("loss_percent", 100*stats.Loss)
	t.record("delay_ms", stats.DelayMs(0.5))
	if t.process == nil || err != nil {
		return err
	}
	moved, err := t.moved()
	t.record("later_moves", float64(countFunc(moved, func(f plannedFlow) bool { return !f.MovedAt.Before(began) })))
	return err
}

func (r *Run) requireOffload(all results, leastGain float64) {
	r.atLeast("throughput_against_olsr", all.gain("throughput_kbit_s"), leastGain)
	r.requireEach(all, "loss_percent_controller", 0, 1)
	r.requireEach(all, "later_moves_controller", 0, 0)
	r.summarize("%.1f%% is lost, where OLSR alone loses %.1f%%",
		all["loss_percent_controller"].median(), all["loss_percent_olsr"].median())
}

func relaySaturation(ctx context.Context, r *Run) error {
	all, err := r.withCrossing(ctx, func(t *trial, steady *load.Steady) error { return t.watchSettled(ctx, steady) })
	if err == nil {
		r.requireOffload(all, 1.15) // the hub has airtime for 85% of the flows, so 1.18 is all that can be gained
	}
	return err
}

// relayFailure silences a router on the first flow's path: the hub under OLSR, and one on the longer path under the controller.
func relayFailure(ctx context.Context, r *Run) error {
	all, err := r.withCrossing(ctx, func(t *trial, steady *load.Steady) error {
		victim := t.router["Hub"]
		if t.process != nil {
			moved, err := t.moved()
			if len(moved) != 1 {
				return cmp.Or(err, errors.New("the controller has not moved the flow"))
			}
			victim = t.Nodes[nodeIndex(t.Mesh, moved[0].Routers[len(moved[0].Routers)-2])]
		}
		t.Silence(victim)
		stats, err := steady.Watch(ctx, 5*time.Second, 0)
		t.record("gap_s", stats.LongestGap.Seconds())
		return err
	})
	if err != nil {
		return err
	}
	r.requireEach(all, "gap_s_controller", 0, 1)
	r.summarize("a steered flow stops for %.2f s, and one of OLSR's for %.2f s",
		all["gap_s_controller"].median(), all["gap_s_olsr"].median())
	return nil
}

func controllerFailure(ctx context.Context, r *Run) error {
	all, err := r.withCrossing(ctx, func(t *trial, steady *load.Steady) error {
		if t.process != nil {
			kill(t.process)
		}
		stats, err := steady.Watch(ctx, 6*time.Second)
		t.record("gap_s", stats.LongestGap.Seconds())
		t.record("throughput_kbit_s", stats.Kbps)
		if t.process == nil || err != nil {
			return err
		}
		began := time.Now()
		err1 := t.startController(ctx)
		_, err2 := awaitRate(ctx, t.router["R"].BytesSent, 0.2*linkThroughput(t.kbps), 20*time.Second)
		t.record("relief_after_restart_s", time.Since(began).Seconds())
		return cmp.Or(err1, err2)
	})
	if err != nil {
		return err
	}
	r.atLeast("throughput_against_olsr", all.gain("throughput_kbit_s"), 0.97)
	r.requireEach(all, "gap_s_controller", 0, 0.3)
	r.requireEach(all, "relief_after_restart_s_controller", 0, 10)
	r.summarize("flows return to OLSR's paths without a gap, and are moved again %.1f s after a restart",
		all["relief_after_restart_s_controller"].median())
	return nil
}
