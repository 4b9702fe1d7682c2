// Package drain moves traffic off the router before maintenance, and back afterwards.
// It needs nothing of the other routers but OLSR or Babel, so they may run olsrd, babeld or BIRD.
package drain

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/protocol/babelv2"
	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/agent/internal/rib"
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
	// babelSettling outlasts the hysteresis with which Babel's routers take a better route.
	babelSettling = 10 * time.Second
)

// Inputs are what a Drainer takes from other services.
type Inputs struct {
	OLSR   olsrv1.Access
	Babel  babelv2.Access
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
	// Withheld are imported networks that OLSR no longer announces. An HNA message has no cost that could rise instead.
	Withheld []netip.Prefix `json:"withheld,omitempty"`
	// Targets are chosen once for each family, since a change would break the connections that were diverted.
	Targets map[string][]target `json:"targets,omitempty"`
}

func (s state) advertised() olsrv1.Drain {
	return olsrv1.Drain{TransitCost: olsr.Cost(s.TransitCost), Withdrawn: slices.Clone(s.Withdrawn), Withheld: s.Withheld}
}

func (s state) advertisedInBabel() babelv2.Drain {
	return babelv2.Drain{Draining: s.Draining, Withdrawn: slices.Clone(s.Withdrawn)}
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

// New carries on with the last daemon's drain.
func New(c *config.Config, log *slog.Logger, store *statefile.Store) *Drainer {
	d := &Drainer{calls: make(actor.Calls), log: log, file: statefile.Open[state](store, ".drain"), changedAt: time.Now()}
	d.state = d.file.Load()
	d.diversion = diversion{kernel: kernel.NewDiversion(c.Instance, c.RouteProtocol), inherited: len(d.Targets) > 0}
	return d
}

// Restore must be called before the protocols run.
func (d *Drainer) Restore(olsr *olsrv1.Protocol, babel *babelv2.Protocol) {
	olsr.SetDrain(d.advertised(), time.Now())
	babel.SetDrain(d.advertisedInBabel(), time.Now())
}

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
	case draining && s.metric == olsr.MetricHops && len(s.graphs) > 0:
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

// A snapshot is what the protocols know at one moment.
type snapshot struct {
	graphs   []graph
	uplinks  []string     // the families in which the router has a default route to offer
	imports  []rib.Import // into OLSR
	metric   olsr.Metric
	quiet    bool
	babel    bool          // runs
	cutOff   []netip.Addr  // without this router, as Babel sees it
	routed   bool          // the uplink has no NAT
	stepTime time.Duration // in which a TC reaches the routers nearby, also through olsrd
}

func (d *Drainer) snapshot(ctx context.Context) (s snapshot, err error) {
	olsrErr := d.in.OLSR(ctx, func(p *olsrv1.Protocol) {
		s.metric, s.quiet, s.stepTime = p.Config.OLSR.Metric, p.Quiet(), 2*p.Config.OLSR.HelloInterval
		s.routed, s.imports = p.Config.Traffic.Routed, p.Imports
		for _, speaker := range p.Speakers {
			if len(p.Open) > 0 {
				s.graphs = append(s.graphs, newGraph(speaker.Main(), speaker.Topology()))
			}
		}
		for _, network := range p.Networks {
			if olsr.IsDefault(network) {
				s.uplinks = append(s.uplinks, kernel.Family(network.Addr()))
			}
		}
	})
	babelErr := d.in.Babel(ctx, func(p *babelv2.Protocol) {
		s.babel = p.Runs()
		if !s.babel {
			return
		}
		s.cutOff = p.CutOff()
		for _, o := range p.Origins {
			if olsr.IsDefault(o.Prefix) && !o.Redistributed {
				s.uplinks = append(s.uplinks, kernel.Family(o.Prefix.Addr()))
			}
		}
	})
	return s, errors.Join(olsrErr, babelErr)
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
		d.withholdImports(s, status)
	} else {
		d.Withdrawn, d.Withheld, d.Targets = nil, nil, nil
		d.divert(ctx, nil, status)
	}
	now := d.advertised()
	announcesOtherwise := !slices.Equal(now.Withdrawn, before.Withdrawn) || !slices.Equal(now.Withheld, before.Withheld)
	if now.TransitCost != before.TransitCost || announcesOtherwise {
		d.changedAt = time.Now()
		err = d.in.OLSR(ctx, func(p *olsrv1.Protocol) { p.SetDrain(now, time.Now()) })
		err = errors.Join(err, d.in.Babel(ctx, func(p *babelv2.Protocol) { p.SetDrain(d.advertisedInBabel(), time.Now()) }))
	}
	settling := 2 * s.stepTime // for the news to reach distant routers
	if s.babel {
		settling = max(settling, babelSettling)
	}
	status.Settled = d.Draining && now.TransitCost >= lastResort && time.Since(d.changedAt) >= settling
	if status.Settled { // before that, Babel's neighbours have yet to show their other ways
		status.NoOtherWay = append(status.NoOtherWay, s.cutOff...)
		slices.SortFunc(status.NoOtherWay, netip.Addr.Compare)
		status.NoOtherWay = slices.Compact(status.NoOtherWay)
	}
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
	for _, family := range []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
		var gateways []netip.Addr
		var targets func() []target
		hasNeighbors := false
		for _, g := range s.graphs {
			if g.self.Is4() == family.Is4() {
				mesh, cutOff := g.split()
				status.NoOtherWay = append(status.NoOtherWay, cutOff...)
				hasNeighbors, gateways = mesh != nil, g.otherGateways(mesh)
				targets = func() []target { return g.targets(gateways, of.MaxGatewayRules/2) }
			}
		}
		if routing := d.in.Routes.Latest(); s.babel && len(gateways) == 0 {
			hasNeighbors, gateways = len(routing.Links) > 0, babelGateways(routing.Table, family)
			targets = func() []target { return []target{{rib.DefaultPrefix(family), gateways[0]}} }
		}
		switch name := kernel.Family(family); {
		case !slices.Contains(s.uplinks, name) || !hasNeighbors:
		case len(gateways) == 0:
			status.OnlyGatewayFor = append(status.OnlyGatewayFor, name)
		default:
			replaceable = append(replaceable, name)
			d.chooseTargets(name, gateways, targets)
		}
	}
	irreplaceable := func(family string) bool { return !slices.Contains(replaceable, family) }
	d.Withdrawn = slices.DeleteFunc(d.Withdrawn, irreplaceable)
	d.divert(ctx, replaceable, status)
	d.withdrawIdle(replaceable, s.routed, status)
}

// withholdImports leaves the networks beyond a border to other border routers, where there are any.
func (d *Drainer) withholdImports(s snapshot, status *api.Drain) {
	d.Withheld = nil
	for _, g := range s.graphs {
		mesh, _ := g.split()
		elsewhere := g.networksOf(mesh)
		for _, i := range s.imports {
			switch {
			case i.Kind == rib.OwnAddress || i.Prefix.Addr().Is4() != g.self.Is4() || mesh == nil:
			case elsewhere[i.Prefix]:
				d.Withheld = append(d.Withheld, i.Prefix)
			default:
				status.NoOtherWay = append(status.NoOtherWay, i.Prefix.Addr())
			}
		}
	}
}
