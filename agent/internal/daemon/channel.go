package daemon

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"net"
	"os"
	"path/filepath"
	"slices"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/bpf"
	"meshflow/ctrlclient"
	"meshflow/flowtable"
	of "meshflow/openflow"
)

// openChannel sets up the datapath and the OpenFlow switch on top of it.
func (d *daemon) openChannel() (tasks []task, err error) {
	var credentials, forDiscovered *tls.Config
	if d.config.NeedsTLS() {
		if credentials, err = d.config.TLS.TLS(); err != nil {
			return nil, err
		}
		if forDiscovered, err = d.config.TLS.DiscoveredTLS(); err != nil {
			return nil, err
		}
	}
	var datapath ctrlclient.Datapath = flowtable.NoDatapath{}
	if d.datapath, d.plane.off = d.loadDatapath(); d.datapath != nil {
		datapath = d.datapath
		tasks = append(tasks, func(ctx context.Context) error { return d.datapath.Receive(ctx, d.channel) })
	}
	d.exits.prepare(d.datapath)
	tasks = append(tasks, endless(d.exits.run))
	host, _ := os.Hostname() // only a description
	d.channel = ctrlclient.New(ctrlclient.Config{
		DatapathID: d.id, MaxFlows: d.config.MaxFlows, FailSecure: d.config.FailMode == "secure",
		Desc:    of.Desc{Manufacturer: "meshflow", Hardware: "Linux eBPF", Software: d.version, Serial: d.config.Instance, Datapath: host},
		Timeout: d.config.ControllerTimeout, TLS: credentials, Log: d.log, OnFailure: d.plane.failure.post,
		DiscoveredTLS: forDiscovered, Mesh: &reporter{daemon: d, host: host, capacities: capacities{given: &d.config.Traffic}},
	}, datapath)
	d.plane.datapath, d.plane.channel = d.datapath, d.channel
	d.caster.trees.channel, d.caster.forwards = d.channel, d.datapath != nil
	d.channel.OpenJournal(d.journalPath())
	d.closers = append(d.closers, d.closeChannel)
	tasks = append(tasks, endless(d.keepStateSaved))

	// Peers are served once the ports are known, or the first to ask would see none.
	afterPorts := func(run func(context.Context)) task {
		return endless(func(ctx context.Context) {
			if d.plane.call(ctx, func() {}) == nil {
				run(ctx)
			}
		})
	}
	tasks = append(tasks, endless(d.channel.Run), afterPorts(d.caster.run), afterPorts(func(ctx context.Context) { d.channel.AwaitControllers(ctx, controllerGrace) }))
	tasks = append(tasks, afterPorts(d.channel.ConnectDiscovered), endless(func(ctx context.Context) { d.discovery.run(ctx, d.channel) }))
	for _, target := range d.config.Controllers {
		tasks = append(tasks, afterPorts(func(ctx context.Context) { d.channel.Connect(ctx, target) }))
	}
	for _, target := range d.config.Listeners {
		listener, err := d.channel.Listen(target)
		if err != nil {
			return nil, fmt.Errorf("cannot listen on %v: %w", target, err)
		}
		d.closers = append(d.closers, func() error { _ = listener.Close(); return nil }) // Serve may never run
		if !target.TLS && !listener.Addr().(*net.TCPAddr).IP.IsLoopback() {
			d.log.Warn("whoever reaches this address can change the flows; consider pssl", "listen", target)
		}
		d.log.Info("listening for OpenFlow", "address", listener.Addr())
		tasks = append(tasks, afterPorts(func(ctx context.Context) { d.channel.Serve(ctx, listener) }))
	}
	return tasks, nil
}

func (d *daemon) journalPath() string { return api.Path(d.config.Instance, ".flows") }

// closeChannel leaves flows and hooks to a successor, unless the daemon leaves
// for good. One that could not start leaves them as it found them.
func (d *daemon) closeChannel() error {
	var errs []error
	if !d.plane.leftForGood { // a write may have failed since saveForSuccessor
		d.retrySaving()
		errs = append(errs, d.channel.JournalError())
	}
	errs = append(errs, d.channel.CloseJournal())
	if d.plane.leftForGood {
		errs = append(errs, os.RemoveAll(d.journalPath()))
	}
	switch keep := !d.plane.leftForGood && (d.plane.serving || d.plane.inherited); {
	case d.datapath != nil && keep:
		errs = append(errs, d.datapath.HandOver())
	case d.datapath != nil:
		errs = append(errs, d.datapath.Close())
	case !keep:
		errs = append(errs, bpf.Remove(d.plane.pinDir))
	}
	return errors.Join(errs...)
}

// loadDatapath returns the datapath, or why there is none.
func (d *daemon) loadDatapath() (*bpf.Datapath, string) {
	d.plane.pinDir = filepath.Join(kernel.BPFFS, "meshflow", d.config.Instance)
	_, err := os.Stat(d.plane.pinDir)
	d.plane.inherited = err == nil
	if d.config.Hook == "off" {
		return nil, "--hook off"
	}
	defer kernel.ReleaseMemory() // the loader's garbage is larger than the daemon
	if err := kernel.MountBPFFS(api.RunDir); err != nil {
		d.log.Warn("nothing can be pinned, so flows will pause during a restart", "error", err)
		d.plane.pinDir = ""
	}
	datapath, err := bpf.Load(bpf.Options{MaxFlows: d.config.MaxFlows, Seed: d.id, PinDir: d.plane.pinDir})
	if err != nil {
		err = explainFileLimit(err)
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
