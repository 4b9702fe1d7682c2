// Package daemon wires OLSR, the datapath and the OpenFlow channel to the kernel.
//
// Three goroutines own the state, and pass on only their latest word, so that
// none waits for another: the mesh runs OLSR and tells the route writer and the
// plane; the plane keeps the datapath's hooks and the switch's ports.
// The process outlasts them: it holds the instance, and reloads and restarts.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/bpf"
	"meshflow/ctrlclient"
)

// A daemon runs one configuration, until it stops or hands over to the next.
type daemon struct {
	config  *config.Config // as at the start: shared, so never changed. A reload passes on a new one.
	version string
	log     *slog.Logger
	id      uint64

	mesh      *mesh
	routes    *routeWriter
	gateway   *gateway
	exits     *exitKeeper
	caster    *caster
	tools     tools
	discovery *discovery
	plane     *plane
	datapath  *bpf.Datapath // nil if it is off or did not load
	channel   *ctrlclient.Switch

	ctx     context.Context // of all tasks
	cancel  context.CancelCauseFunc
	tasks   *errgroup.Group
	answers sync.WaitGroup // under way
	closers []func() error
}

func newDaemon(ctx context.Context, c *config.Config, version string, log *slog.Logger) *daemon {
	d := &daemon{config: c, version: version, log: log}
	ctx, d.cancel = context.WithCancelCause(ctx)
	d.tasks, d.ctx = errgroup.WithContext(ctx)
	return d
}

// A task runs until its context ends. An error stops the daemon.
type task func(context.Context) error

func endless(run func(context.Context)) task {
	return func(ctx context.Context) error {
		run(ctx)
		return nil
	}
}

func (d *daemon) spawn(tasks ...task) {
	for _, task := range tasks {
		d.tasks.Go(func() error { return task(d.ctx) })
	}
}

// start gets routing going before it loads the datapath, which takes a small
// router seconds. Whether or not it fails, stop must follow.
func (d *daemon) start() error {
	if err := d.startRouting(); err != nil {
		return err
	}
	tasks, err := d.openChannel()
	if err != nil {
		return err
	}
	d.spawn(append(tasks, endless(d.plane.run), endless(settle))...)
	d.log.Info("running", "version", d.version, "instance", d.config.Instance, "datapath_id", fmt.Sprintf("%016x", d.id))
	return nil
}

func (d *daemon) startRouting() error {
	watcher, err := kernel.NewWatcher(routePlace(d.config), d.config.RouteMetric)
	if err != nil {
		return err
	}
	d.closers = append(d.closers, watcher.Close)
	interfaces, err := kernel.Interfaces()
	if err != nil {
		return err
	}
	d.id = datapathID(d.config, interfaces)
	d.plane = newPlane(d.config, d.log)
	if d.routes, err = newRouteWriter(d.config, d.log); err != nil {
		return err
	}
	d.mesh, d.discovery = newMesh(d.config, d.log, d.routes, d.plane), newDiscovery(d.config, d.log)
	d.mesh.listeners, d.mesh.routed = append(d.mesh.listeners, d.discovery.overhear), d.discovery.routes
	d.exits, d.caster = newExitKeeper(d.config, d.log), newCaster(d.config, d.log, d.plane.watchers)
	d.mesh.outlooks = []mailbox[outlook]{d.exits.outlooks, d.caster.outlooks}
	d.mesh.sysctls, err = kernel.LoadSysctls(api.Path(d.config.Instance, ".sysctls"))
	warnOfState(d.log, err)
	d.gateway = newGateway(d.config, d.log, api.Path(d.config.Instance, ".gateway"), func(states gatewayStates) {
		d.mesh.uplinks.post(uplinks{down4: states["ipv4"] != gatewayAnnounced, down6: states["ipv6"] != gatewayAnnounced})
		d.routes.gateway.post(states)
		d.exits.offering.post(len(states) > 0)
	})
	if err := d.startTools(); err != nil {
		return err
	}
	d.spawn(endless(d.mesh.run), endless(d.routes.run), endless(d.gateway.run), endless(d.watchRadios),
		func(ctx context.Context) error { return watcher.Run(ctx, d.spread, d.mesh.suspect) })
	return nil
}

// settle gives back the memory that attaching the hooks and learning the mesh have taken.
func settle(ctx context.Context) {
	select {
	case <-ctx.Done():
	case <-time.After(2 * time.Minute):
		kernel.ReleaseMemory()
	}
}

func (d *daemon) watchRadios(ctx context.Context) {
	if len(d.config.Mesh) == 0 {
		return
	}
	if err := kernel.WatchRadios(ctx, d.mesh.suspect); err != nil {
		d.log.Warn("cannot hear the radios' events: a lost link takes longer to notice", "error", err)
	}
}

// stop ends all tasks. The cause is errHandOver, or nil to leave for good.
func (d *daemon) stop(cause error) error {
	d.cancel(cause)
	err := d.tasks.Wait()
	d.answers.Wait()
	for _, closer := range slices.Backward(d.closers) {
		err = errors.Join(err, closer())
	}
	return err
}

func (d *daemon) spread(change kernel.Change) {
	if change&kernel.InterfacesChanged != 0 {
		d.mesh.rescan.post(struct{}{})
	}
	if change&kernel.NeighborsChanged != 0 {
		d.plane.recheck.post(struct{}{})
	}
	if change&kernel.RoutesDisturbed != 0 {
		d.routes.doubt.post(struct{}{})
		d.plane.routesDisturbed.Store(true)
	}
	if change&kernel.OtherRouteChanged != 0 {
		d.exits.otherRoutesChanged.post(struct{}{})
	}
	if change&kernel.DefaultRouteChanged != 0 {
		d.gateway.routeChanges.Add(1)
	}
}
