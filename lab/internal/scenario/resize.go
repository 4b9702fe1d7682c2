package scenario

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"
)

// resize ends with the last controller alone, so the one that founded the cluster leaves it too.
func resize(ctx context.Context, r *Run) error {
	return r.withAvenue(ctx, func(a avenue) error {
		first, second, third := a.seats[0], a.seats[1], a.seats[2]
		if err := cmp.Or(a.start(ctx, first), a.awaitOrder(ctx, first)); err != nil {
			return err
		}
		stream, err := a.steer(ctx)
		if err != nil {
			return err
		}
		defer stream.Stop()
		began := time.Now()
		for _, phase := range []struct {
			figure string
			act    func() error
			active []*seat
		}{
			{"second_joined_after", func() error { return a.start(ctx, second) }, a.seats[:2]},
			{"third_standing_by_after", func() error { return a.standBy(ctx, third) }, a.seats[:2]},
			{"third_activated_after", func() error { return first.setDuty(third, "active") }, a.seats},
			{"router_migrated_and_back_after", func() error { return a.migrate(ctx, first, third) }, a.seats},
			{"second_drained_after", func() error { return first.setDuty(second, "standby") }, []*seat{first, third}},
			{"second_removed_after", func() error { return a.remove(ctx, second, third) }, []*seat{first, third}},
			{"first_removed_after", func() error { return a.remove(ctx, first, third) }, a.seats[2:]},
		} {
			from := time.Now()
			if err = phase.act(); err == nil {
				err = a.awaitOrder(ctx, phase.active...)
			}
			if err != nil {
				return fmt.Errorf("%s: %w", phase.figure, err)
			}
			r.figure(phase.figure, time.Since(from))
		}
		alive, voting, err := third.count()
		r.require(alive == 1 && (voting == 1 || r.Etcd), "in the end %d controllers are alive and %d vote", alive, voting)
		r.summary = "one controller became three and one again; the stream kept its flows, and lost no packet"
		return cmp.Or(err, third.api(http.MethodPut, "policies", map[string]bool{"relief": true}, nil), a.judge(stream, began))
	})
}

func (f *federation) standBy(ctx context.Context, s *seat) error {
	return cmp.Or(f.start(ctx, s, "--standby"), f.Await(ctx, time.Minute, func() error {
		if alive, voting, err := s.count(); alive != len(f.seats) || voting != voters && f.etcd == nil {
			return cmp.Or(err, fmt.Errorf("%d controllers are alive and %d vote", alive, voting))
		}
		return nil
	}))
}

// migrate assigns the stream's first router to the farthest controller, and takes that back.
func (a avenue) migrate(ctx context.Context, by, to *seat) error {
	path := "cluster/routers/" + a.row[0].IPv4.String()
	if err := by.api(http.MethodPut, path, map[string]string{"controller": to.id}, nil); err != nil {
		return err
	}
	return cmp.Or(a.Await(ctx, time.Minute, func() error {
		if !slices.Contains(a.domain(to), a.row[0]) {
			return fmt.Errorf("%s has not moved", a.row[0].Name)
		}
		return nil
	}), by.api(http.MethodDelete, path, nil, nil))
}

// remove waits until the controller has exited by itself.
func (f *federation) remove(ctx context.Context, s, by *seat) error {
	if err := by.api(http.MethodDelete, "cluster/controllers/"+s.id, nil, nil); err != nil {
		return err
	}
	return cmp.Or(s.controller.Wait(ctx, 2*time.Minute), s.controller.End(0))
}
