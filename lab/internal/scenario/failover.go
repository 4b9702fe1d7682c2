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
	return r.withSteeredGrid(ctx, voters, func(g steeredGrid) error {
		all := results{}
		// Each kind of fault hits every controller in turn, so that it hits the store's leader too.
		for _, fault := range []struct {
			name   string
			inject func(context.Context, *member) (float64, error)
		}{{"freeze", g.freeze}, {"kill", g.kill}} {
			figure := "new_master_after_" + fault.name + "_s"
			for _, victim := range g.members[:min(r.rounds(voters), voters)] {
				took, err := fault.inject(ctx, victim)
				if err != nil {
					return fmt.Errorf("after a %s of the controller on %s: %w", fault.name, victim.Name, err)
				}
				r.say("the routers of %s have a new master %.1f s after a %s", victim.Name, took, fault.name)
				all.add(figure, took)
			}
			r.spread(figure, all[figure])
			r.requireEach(all, figure, 0, limit)
		}
		r.summarize("routers have a new master within %.1f s, which adopts their flows; "+
			"no packet is lost, and a resumed controller is fenced",
			slices.Max(slices.Concat(all["new_master_after_kill_s"], all["new_master_after_freeze_s"])))
		return g.checkStream()
	})
}

// timeFailover signals a controller, and returns after how many seconds all its routers have another master.
func (c *cluster) timeFailover(ctx context.Context, victim *member, signal syscall.Signal) (float64, error) {
	waiting := c.domain(victim)
	began := time.Now()
	victim.signal(signal)
	if len(waiting) == 0 {
		return 0, errors.New("it had no routers")
	}
	err := c.Await(ctx, time.Minute, func() error {
		waiting = slices.DeleteFunc(waiting, func(n *mesh.Node) bool {
			master, _, _ := masterOf(n)
			return master != "" && master != victim.id
		})
		if len(waiting) > 0 {
			return fmt.Errorf("%s has no new master", waiting[0].Name)
		}
		return nil
	})
	return time.Since(began).Seconds(), err
}

func (c *cluster) kill(ctx context.Context, victim *member) (float64, error) {
	took, err := c.timeFailover(ctx, victim, syscall.SIGKILL)
	if err != nil {
		return 0, err
	}
	if err := c.start(ctx, victim); err != nil {
		return 0, err
	}
	return took, c.awaitAssignment(ctx, c.members...)
}

// freeze stops a controller and drains it. When it resumes it still takes itself for the master, and must be fenced.
func (c *cluster) freeze(ctx context.Context, victim *member) (float64, error) {
	answers, err := call(victim.Node, &of.RoleRequest{})
	if err != nil {
		return 0, err
	}
	oldClaim := &of.RoleRequest{RoleClaim: of.RoleClaim{Role: of.RoleMaster, GenerationID: answers[0].(*of.RoleReply).GenerationID}}
	took, err := c.timeFailover(ctx, victim, syscall.SIGSTOP)
	other := without(c.members, victim)[0]
	if err := cmp.Or(err, c.Await(ctx, time.Minute, func() error { return other.setMode(victim, "standby") })); err != nil {
		return 0, err
	}
	victim.signal(syscall.SIGCONT)
	if err := c.Await(ctx, time.Minute, func() error {
		mastered := c.domain(victim)
		c.require(len(mastered) == 0, "the resumed controller became the master of %d routers", len(mastered))
		alive, _, err := victim.count()
		return cmp.Or(err, expect(alive == len(c.members), "it is not back"), victim.Controls(0), SeesTrueGraph(victim.Node, c.Mesh))
	}); err != nil {
		return 0, err
	}
	_, err = call(victim.Node, oldClaim)
	refusal, _ := errors.AsType[*of.Error](err)
	c.require(refusal != nil && refusal.Code == of.ErrRoleStale,
		"a claim with the frozen controller's generation was not refused as stale: %v", err)
	if err := c.Await(ctx, time.Minute, func() error { return other.setMode(victim, "active") }); err != nil {
		return 0, err
	}
	return took, c.awaitAssignment(ctx, c.members...)
}
