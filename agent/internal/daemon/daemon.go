// Package daemon wires OLSR, the datapath and the OpenFlow channel to the kernel.
//
// Three goroutines own the state, and pass on only their latest word, so that
// none waits for another: the mesh runs OLSR and tells the route writer and the
// plane; the plane keeps the datapath's hooks and the switch's ports.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/bpf"
	"meshflow/ctrlclient"
)

type daemon struct {
	config  *config.Config
	version string
	log     *slog.Logger
	started time.Time
	id      uint64

	mesh     *mesh
	routes   *routeWriter
	plane    *plane
	datapath *bpf.Datapath // nil if it is off or did not load
	channel  *ctrlclient.Switch

	ctx     context.Context // of all tasks
	cancel  context.CancelCauseFunc
	tasks   *errgroup.Group
	closers []func() error
}

// Run is the daemon. When ctx ends it leaves the mesh and restores what it changed.
func Run(ctx context.Context, c *config.Config, version string) error {
	if err := Vet(c); err != nil {
		return err
	}
	if !kernel.MayAdministerNetwork() {
		return errors.New("the daemon needs root, or at least CAP_NET_ADMIN: try sudo")
	}
	server, err := api.Listen(c.Instance)
	if err != nil {
		return err
	}
	defer server.Close()
	if err := vetListeners(c.Listeners, nil); err != nil {
		return err
	}
	d := newDaemon(ctx, c, version, newLogger(os.Stderr, c))
	if err := d.start(); err != nil {
		return errors.Join(err, d.stop(nil))
	}
	d.spawn(endless(func(ctx context.Context) { server.Serve(ctx, d.answer) }))
	<-d.ctx.Done()
	defer d.log.Info("stopping")
	return d.stop(nil)
}

func newDaemon(ctx context.Context, c *config.Config, version string, log *slog.Logger) *daemon {
	d := &daemon{config: c, version: version, log: log, started: time.Now()}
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
	d.spawn(append(tasks, endless(d.plane.run))...)
	d.log.Info("running", "version", d.version, "instance", d.config.Instance, "datapath_id", fmt.Sprintf("%016x", d.id))
	return nil
}

func (d *daemon) startRouting() error {
	watcher, err := kernel.NewWatcher(d.config.RouteProtocol)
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
	d.mesh = newMesh(d.config, d.log, d.routes, d.plane)
	d.spawn(endless(d.mesh.run), endless(d.routes.run), func(ctx context.Context) error { return watcher.Run(ctx, d.spread) })
	return nil
}

// stop ends all tasks. The cause is errHandOver, or nil to leave for good.
func (d *daemon) stop(cause error) error {
	d.cancel(cause)
	err := d.tasks.Wait()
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
	if change&kernel.RouteRemoved != 0 {
		d.routes.doubt.post(struct{}{})
	}
}
