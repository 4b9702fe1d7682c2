// Package channel runs the OpenFlow switch on the datapath, with its connections to controllers and its listeners.
package channel

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"sync"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/statefile"
	"meshflow/bpf"
	"meshflow/ctrlclient"
	"meshflow/flowtable"
	of "meshflow/openflow"
)

// controllerGrace is how long the controllers' flows wait for one of them after a restart.
const controllerGrace = 10 * time.Second

// Options are what a Channel takes from other services.
type Options struct {
	DatapathID  uint64
	Version     string
	Datapath    *bpf.Datapath // nil if there is none
	OnFailure   func(error)   // of the datapath
	Mesh        ctrlclient.Mesh
	Provisioner ctrlclient.Provisioner
	Credentials ctrlclient.Credentials
}

// A Channel is the switch with its sockets and its flow journal.
type Channel struct {
	Switch *ctrlclient.Switch

	config    *config.Config
	log       *slog.Logger
	store     *statefile.Store
	datapath  *bpf.Datapath
	listeners []net.Listener
	left      bool // no later daemon will want the flows
}

// Open restores the flows of the last daemon, and binds the listeners. Close must follow if it succeeds.
func Open(c *config.Config, log *slog.Logger, store *statefile.Store, o Options) (_ *Channel, err error) {
	host, _ := os.Hostname() // only a description
	settings := ctrlclient.Config{
		DatapathID: o.DatapathID, MaxFlows: c.MaxFlows, FailSecure: c.FailMode == "secure", Timeout: c.ControllerTimeout,
		Desc: of.Desc{Manufacturer: "meshflow", Hardware: "Linux eBPF", Software: o.Version, Serial: c.Instance, Datapath: host},
		Log:  log, OnFailure: o.OnFailure, Mesh: o.Mesh, Provisioner: o.Provisioner,
	}
	if c.NeedsTLS() {
		settings.TLS, err = o.Credentials.TLS()
		if err == nil {
			settings.DiscoveredTLS, err = o.Credentials.DiscoveredTLS()
		}
		if err != nil {
			return nil, err
		}
	}
	var datapath ctrlclient.Datapath = flowtable.NoDatapath{}
	if o.Datapath != nil {
		datapath = o.Datapath
	}
	ch := &Channel{Switch: ctrlclient.New(settings, datapath), config: c, log: log, store: store, datapath: o.Datapath}
	ch.Switch.OpenJournal(ch.journalPath())
	for _, target := range c.Listeners {
		if err := ch.listen(target); err != nil {
			_ = ch.Close() // the flows stay as they were found
			return nil, err
		}
	}
	return ch, nil
}

func (ch *Channel) listen(target ctrlclient.Target) error {
	listener, err := ch.Switch.Listen(target)
	if err != nil {
		return fmt.Errorf("cannot listen on %v: %w", target, err)
	}
	ch.listeners = append(ch.listeners, listener)
	if !target.TLS && !listener.Addr().(*net.TCPAddr).IP.IsLoopback() {
		ch.log.Warn("whoever reaches this address can change the flows; consider pssl", "listen", target)
	}
	ch.log.Info("listening for OpenFlow", "address", listener.Addr())
	return nil
}

// Run keeps the switch's timers and its slow path going. It fails if the datapath's packets cannot be read.
func (ch *Channel) Run(ctx context.Context) error {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	tasks.Go(func() { ch.Switch.Run(ctx) })
	tasks.Go(func() { ch.keepSaved(ctx) })
	var err error
	if ch.datapath != nil {
		err = ch.datapath.Receive(ctx, ch.Switch)
	}
	if err == nil {
		<-ctx.Done()
	}
	ch.left = !actor.HandingOver(ctx)
	return err
}

// Serve dials the controllers and accepts connections, until ctx ends. Start it once the ports are known, or a peer would see none.
func (ch *Channel) Serve(ctx context.Context) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	tasks.Go(func() { ch.Switch.AwaitControllers(ctx, controllerGrace) })
	tasks.Go(func() { ch.Switch.ConnectDiscovered(ctx) })
	for _, target := range ch.config.Controllers {
		tasks.Go(func() { ch.Switch.Connect(ctx, target) })
	}
	for _, listener := range ch.listeners {
		tasks.Go(func() { ch.Switch.Serve(ctx, listener) })
	}
}

// Close leaves the flows for the next daemon, unless Run has ended without a hand-over.
func (ch *Channel) Close() error {
	for _, listener := range ch.listeners {
		_ = listener.Close() // Serve may have done so
	}
	return ch.closeJournal()
}
