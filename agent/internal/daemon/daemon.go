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

	closers []func() error
}

// Run is the daemon. When ctx ends it leaves the mesh and restores what it changed.
func Run(ctx context.Context, c *config.Config, version string) (err error) {
	if len(c.Mesh)+len(c.SwitchPorts) == 0 {
		return errors.New("no interface to work on: name one with --mesh IF or --switch-port IF")
	}
	if !kernel.MayAdministerNetwork() {
		return errors.New("the daemon needs root, or at least CAP_NET_ADMIN: try sudo")
	}
	d := &daemon{config: c, version: version, log: newLogger(os.Stderr, c), started: time.Now()}
	defer func() {
		for _, closer := range slices.Backward(d.closers) {
			err = errors.Join(err, closer())
		}
	}()
	tasks, err := d.prepare()
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	for _, task := range tasks {
		group.Go(func() error { return task(ctx) })
	}
	d.log.Info("running", "version", version, "instance", c.Instance, "datapath_id", fmt.Sprintf("%016x", d.id))
	defer d.log.Info("stopping")
	return group.Wait()
}

// A task runs until its context ends. An error stops the daemon.
type task func(context.Context) error

func endless(run func(context.Context)) task {
	return func(ctx context.Context) error {
		run(ctx)
		return nil
	}
}

// prepare does all that can refuse a configuration, before anything is changed.
func (d *daemon) prepare() ([]task, error) {
	server, err := api.Listen(d.config.Instance)
	if err != nil {
		return nil, err
	}
	d.closers = append(d.closers, server.Close)
	watcher, err := kernel.NewWatcher(d.config.RouteProtocol)
	if err != nil {
		return nil, err
	}
	d.closers = append(d.closers, watcher.Close)
	interfaces, err := kernel.Interfaces()
	if err != nil {
		return nil, err
	}
	d.id = datapathID(d.config, interfaces)
	d.plane = newPlane(d.config, d.log)
	tasks, err := d.openChannel()
	if err != nil {
		return nil, err
	}
	if d.routes, err = newRouteWriter(d.config, d.log); err != nil {
		return nil, err
	}
	d.mesh = newMesh(d.config, d.log, d.routes, d.plane)
	return append(tasks, endless(d.mesh.run), endless(d.routes.run), endless(d.plane.run),
		endless(func(ctx context.Context) { server.Serve(ctx, d.answer) }),
		func(ctx context.Context) error { return watcher.Run(ctx, d.spread) },
	), nil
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
