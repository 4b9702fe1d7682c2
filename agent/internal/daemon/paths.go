package daemon

import (
	"context"
	"slices"
	"time"

	"meshflow/olsr"
	of "meshflow/openflow"
)

func (r *reporter) SetControlled(controlled bool) { r.mesh.control.post(controlled) }

func (r *reporter) UpdatePaths(ctx context.Context, update *of.MeshPathUpdate) error {
	if !r.config.Discovery.ControllerOnly {
		return of.Errorf(of.ErrPermission, "only a router with --discovery-controller-only takes routes")
	}
	hops := make([]olsr.NextHop, len(update.Routes))
	for i, route := range update.Routes {
		hops[i] = olsr.NextHop(route)
	}
	var refusal error
	if err := r.mesh.call(ctx, func() { refusal = r.mesh.setNextHops(update.Reset, hops) }); err != nil || refusal == nil {
		return err
	}
	return of.Errorf(of.ErrPermission, "%v", refusal)
}

func (r *reporter) AwaitPaths(ctx context.Context) error {
	return r.mesh.call(ctx, func() {
		for _, s := range r.mesh.running() {
			s.router.Settle()
		}
		r.mesh.tick()
	})
}

// setNextHops changes both families or neither.
func (m *mesh) setNextHops(reset bool, hops []olsr.NextHop) error {
	m.catchUpOnControl()
	for _, s := range m.running() {
		if err := s.router.CheckNextHops(reset, hops); err != nil {
			return err
		}
	}
	for _, s := range m.running() {
		s.router.SetNextHops(reset, hops, time.Now())
	}
	return nil
}

// catchUpOnControl keeps a connection's request from overtaking the news that it is in charge.
func (m *mesh) catchUpOnControl() {
	select {
	case controlled := <-m.control:
		m.setControlled(controlled)
	default:
	}
}

func (m *mesh) setControlled(controlled bool) {
	if !m.config.Discovery.ControllerOnly || controlled == m.controlled {
		return
	}
	if m.controlled = controlled; controlled {
		m.log.Info("a controller is in charge: flooding stops")
	} else {
		m.log.Warn("no controller is in charge: flooding starts")
	}
	for _, s := range m.running() {
		s.router.SetControlled(controlled, time.Now())
	}
	m.watchers.tell(of.ReportRouter, true)
}

func (m *mesh) expectController() {
	for _, s := range m.running() {
		s.router.ExpectController()
	}
}

// quiet reports whether the router relies on a controller's routes.
func (m *mesh) quiet() bool {
	return m.controlled || slices.ContainsFunc(m.running(), func(s *speaker) bool { return s.router.Quiet() })
}

// controlState is for `meshflow status`.
func (m *mesh) controlState() string {
	switch {
	case !m.config.Discovery.ControllerOnly:
		return ""
	case m.controlled:
		return "controlled"
	case m.quiet():
		return "waiting"
	}
	return "flooding"
}
