package scenario

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"time"
)

// resize ends with the last controller alone, so the one that founded the cluster leaves it too.
func resize(ctx context.Context, r *Run) error {
	return r.withSteeredGrid(ctx, 1, func(g steeredGrid) error {
		first, second, third := g.members[0], g.members[1], g.members[2]
		for _, phase := range []struct {
			figure string
			act    func() error
			active []*member
		}{
			{"second_joined_after", func() error { return g.start(ctx, second) }, g.members[:2]},
			{"third_standing_by_after", func() error { return g.standBy(ctx, third) }, g.members[:2]},
			{"third_activated_after", func() error { return first.setMode(third, "active") }, g.members},
			{"router_migrated_and_back_after", func() error { return g.migrate(ctx, first, third) }, g.members},
			{"second_drained_after", func() error { return first.setMode(second, "standby") }, []*member{first, third}},
			{"second_removed_after", func() error { return g.remove(ctx, second, third) }, []*member{first, third}},
			{"first_removed_after", func() error { return g.remove(ctx, first, third) }, g.members[2:]},
		} {
			if err := r.timePhase(phase.figure, func() error {
				if err := phase.act(); err != nil {
					return err
				}
				return g.awaitAssignment(ctx, phase.active...)
			}); err != nil {
				return err
			}
		}
		alive, voting, err := third.count()
		r.require(alive == 1 && (voting == 1 || r.Etcd), "in the end %d controllers are alive and %d vote", alive, voting)
		r.summary = "one controller became three and one again; the stream kept its flows, and lost no packet"
		return cmp.Or(err, third.api(http.MethodPut, "policies", map[string]bool{"relief": true}, nil), g.checkStream())
	})
}

func (c *cluster) standBy(ctx context.Context, s *member) error {
	return cmp.Or(c.start(ctx, s, "--standby"), c.Await(ctx, time.Minute, func() error {
		alive, voting, err := s.count()
		joined := alive == len(c.members) && (voting == voters || c.etcd != nil)
		return cmp.Or(err, expect(joined, "%d controllers are alive and %d vote", alive, voting))
	}))
}

// migrate assigns the stream's first router to the farthest controller, and takes that back.
func (g steeredGrid) migrate(ctx context.Context, by, to *member) error {
	path := "cluster/routers/" + g.row[0].IPv4.String()
	if err := by.api(http.MethodPut, path, map[string]string{"controller": to.id}, nil); err != nil {
		return err
	}
	return cmp.Or(g.Await(ctx, time.Minute, func() error {
		return expect(slices.Contains(g.domain(to), g.row[0]), "%s has not moved", g.row[0].Name)
	}), by.api(http.MethodDelete, path, nil, nil))
}

// remove waits until the controller has exited by itself.
func (c *cluster) remove(ctx context.Context, s, by *member) error {
	if err := by.api(http.MethodDelete, "cluster/controllers/"+s.id, nil, nil); err != nil {
		return err
	}
	return cmp.Or(s.controller.Wait(ctx, 2*time.Minute), s.controller.End(0))
}
