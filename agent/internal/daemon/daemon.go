// Package daemon wires OLSR, the datapath and the OpenFlow channel to the kernel.
//
// Three goroutines own the state, and pass on only their latest word, so that
// none waits for another: the mesh runs OLSR and tells the route writer and the
// plane; the plane keeps the datapath's hooks and the switch's ports.
package daemon

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/bpf"
	"meshflow/ctrlclient"
	"meshflow/flowtable"
	of "meshflow/openflow"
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

// openChannel sets up the datapath and the OpenFlow switch on top of it.
func (d *daemon) openChannel() (tasks []task, err error) {
	var credentials *tls.Config
	if d.config.NeedsTLS() {
		if credentials, err = d.config.TLS.TLS(); err != nil {
			return nil, err
		}
	}
	var datapath ctrlclient.Datapath = flowtable.NoDatapath{}
	if d.datapath, d.plane.off = d.loadDatapath(); d.datapath != nil {
		datapath = d.datapath
		d.closers = append(d.closers, d.datapath.Close)
		tasks = append(tasks, func(ctx context.Context) error { return d.datapath.Receive(ctx, d.channel) })
	}
	host, _ := os.Hostname() // only a description
	d.channel = ctrlclient.New(ctrlclient.Config{
		DatapathID: d.id, MaxFlows: d.config.MaxFlows, FailSecure: d.config.FailMode == "secure",
		Desc:    of.Desc{Manufacturer: "meshflow", Hardware: "Linux eBPF", Software: d.version, Serial: d.config.Instance, Datapath: host},
		Timeout: d.config.ControllerTimeout, TLS: credentials, Log: d.log, OnFailure: d.plane.failure.post,
	}, datapath)
	d.plane.datapath, d.plane.channel = d.datapath, d.channel

	// Peers are served once the ports are known, or the first to ask would see none.
	afterPorts := func(run func(context.Context)) task {
		return endless(func(ctx context.Context) {
			if d.plane.call(ctx, func() {}) == nil {
				run(ctx)
			}
		})
	}
	tasks = append(tasks, endless(d.channel.Run))
	for _, target := range d.config.Controllers {
		tasks = append(tasks, afterPorts(func(ctx context.Context) { d.channel.Connect(ctx, target) }))
	}
	for _, target := range d.config.Listeners {
		listener, err := d.channel.Listen(target)
		if err != nil {
			return nil, fmt.Errorf("cannot listen on %v: %w", target, err)
		}
		if !target.TLS && !listener.Addr().(*net.TCPAddr).IP.IsLoopback() {
			d.log.Warn("whoever reaches this address can change the flows; consider pssl", "listen", target)
		}
		d.log.Info("listening for OpenFlow", "address", listener.Addr())
		tasks = append(tasks, afterPorts(func(ctx context.Context) { d.channel.Serve(ctx, listener) }))
	}
	return tasks, nil
}

// loadDatapath returns the datapath, or why there is none.
func (d *daemon) loadDatapath() (*bpf.Datapath, string) {
	if d.config.Hook == "off" {
		return nil, "--hook off"
	}
	defer debug.FreeOSMemory() // the loader's garbage is larger than the daemon
	options := bpf.Options{MaxFlows: d.config.MaxFlows, Seed: d.id, PinDir: filepath.Join(kernel.BPFFS, "meshflow", d.config.Instance)}
	if err := kernel.MountBPFFS(api.RunDir); err != nil {
		d.log.Warn("the maps cannot be pinned for bpftool", "error", err)
		options.PinDir = ""
	}
	datapath, err := bpf.Load(options)
	if err != nil {
		d.log.Error("the datapath did not load: the kernel alone routes, and flows have no effect", "error", err)
		return nil, "BPF did not load: " + err.Error()
	}
	return datapath, ""
}

func datapathID(c *config.Config, interfaces map[string]kernel.Interface) uint64 {
	if c.DatapathID != 0 {
		return c.DatapathID
	}
	for _, name := range slices.Concat(c.Mesh, c.SwitchPorts) {
		if i := interfaces[name]; i.Ethernet {
			return binary.BigEndian.Uint64(append([]byte{0, 0}, i.MAC[:]...))
		}
	}
	host, _ := os.Hostname() // the instance's name alone will do
	hash := fnv.New64a()
	hash.Write([]byte(host + "/" + c.Instance))
	return hash.Sum64()
}
