package scenario

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"meshflow/lab/internal/mesh"
	of "meshflow/openflow"
)

func failover(ctx context.Context, r *Run) error {
	const limit = 10 // seconds
	return r.withAvenue(ctx, func(a avenue) error {
		if err := a.startAll(ctx); err != nil {
			return err
		}
		stream, err := a.steer(ctx)
		if err != nil {
			return err
		}
		defer stream.Stop()
		began, all := time.Now(), results{}
		// Each fault goes round by itself, so that it meets the store's leader too.
		for _, fault := range []struct {
			name   string
			strike func(context.Context, *seat) (float64, error)
		}{{"freeze", a.freeze}, {"kill", a.kill}} {
			figure := "new_master_after_" + fault.name + "_s"
			for _, victim := range a.seats[:min(cmp.Or(max(r.Rounds, 0), voters), voters)] {
				took, err := fault.strike(ctx, victim)
				if err != nil {
					return fmt.Errorf("after a %s of the controller on %s: %w", fault.name, victim.Name, err)
				}
				r.say("the routers of %s have a new master %.1f s after a %s", victim.Name, took, fault.name)
				all[figure] = append(all[figure], took)
			}
			r.spread(figure, all[figure])
			r.always(all, figure, 0, limit)
		}
		r.summary = fmt.Sprintf("routers have a new master within %.1f s, which adopts their flows; no packet is lost, and a resumed controller is fenced",
			slices.Max(slices.Concat(all["new_master_after_kill_s"], all["new_master_after_freeze_s"])))
		return a.judge(stream, began)
	})
}

// strike returns after how many seconds all of a controller's routers have another master.
func (f *federation) strike(ctx context.Context, victim *seat, signal syscall.Signal) (float64, error) {
	orphans, began := f.domain(victim), time.Now()
	if victim.signal(signal); len(orphans) == 0 {
		return 0, errors.New("it had no routers")
	}
	err := f.Await(ctx, time.Minute, func() error {
		orphans = slices.DeleteFunc(orphans, func(n *mesh.Node) bool { master, _, _ := masterOf(n); return master != "" && master != victim.id })
		if len(orphans) > 0 {
			return fmt.Errorf("%s has no new master", orphans[0].Name)
		}
		return nil
	})
	return time.Since(began).Seconds(), err
}

func (f *federation) others(than *seat) []*seat {
	return slices.DeleteFunc(slices.Clone(f.seats), func(s *seat) bool { return s == than })
}

func (f *federation) kill(ctx context.Context, victim *seat) (float64, error) {
	took, err := f.strike(ctx, victim, syscall.SIGKILL)
	if err == nil {
		err = f.start(ctx, victim)
	}
	if err != nil {
		return 0, err
	}
	return took, f.awaitOrder(ctx, f.seats...)
}

// freeze drains the controller meanwhile. It then has no right to any router, but wakes up believing that it has.
func (f *federation) freeze(ctx context.Context, victim *seat) (float64, error) {
	answers, err := call(victim.Node, &of.RoleRequest{})
	if err != nil {
		return 0, err
	}
	oldClaim := &of.RoleRequest{RoleClaim: of.RoleClaim{Role: of.RoleMaster, GenerationID: answers[0].(*of.RoleReply).GenerationID}}
	took, err := f.strike(ctx, victim, syscall.SIGSTOP)
	other := f.others(victim)[0]
	if err := cmp.Or(err, f.Await(ctx, time.Minute, func() error { return other.setDuty(victim, "standby") })); err != nil {
		return 0, err
	}
	victim.signal(syscall.SIGCONT)
	if err := f.Await(ctx, time.Minute, func() error {
		usurped := f.domain(victim)
		f.require(len(usurped) == 0, "the resumed controller became the master of %d routers", len(usurped))
		if alive, _, err := victim.count(); alive != len(f.seats) {
			return cmp.Or(err, errors.New("it is not back"))
		}
		return cmp.Or(victim.Controls(0), SeesTrueGraph(victim.Node, f.Mesh))
	}); err != nil {
		return 0, err
	}
	_, err = call(victim.Node, oldClaim)
	refusal, _ := errors.AsType[*of.Error](err)
	f.require(refusal != nil && refusal.Code == of.ErrRoleStale, "a claim with the frozen controller's generation was not refused as stale: %v", err)
	if err := f.Await(ctx, time.Minute, func() error { return other.setDuty(victim, "active") }); err != nil {
		return 0, err
	}
	return took, f.awaitOrder(ctx, f.seats...)
}
