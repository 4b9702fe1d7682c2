package reporter

import (
	"context"
	"time"

	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/olsr"
	of "meshflow/openflow"
)

// SetExits implements ctrlclient.Mesh.
func (r *Reporter) SetExits(rules *of.MeshGatewayRules) { r.Egress.SetRules(rules) }

// SetMulticast implements ctrlclient.Mesh.
func (r *Reporter) SetMulticast(plan *of.MeshMulticastPlan) { r.Multicast.SetPlan(plan) }

// SetControlled is called under the switch's lock, so it leaves it to Run to tell OLSR.
func (r *Reporter) SetControlled(controlled bool) {
	r.controlled.Store(controlled)
	r.controlChanged.Raise()
}

// Run passes on what SetControlled says, and what Babel's routes change, until ctx ends.
func (r *Reporter) Run(ctx context.Context) {
	routes := r.Protocols.Routes.Subscribe()
	for {
		select {
		case routing := <-routes:
			if len(routing.Interfaces.Babel) > 0 {
				r.Notify(of.ReportRouter|of.ReportNeighbors|of.ReportLinkState|of.ReportNextHops, true)
			}
		case <-r.controlChanged:
			_ = r.withOLSR(ctx, func(*olsrv1.Protocol) {}) // fails only when ctx has ended
		case <-ctx.Done():
			return
		}
	}
}

// withOLSR first tells OLSR whether a controller is in charge, so that no request of a connection overtakes that.
func (r *Reporter) withOLSR(ctx context.Context, use func(*olsrv1.Protocol)) error {
	return r.OLSR(ctx, func(p *olsrv1.Protocol) {
		// Connections that end with the daemon are no loss of a controller.
		if ctx.Err() == nil && p.SetControlled(r.controlled.Load(), time.Now()) {
			r.Notify(of.ReportRouter, true)
		}
		use(p)
	})
}

// UpdatePaths implements ctrlclient.Mesh.
func (r *Reporter) UpdatePaths(ctx context.Context, update *of.MeshPathUpdate) error {
	if !r.config.Discovery.ControllerOnly {
		return of.Errorf(of.ErrPermission, "only a router with --discovery-controller-only takes routes")
	}
	hops := make([]olsr.NextHop, len(update.Routes))
	for i, route := range update.Routes {
		hops[i] = olsr.NextHop(route)
	}
	var refusal error
	err := r.withOLSR(ctx, func(p *olsrv1.Protocol) { refusal = p.SetNextHops(update.Reset, hops, time.Now()) })
	if refusal != nil {
		return of.Errorf(of.ErrPermission, "%v", refusal)
	}
	return err
}

// AwaitPaths implements ctrlclient.Mesh.
func (r *Reporter) AwaitPaths(ctx context.Context) error {
	return r.OLSR(ctx, func(p *olsrv1.Protocol) {
		for _, s := range p.Speakers {
			s.Settle()
		}
		r.Protocols.Tick()
	})
}
