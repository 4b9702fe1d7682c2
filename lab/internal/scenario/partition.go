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
	return r.withSteeredGrid(ctx, voters, func(g steeredGrid) error {
		g.stream.Stop()
		w := g.startAudit(ctx)
		defer w.stop()
		west, err1 := g.row[0].Stream(g.row[1], g.row[1].IPv4, 2*time.Millisecond)
		east, err2 := g.row[2].Stream(g.end(), g.end().IPv4, 2*time.Millisecond)
		if err := cmp.Or(err1, err2); err != nil {
			return err
		}
		defer west.Stop()
		defer east.Stop()
		if err := r.timePhase("sides_settled_after", func() error { return g.split(ctx) }); err != nil {
			return err
		}
		if err := r.timePhase("merged_after", func() error { return g.merge(ctx) }); err != nil {
			return err
		}
		for name, stats := range map[string]mesh.Stats{"minority": west.Stop(), "majority": east.Stop()} {
			r.figure("packets_lost_"+name, stats.Lost)
			r.require(stats.Lost == 0, "the %s side lost %d of %d packets", name, stats.Lost, stats.Sent)
		}
		if err := g.awaitPolicies(ctx, w.acknowledged()); err != nil {
			return fmt.Errorf("after the merge: %w", err)
		}
		for _, s := range g.members { // while changes are being made
			s.signal(syscall.SIGKILL)
		}
		w.stop()
		if err := cmp.Or(g.startAll(ctx, g.members...), g.awaitPolicies(ctx, w.acknowledged()), g.awaitSteering(ctx)); err != nil {
			return fmt.Errorf("after all controllers were killed: %w", err)
		}
		r.figure("policies_acknowledged", len(w.acknowledged()))
		r.figure("looks_at_routers", w.polls.Load())
		r.figure("routers_seen_with_two_masters", w.twoMasters.Load())
		r.require(w.twoMasters.Load() == 0, "%v", errTwoMasters)
		r.summarize("both sides forward, no router has two masters, "+
			"and all %d acknowledged policies outlast the merge and a kill of all controllers", len(w.acknowledged()))
		return nil
	})
}

func (g steeredGrid) setCut(cut bool) (err error) {
	for row := range gridSide {
		err = errors.Join(err, g.SetCut(g.Nodes[row*gridSide+1], g.Nodes[row*gridSide+2], cut))
	}
	return err
}

func (g steeredGrid) split(ctx context.Context) error {
	if err := g.setCut(true); err != nil {
		return err
	}
	minority := g.members[0]
	if err := g.Await(ctx, 2*time.Minute, func() error {
		for i, n := range g.Nodes {
			master, _, err1 := masterOf(n)
			flows, err2 := flowsOf(n, nil)
			if west := i%gridSide < 2; west && (master != "" || len(flows) > 0) || !west && (master == "" || master == minority.id) {
				return cmp.Or(err1, err2, fmt.Errorf("%s has the master %q and %d flows", n.Name, master, len(flows)))
			}
		}
		return nil
	}); err != nil {
		return err
	}
	var graph controllerGraph
	refusal := minority.api(http.MethodPut, "metric", map[string]string{"metric": "delay"}, nil)
	g.require(strings.Contains(fmt.Sprint(refusal), "503") && strings.Contains(fmt.Sprint(refusal), "no quorum"),
		"the minority did not refuse a change with the reason: %v", refusal)
	err := cmp.Or(graph.fetch(minority.Node), g.members[1].api(http.MethodPut, "policies", map[string]bool{"relief": true}, nil))
	g.require(len(graph.Nodes) == 2*2*gridSide, "the minority shows %d nodes, not its own side in both families", len(graph.Nodes))
	return err
}

func (g steeredGrid) merge(ctx context.Context) error {
	return cmp.Or(g.setCut(false), g.awaitAssignment(ctx, g.members...), g.awaitSteering(ctx))
}

// An audit keeps adding policies at every controller, and keeps asking every router for its masters.
type audit struct {
	stop              func()
	polls, twoMasters atomic.Int64

	mu  sync.Mutex
	ids []string // of the policies that were acknowledged
}

func (c *cluster) startAudit(ctx context.Context) *audit {
	const gap, each = 1500 * time.Millisecond, 80 // within the limit of watches
	var running sync.WaitGroup
	ctx, cancel := context.WithCancel(ctx)
	w := &audit{stop: func() { cancel(); running.Wait() }}
	for _, s := range c.members {
		running.Go(func() {
			for i := 0; i < each && mesh.Pause(ctx, gap) == nil; i++ {
				id := fmt.Sprint(s.Name, "-", i)
				watch := map[string]any{"kind": "router", "router": c.Nodes[i%len(c.Nodes)].IPv4}
				if s.api(http.MethodPut, "watches/"+id, watch, nil) == nil {
					w.mu.Lock()
					w.ids = append(w.ids, id)
					w.mu.Unlock()
				}
			}
		})
	}
	running.Go(func() {
		for mesh.Pause(ctx, 100*time.Millisecond) == nil {
			for _, n := range c.Nodes {
				if _, _, err := masterOf(n); errors.Is(err, errTwoMasters) {
					w.twoMasters.Add(1)
				}
				w.polls.Add(1)
			}
		}
	})
	return w
}

func (w *audit) acknowledged() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.ids)
}

func (c *cluster) awaitPolicies(ctx context.Context, ids []string) error {
	return c.Await(ctx, time.Minute, func() error {
		return forEach(c.members, func(s *member) error {
			type watch struct{ ID string }
			var answer struct{ Watches []watch }
			err := s.api(http.MethodGet, "watches", nil, &answer)
			missing := slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return slices.Contains(answer.Watches, watch{id}) })
			return cmp.Or(err, expect(len(missing) == 0, "the controller on %s lacks the watches %v", s.Name, missing))
		})
	})
}
