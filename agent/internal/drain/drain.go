// Package drain moves traffic off the router before maintenance, and back afterwards.
// It needs nothing of the other routers but OLSR, so they may run olsrd.
package drain

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/agent/internal/statefile"
	"meshflow/olsr"
	of "meshflow/openflow"
)

const (
	checkInterval = time.Second
	// Routers hear of a new cost at different times. A step below the cost of a round trip over one
	// link cannot make two of them send to each other meanwhile (RFC 5715, section 6.1).
	costStep olsr.Cost = 1536
	// maxSteps bounds the time. Longer detours are taken in one last step.
	maxSteps = 12
)

// Inputs are what a Drainer takes from other services.
type Inputs struct {
	OLSR   olsrv1.Access
	Routes *actor.Feed[protocol.Snapshot]
	// Tunnel replaces the rules by which the datapath tunnels diverted connections.
	Tunnel func(context.Context, []of.GatewayRule) error
}

// state is the file NAME.drain.
type state struct {
	Draining    bool     `json:"draining"`
	TransitCost uint32   `json:"transit_cost"`
	Steps       int      `json:"steps"` // by which the cost has risen before the last
	Withdrawn   []string `json:"withdrawn,omitempty"`
	// Targets are chosen once for each family, since a change would break the connections that were diverted.
	Targets map[string][]target `json:"targets,omitempty"`
}

func (s state) advertised() olsrv1.Drain {
	return olsrv1.Drain{TransitCost: olsr.Cost(s.TransitCost), Withdrawn: slices.Clone(s.Withdrawn)}
}

// A Drainer does nothing until it is told to drain.
type Drainer struct {
	Status actor.Feed[*api.Drain] // nil while the router carries its traffic

	calls actor.Calls
	in    Inputs
	log   *slog.Logger
	file  *statefile.File[state]

	state
	changedAt time.Time // when the mesh was last told something
	diversion diversion
}

// New carries on with the last daemon's drain. The protocol must be given Advertised before it runs.
func New(c *config.Config, log *slog.Logger, store *statefile.Store) *Drainer {
	d := &Drainer{calls: make(actor.Calls), log: log, file: statefile.Open[state](store, ".drain"), changedAt: time.Now()}
	d.state = d.file.Load()
	d.diversion = diversion{kernel: kernel.NewDiversion(c.Instance, c.RouteProtocol), inherited: len(d.Targets) > 0}
	return d
}

// Advertised is for use before Run.
func (d *Drainer) Advertised() olsrv1.Drain { return d.advertised() }

// Set begins to drain, or to return. It answers with the first status.
func (d *Drainer) Set(ctx context.Context, draining bool) (status api.Drain, err error) {
	callErr := d.calls.Call(ctx, func() {
		err = d.set(ctx, draining)
		status = *cmp.Or(d.Status.Latest(), new(api.Drain))
	})
	return status, errors.Join(callErr, err)
}

func (d *Drainer) set(ctx context.Context, draining bool) error {
	if draining == d.Draining {
		return nil
	}
	s, err := d.snapshot(ctx)
	switch {
	case err != nil:
		return err
	case draining && s.metric == olsr.MetricHops:
		return errors.New("with --olsr-metric hops, links have no cost by which to move traffic")
	case draining && s.quiet:
		return errors.New("a controller-only router does not know the topology, and so cannot drain")
	}
	d.log.Info("the operator has changed the drain", "draining", draining)
	d.Draining, d.changedAt = draining, time.Time{}
	return d.advance(ctx)
}

// Run follows the topology while the router drains. When ctx ends it stops diverting, unless another daemon will take over.
func (d *Drainer) Run(ctx context.Context, in Inputs) {
	d.in = in
	defer d.leave(ctx)
	var check <-chan time.Time
	for wait := time.Duration(0); ; wait = checkInterval {
		check = nil
		if d.Draining || d.TransitCost > 0 {
			check = time.After(wait)
		}
		select {
		case <-ctx.Done():
			return
		case f := <-d.calls:
			f()
		case <-check:
			_ = d.advance(ctx) // it fails only when ctx ends
		}
	}
}

func (d *Drainer) leave(ctx context.Context) {
	d.file.Release(ctx)
	if actor.HandingOver(ctx) {
		return
	}
	if err := d.diversion.clear(); err != nil {
		d.log.Error("cannot stop diverting connections", "error", err)
	}
}

// A snapshot is what OLSR knows at one moment.
type snapshot struct {
	graphs   []graph
	uplinks  []string // the families in which the router has a default route to offer
	metric   olsr.Metric
	quiet    bool
	routed   bool          // the uplink has no NAT
	stepTime time.Duration // in which a TC reaches the routers nearby, also through olsrd
}

func (d *Drainer) snapshot(ctx context.Context) (s snapshot, err error) {
	err = d.in.OLSR(ctx, func(p *olsrv1.Protocol) {
		s.metric, s.quiet, s.stepTime = p.Config.OLSR.Metric, p.Quiet(), 2*p.Config.OLSR.HelloInterval
		s.routed = p.Config.Traffic.Routed
		for _, speaker := range p.Speakers {
			s.graphs = append(s.graphs, newGraph(speaker.Main(), speaker.Topology()))
		}
		for _, network := range p.Networks {
			if olsr.IsDefault(network) {
				s.uplinks = append(s.uplinks, kernel.Family(network.Addr()))
			}
		}
	})
	return s, err
}

// advance takes the next step if that is due, and publishes the status.
func (d *Drainer) advance(ctx context.Context) error {
	s, err := d.snapshot(ctx)
	if err != nil {
		return err
	}
	before := d.advertised()
	if time.Since(d.changedAt) >= s.stepTime {
		d.stepCost(s.graphs)
	}
	status := &api.Drain{Draining: d.Draining}
	if d.Draining {
		d.examine(ctx, s, status)
	} else {
		d.Withdrawn, d.Targets = nil, nil
		d.divert(ctx, nil, status)
	}
	now := d.advertised()
	if now.TransitCost != before.TransitCost || !slices.Equal(now.Withdrawn, before.Withdrawn) {
		d.changedAt = time.Now()
		err = d.in.OLSR(ctx, func(p *olsrv1.Protocol) { p.SetDrain(now, time.Now()) })
	}
	const settlingSteps = 2 // for the news to reach distant routers
	status.Settled = d.Draining && now.TransitCost >= lastResort && time.Since(d.changedAt) >= settlingSteps*s.stepTime
	status.Safe = status.Settled && len(status.NoOtherWay)+len(status.OnlyGatewayFor)+status.Connections == 0 && status.Uncounted == ""
	d.publish(status)
	return err
}

func (d *Drainer) publish(status *api.Drain) {
	if d.Draining || d.TransitCost > 0 {
		d.file.Save(d.state)
		d.Status.Publish(status)
		return
	}
	d.file.Remove()
	d.Status.Publish(nil)
}

// stepCost goes down by the steps by which it has gone up.
func (d *Drainer) stepCost(graphs []graph) {
	atTop := olsr.Cost(d.TransitCost) >= lastResort
	switch {
	case d.Draining && (atTop || d.Steps == maxSteps || !slices.ContainsFunc(graphs, graph.attractsTransit)):
		d.TransitCost = uint32(lastResort)
		return
	case d.Draining:
		d.Steps++
	case !atTop:
		d.Steps = max(d.Steps-1, 0)
	}
	d.TransitCost = uint32(d.Steps) * uint32(costStep)
}

// examine finds who depends on the router, and drains its uplink in each family in which another gateway can take over.
func (d *Drainer) examine(ctx context.Context, s snapshot, status *api.Drain) {
	var replaceable []string
	for _, g := range s.graphs {
		family := kernel.Family(g.self)
		mesh, cutOff := g.split()
		status.NoOtherWay = append(status.NoOtherWay, cutOff...)
		if !slices.Contains(s.uplinks, family) || mesh == nil {
			continue
		}
		gateways := g.otherGateways(mesh)
		if len(gateways) == 0 {
			status.OnlyGatewayFor = append(status.OnlyGatewayFor, family)
			continue
		}
		replaceable = append(replaceable, family)
		d.chooseTargets(g, gateways)
	}
	irreplaceable := func(family string) bool { return !slices.Contains(replaceable, family) }
	d.Withdrawn = slices.DeleteFunc(d.Withdrawn, irreplaceable)
	d.divert(ctx, replaceable, status)
	d.withdrawIdle(replaceable, s.routed, status)
}
