package scenario

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"meshflow/lab/internal/mesh"
)

// partition cuts the two western columns off, and with them the controller that founded the cluster.
func partition(ctx context.Context, r *Run) error {
	return r.withAvenue(ctx, func(a avenue) error {
		if err := a.startAll(ctx); err != nil {
			return err
		}
		across, err := a.steer(ctx)
		if err != nil {
			return err
		}
		across.Stop()
		w := a.witness(ctx)
		defer w.stop()
		west, err1 := a.row[0].Stream(a.row[1], a.row[1].IPv4, 2*time.Millisecond)
		east, err2 := a.row[2].Stream(a.end(), a.end().IPv4, 2*time.Millisecond)
		if err := cmp.Or(err1, err2); err != nil {
			return err
		}
		defer west.Stop()
		defer east.Stop()
		for _, phase := range []struct {
			figure string
			run    func(context.Context) error
		}{{"sides_settled_after", a.split}, {"merged_after", a.merge}} {
			began := time.Now()
			if err := phase.run(ctx); err != nil {
				return fmt.Errorf("%s: %w", phase.figure, err)
			}
			r.figure(phase.figure, time.Since(began))
		}
		for name, tally := range map[string]mesh.Tally{"minority": west.Stop(), "majority": east.Stop()} {
			r.figure("packets_lost_"+name, tally.Lost)
			r.require(tally.Lost == 0, "the %s side lost %d of %d packets", name, tally.Lost, tally.Sent)
		}
		if err := a.awaitPolicies(ctx, w.acknowledged()); err != nil {
			return fmt.Errorf("after the merge: %w", err)
		}
		for _, s := range a.seats { // while changes are being made
			s.signal(syscall.SIGKILL)
		}
		w.stop()
		if err := cmp.Or(a.startAll(ctx), a.awaitPolicies(ctx, w.acknowledged()), a.awaitSteering(ctx)); err != nil {
			return fmt.Errorf("after all controllers were killed: %w", err)
		}
		r.figure("policies_acknowledged", len(w.acknowledged()))
		r.figure("looks_at_routers", w.looks.Load())
		r.figure("routers_seen_with_two_masters", w.twoMasters.Load())
		r.require(w.twoMasters.Load() == 0, "%v", errTwoMasters)
		r.summary = fmt.Sprintf("both sides forward, no router has two masters, and all %d acknowledged policies outlast the merge and a kill of all controllers", len(w.acknowledged()))
		return nil
	})
}

func (a avenue) setCut(cut bool) (err error) {
	for row := range avenueSide {
		err = errors.Join(err, a.SetCut(a.Nodes[row*avenueSide+1], a.Nodes[row*avenueSide+2], cut))
	}
	return err
}

func (a avenue) split(ctx context.Context) error {
	if err := a.setCut(true); err != nil {
		return err
	}
	minority := a.seats[0]
	if err := a.Await(ctx, 2*time.Minute, func() error {
		for i, n := range a.Nodes {
			master, _, err1 := masterOf(n)
			flows, err2 := flowsOf(n, nil)
			if west := i%avenueSide < 2; west && (master != "" || len(flows) > 0) || !west && (master == "" || master == minority.id) {
				return cmp.Or(err1, err2, fmt.Errorf("%s has the master %q and %d flows", n.Name, master, len(flows)))
			}
		}
		return nil
	}); err != nil {
		return err
	}
	var graph controllerGraph
	refusal := minority.api(http.MethodPut, "metric", map[string]string{"metric": "delay"}, nil)
	a.require(strings.Contains(fmt.Sprint(refusal), "503") && strings.Contains(fmt.Sprint(refusal), "no quorum"), "the minority did not refuse a change with the reason: %v", refusal)
	err := cmp.Or(graph.fetch(minority.Node), a.seats[1].api(http.MethodPut, "policies", map[string]bool{"relief": true}, nil))
	a.require(len(graph.Nodes) == 2*2*avenueSide, "the minority shows %d nodes, not its own side in both families", len(graph.Nodes))
	return err
}

func (a avenue) merge(ctx context.Context) error {
	return cmp.Or(a.setCut(false), a.awaitOrder(ctx, a.seats...), a.awaitSteering(ctx))
}

// A witness keeps making policies at every controller, and keeps asking every router for its masters.
type witness struct {
	stop              func()
	looks, twoMasters atomic.Int64

	mu  sync.Mutex
	ids []string
}

func (f *federation) witness(ctx context.Context) *witness {
	const gap, each = 1500 * time.Millisecond, 80 // within the limit of watches
	var running sync.WaitGroup
	ctx, cancel := context.WithCancel(ctx)
	w := &witness{stop: func() { cancel(); running.Wait() }}
	for _, s := range f.seats {
		running.Go(func() {
			for i := 0; i < each && mesh.Pause(ctx, gap) == nil; i++ {
				id := fmt.Sprint(s.Name, "-", i)
				if s.api(http.MethodPut, "watches/"+id, map[string]any{"kind": "router", "router": f.Nodes[i%len(f.Nodes)].IPv4}, nil) == nil {
					w.mu.Lock()
					w.ids = append(w.ids, id)
					w.mu.Unlock()
				}
			}
		})
	}
	running.Go(func() {
		for mesh.Pause(ctx, 100*time.Millisecond) == nil {
			for _, n := range f.Nodes {
				if _, _, err := masterOf(n); errors.Is(err, errTwoMasters) {
					w.twoMasters.Add(1)
				}
				w.looks.Add(1)
			}
		}
	})
	return w
}

func (w *witness) acknowledged() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.ids)
}

func (f *federation) awaitPolicies(ctx context.Context, ids []string) error {
	return f.Await(ctx, time.Minute, func() error {
		for _, s := range f.seats {
			var answer struct{ Watches []struct{ ID string } }
			if err := s.api(http.MethodGet, "watches", nil, &answer); err != nil {
				return err
			}
			for _, id := range ids {
				if !slices.Contains(answer.Watches, struct{ ID string }{id}) {
					return fmt.Errorf("the controller on %s lacks the watch %s", s.Name, id)
				}
			}
		}
		return nil
	})
}
