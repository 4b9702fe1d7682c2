// Package daemon builds the router's services, connects them, and runs reload and restart. It has no logic of its own.
// daemon.go is the place to see what feeds what; docs/architecture.md has the picture.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/api"
	"meshflow/agent/internal/channel"
	"meshflow/agent/internal/commands"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/discovery"
	"meshflow/agent/internal/drain"
	"meshflow/agent/internal/egress"
	"meshflow/agent/internal/fib"
	"meshflow/agent/internal/fw4"
	"meshflow/agent/internal/gatewaycheck"
	"meshflow/agent/internal/hooks"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/linkprobe"
	"meshflow/agent/internal/multicast"
	"meshflow/agent/internal/plugins"
	"meshflow/agent/internal/ports"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/protocol/babelv2"
	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/agent/internal/provision"
	"meshflow/agent/internal/redistribute"
	"meshflow/agent/internal/reporter"
	"meshflow/agent/internal/status"
	"meshflow/agent/internal/uplink"
	"meshflow/flowtable"
	of "meshflow/openflow"
)

// A daemon is the services for one configuration, until it stops or hands over to the next.
type daemon struct {
	commands.Handler // holds most of the services
	process          *process
	plugins          *plugins.Plugins
	imports          *redistribute.Reader
	watchers         reporter.Watchers
	heartbeats       actor.Signal
	devicesChanged   actor.Signal
	ready            chan struct{} // closed once the hooks are in place, or are given up

	ctx      context.Context // of all services
	cancel   context.CancelCauseFunc
	tasks    *errgroup.Group // an error stops the daemon
	requests sync.WaitGroup  // of the command line, under way
	closers  []io.Closer
}

func newDaemon(ctx context.Context, p *process, c *config.Config) *daemon {
	d := &daemon{process: p, heartbeats: actor.NewSignal(), ready: make(chan struct{})}
	d.Handler = commands.Handler{Config: c, Version: p.version, AwaitReady: d.awaitReady, Complete: d.completeStatus}
	ctx, d.cancel = context.WithCancelCause(ctx)
	d.tasks, d.ctx = errgroup.WithContext(ctx)
	return d
}

// start gets routing going before it loads the datapath, which takes a small
// router seconds. Whether or not it fails, stop must follow.
func (d *daemon) start() error {
	if err := d.startRouting(); err != nil {
		return err
	}
	if err := d.startSwitch(); err != nil {
		return err
	}
	d.process.log.Info("running", "version", d.Version, "instance", d.Config.Instance, "datapath_id", fmt.Sprintf("%016x", d.DatapathID))
	return nil
}

// startRouting connects interfaces, protocols and kernel routes.
func (d *daemon) startRouting() (err error) {
	c, log, store := d.Config, d.process.log, d.process.store
	d.Interfaces, err = interfaces.Open(c, log, store)
	if err != nil {
		return err
	}
	d.closers = append(d.closers, d.Interfaces)
	d.DatapathID = channel.DatapathID(c, log, d.Interfaces.Tables.Latest())
	d.devicesChanged = d.Interfaces.Changes(kernel.InterfacesChanged)
	isMesh := func(device string) bool { return d.Interfaces.Tables.Latest().IsMesh(device) }
	d.Uplink = uplink.New(c, log, store, isMesh, d.Interfaces.Changes(kernel.DefaultRouteChanged))

	d.Provision, d.GatewayCheck = provision.Open(c, log), gatewaycheck.New(log)

	olsr := olsrv1.New(c, log, d.watchers.TopologyChanged)
	babel := babelv2.New(c, log, olsr.MainAddress)
	d.Drainer = drain.New(c, log, store)
	d.Drainer.Restore(olsr, babel)
	d.imports = redistribute.NewReader(c, log, redistribute.Inputs{
		Interfaces: d.Interfaces.Tables.Subscribe(), RoutesChanged: d.Interfaces.Changes(kernel.OtherRouteChanged),
	})
	d.Protocols = protocol.NewRunner(c, log, store, protocol.Inputs{
		Interfaces: d.Interfaces.Tables.Subscribe(), Uplinks: d.Uplink.States.Subscribe(), Imports: d.imports.Imports.Subscribe(),
		Policies: d.Provision.Policies.Subscribe(), Failing: d.GatewayCheck.Failing.Subscribe(), Keys: d.Provision.Keys(),
		RefuseGateway: d.Uplink.SetRefused, Heartbeat: d.heartbeat,
	}, olsr, babel)
	d.Provision.SetKeys = d.Protocols.SetKeys
	d.OLSR = func(ctx context.Context, use func(*olsrv1.Protocol)) error {
		return d.Protocols.Call(ctx, func() { use(olsr) })
	}
	d.Babel = func(ctx context.Context, use func(*babelv2.Protocol)) error {
		return d.Protocols.Call(ctx, func() { use(babel) })
	}

	routes, err := fib.Open(c, log, store, fib.Inputs{
		Routes: d.Protocols.Routes.Subscribe(), Uplinks: d.Uplink.States.Subscribe(),
		Disturbed: d.Interfaces.Changes(kernel.RoutesDisturbed), Done: d.Protocols.Done,
	})
	if err != nil {
		return err
	}
	d.Discovery = discovery.New(c, log, d.OLSR, d.Babel, d.Protocols.Routes.Subscribe())
	olsr.Listen(d.Discovery.Hear)
	olsr.Listen(d.GatewayCheck.Hear)
	babel.Listen(d.Discovery.HearBabel)
	d.plugins = plugins.New(c, log, store, plugins.Inputs{
		Version: d.Version, Started: d.process.started, OLSR: d.OLSR, Listen: olsr.Listen, Readings: d.readings,
	})
	d.NameOf = d.plugins.NameOf
	firewall := fw4.New(c, log, fw4.Inputs{
		Interfaces: d.Interfaces.Tables.Subscribe(), Uplinks: d.Uplink.States.Subscribe(), Done: d.Protocols.Done,
	})

	d.tasks.Go(func() error { return d.Interfaces.Run(d.ctx) })
	d.run(d.Protocols.Run, routes.Run, d.Uplink.Run, d.imports.Run, d.plugins.Run, firewall.Run, d.Provision.Run)
	return nil
}

// startSwitch connects the datapath, the OpenFlow switch, and the services that need either.
func (d *daemon) startSwitch() (err error) {
	c, log, store := d.Config, d.process.log, d.process.store
	d.Hooks = hooks.New(c, log, store, d.DatapathID)
	d.closers = append(d.closers, d.Hooks)
	d.Egress = egress.New(c, log, store, egress.Inputs{
		Datapath: egress.Optional(d.Hooks.Datapath), Routes: d.Protocols.Routes.Subscribe(), Uplinks: d.Uplink.States.Subscribe(),
		OtherRoutesChanged: d.Interfaces.Changes(kernel.OtherRouteChanged),
	})
	reports := reporter.New(c, &d.watchers)
	d.Channel, err = channel.Open(c, log, store, channel.Options{
		DatapathID: d.DatapathID, Version: d.Version, Datapath: d.Hooks.Datapath, OnFailure: d.Hooks.Fail, Mesh: reports,
		Provisioner: d.Provision, Credentials: d.Provision.Credentials(),
	})
	if err != nil {
		return err
	}
	d.closers = append(d.closers, d.Channel)
	sw := d.Channel.Switch

	d.Ports = ports.New(c, log, store, ports.Inputs{
		Links: d.Protocols.Links.Subscribe(), NeighborsChanged: d.Interfaces.Changes(kernel.NeighborsChanged), Heartbeats: d.heartbeats,
		Counters: d.Hooks, Changed: d.watchers.Notifier(of.ReportNeighbors),
		SetPorts: func(all []flowtable.Port) { d.Hooks.BetweenAttachments(func() { sw.SetPorts(all) }) },
	})
	d.Prober = linkprobe.New(c, log, linkprobe.Inputs{
		Ports: d.Ports.Snapshots.Subscribe(), Unreachable: d.Interfaces.Unreachable, Alerts: d.Protocols.Alerts, Counters: d.Hooks,
	}, d.Protocols)
	d.Multicast = multicast.New(c, log, store, multicast.Inputs{
		Switch: sw, HasDatapath: d.Hooks.Running(), Routes: d.Protocols.Routes.Subscribe(),
		Changed: d.watchers.Notifier(of.ReportMulticast),
	})
	forHooks := hooks.Inputs{
		Switch: sw, Interfaces: d.Interfaces.Tables.Subscribe(), Ports: d.Ports.Snapshots.Subscribe(), Heartbeats: d.Ports.Heartbeats,
		RoutesDisturbed:   d.Interfaces.Changes(kernel.RoutesDisturbed),
		ForwardingChanged: d.Interfaces.Changes(kernel.ForwardingChanged), RouteKeysChanged: d.Interfaces.Changes(kernel.RouteKeysChanged),
		Ready: func() { close(d.ready) }, Changed: d.watchers.Notifier(of.ReportRouter | of.ReportMulticast),
	}
	forDrain := drain.Inputs{OLSR: d.OLSR, Babel: d.Babel, Routes: &d.Protocols.Routes, Tunnel: d.Egress.Divert}
	forChecks := gatewaycheck.Inputs{
		Policies: d.Provision.Policies.Subscribe(), Routes: &d.Protocols.Routes, Ports: &d.Ports.Snapshots, OLSR: d.OLSR,
	}
	reports.Services = d.Services

	d.tasks.Go(func() error { return d.Channel.Run(d.ctx) })
	d.run(d.Ports.Run, d.Prober.Run, d.Egress.Run, reports.Run)
	d.run(func(ctx context.Context) { d.Hooks.Run(ctx, forHooks) }, func(ctx context.Context) { d.Discovery.Run(ctx, sw) })
	d.run(func(ctx context.Context) { d.Drainer.Run(ctx, forDrain) }, func(ctx context.Context) { d.GatewayCheck.Run(ctx, forChecks) })
	d.run(d.whenReady(d.Channel.Serve), d.whenReady(d.Multicast.Run))
	return nil
}

// run gives each service a goroutine, which returns when the daemon's context ends.
func (d *daemon) run(services ...func(context.Context)) {
	for _, service := range services {
		d.tasks.Go(func() error {
			service(d.ctx)
			return nil
		})
	}
}

// awaitReady fails once ctx has ended, even if the daemon was ready: nothing may start, or be reported ready, during a stop.
func (d *daemon) awaitReady(ctx context.Context) error {
	select {
	case <-d.ready:
	case <-ctx.Done():
	}
	return ctx.Err()
}

func (d *daemon) whenReady(service func(context.Context)) func(context.Context) {
	return func(ctx context.Context) {
		if d.awaitReady(ctx) == nil {
			service(ctx)
		}
	}
}

// heartbeat tells the datapath's lease and systemd's watchdog that the protocols run.
func (d *daemon) heartbeat() {
	d.heartbeats.Raise()
	d.process.manager.Alive()
}

func (d *daemon) completeStatus(s *api.Status) {
	s.UptimeSeconds = int64(time.Since(d.process.started).Seconds())
	s.ConfigError = d.process.configError.Latest()
	s.RevertInSeconds = secondsUntil(d.process.revertAt.Latest())
	s.DroppedLogLines = d.process.logHandler.Dropped()
	s.Unsaved = slices.Concat(s.Unsaved, d.plugins.Unsaved(), d.Provision.Unsaved())
}

// readings serves the metrics, whose listener runs before the switch exists.
func (d *daemon) readings(ctx context.Context) (*status.Readings, error) {
	if err := d.awaitReady(ctx); err != nil {
		return nil, err
	}
	state, statusErr := d.Status(ctx)
	neighbors, neighborsErr := d.Neighbors(ctx)
	list, portsErr := d.PortList(ctx)
	return &status.Readings{Status: state, Links: neighbors.Neighbors, Ports: list.Ports}, errors.Join(statusErr, neighborsErr, portsErr)
}

// save brings all state files up to date. If it fails, the daemon must not hand over.
func (d *daemon) save() error {
	if err := d.Protocols.Save(d.ctx); err != nil {
		return err
	}
	return d.Channel.Flush()
}

// stop ends all services. The cause is actor.ErrHandOver, or nil to leave for good.
func (d *daemon) stop(cause error) error {
	d.cancel(cause)
	err := d.tasks.Wait()
	d.requests.Wait()
	for _, closer := range slices.Backward(d.closers) {
		err = errors.Join(err, closer.Close())
	}
	return err
}
