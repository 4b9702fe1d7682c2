// Package hooks loads the datapath and keeps it attached to its interfaces, in XDP or tc.
// It also tells the datapath where transit may skip the kernel, which package transit works out.
package hooks

import (
	"context"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/ports"
	"meshflow/agent/internal/statefile"
	"meshflow/agent/internal/transit"
	"meshflow/bpf"
	"meshflow/ctrlclient"
	"meshflow/flowtable"
	of "meshflow/openflow"
)

const (
	// checkInterval is how often the hooks, the firewall and the filters are checked. Some of their changes raise no event.
	checkInterval = 500 * time.Millisecond
	// takeOverTimeout is how long the last daemon's programs go on while a port that they use is missing.
	takeOverTimeout = 3 * time.Second
	// leaseTerm is how long flows outlive a daemon that has died or hangs.
	// longLease covers the verifying of programs, which takes a small router long.
	leaseTerm, longLease = 10 * time.Second, time.Minute
)

// Inputs are what a Manager takes from other services, once the switch exists.
type Inputs struct {
	Switch          *ctrlclient.Switch
	Interfaces      actor.Mailbox[interfaces.Table]
	Ports           actor.Mailbox[ports.Snapshot]
	Heartbeats      actor.Signal // each renews the lease
	RoutesDisturbed actor.Signal // the routes for steering may be gone
	// ForwardingChanged and RouteKeysChanged are raised by the kernel.Change of the same name.
	ForwardingChanged, RouteKeysChanged actor.Signal

	Ready   func() // called once, when the hooks are in place or are given up
	Changed func() // called when Working or CanReplicate has changed
}

// A Manager owns the datapath.
type Manager struct {
	Datapath *bpf.Datapath // nil if it is off or did not load

	calls    actor.Calls
	in       Inputs
	config   *config.Config
	log      *slog.Logger
	failures actor.Mailbox[error]
	steering actor.Signal // flows have begun to name neighbour ports

	running, working, replicates atomic.Bool
	attaching                    sync.Mutex

	off        string // why there is no datapath, or ""
	interfaces interfaces.Table
	local      []netip.Addr // the router's addresses
	ports      ports.Snapshot
	hooks      map[string]*hook
	modes      *modes

	checker        transit.Checker
	mayMark        bool   // flows steer, and the kernel can follow them by marks
	markReader     string // flows steer, and this rule of the firewall forbids marks
	steeringRoutes kernel.MarkRoutes

	pinDir    string // "" without bpffs
	inherited bool   // an earlier daemon has left its datapath
	tookOver  bool   // our programs have taken its place
	left      bool   // no later daemon will want them
}

// New loads the datapath, which takes a small router seconds. If that fails, the kernel alone routes. Close must follow.
func New(c *config.Config, log *slog.Logger, store *statefile.Store, datapathID uint64) *Manager {
	m := &Manager{
		calls: make(actor.Calls), config: c, log: log, failures: actor.NewMailbox[error](), steering: actor.NewSignal(),
		hooks: map[string]*hook{}, modes: loadModes(store, log),
		steeringRoutes: kernel.MarkRoutes{Base: bpf.SteeringMark, Protocol: c.RouteProtocol},
	}
	m.load(datapathID)
	return m
}

// Fail takes the datapath off all interfaces. It never waits.
func (m *Manager) Fail(err error) { m.failures.Post(err) }

// Running reports whether there is a datapath that has not failed.
func (m *Manager) Running() bool { return m.running.Load() }

// Working reports whether every mesh interface has its hook, so that flows have an effect and tunnels can end here.
func (m *Manager) Working() bool { return m.working.Load() }

// CanReplicate reports whether transit is fast as well, so that multicast trees can pass.
func (m *Manager) CanReplicate() bool { return m.Working() && m.replicates.Load() }

// PortUsage needs a datapath that is Running, or was.
func (m *Manager) PortUsage(port uint32) (rx, tx of.Counter) { return m.Datapath.PortUsage(port) }

// BetweenAttachments runs a change of the switch while no program is being attached. Attaching can hold the
// datapath for seconds. A change that waited for it would hold the switch's lock, and controllers would time out.
func (m *Manager) BetweenAttachments(change func()) {
	m.attaching.Lock()
	defer m.attaching.Unlock()
	change()
}

// Run detaches the datapath when ctx ends, unless another daemon will take over.
func (m *Manager) Run(ctx context.Context, in Inputs) {
	m.in = in
	defer m.leave(ctx)
	var helpers sync.WaitGroup
	defer helpers.Wait()
	if m.Datapath != nil {
		helpers.Go(func() { m.followRoutes(ctx) })
	}
	select {
	case <-ctx.Done():
		return
	case m.ports = <-in.Ports:
		m.setInterfaces(<-in.Interfaces) // does not wait: a table is published before any ports
	}
	timeout := time.After(takeOverTimeout)
	var calls actor.Calls // none before the hooks are in place
	var checks <-chan time.Time
	for {
		if !m.tookOver && (timeout == nil || m.mayTakeOver()) {
			m.takeOver()
			in.Ready()
			calls = m.calls
			if m.off == "" {
				checks = time.Tick(checkInterval)
			}
		}
		select {
		case <-ctx.Done():
			return
		case f := <-calls:
			f()
		case <-in.Heartbeats:
			// Under the switch's lock, so that the lease also ends if the switch hangs.
			in.Switch.Inspect(func(*flowtable.Pipeline) { m.lease(leaseTerm) })
			m.reattach()
		case <-m.steering:
			m.checkTransit()
		case <-checks:
			m.verifyHooks()
			m.checkTransit()
		case table := <-in.Interfaces:
			m.setInterfaces(table)
		case m.ports = <-in.Ports:
		case <-in.RoutesDisturbed:
			m.steeringRoutes.Invalidate()
		case err := <-m.failures:
			m.log.Error("the datapath failed: the kernel alone routes, and flows have no effect", "error", err)
			m.off = "the datapath failed: " + err.Error()
			m.running.Store(false)
			m.reconcileHooks()
		case <-timeout:
			timeout = nil
		}
	}
}

func (m *Manager) setInterfaces(table interfaces.Table) {
	m.interfaces, m.local = table, table.LocalAddresses()
	m.in.Switch.SetLocal(m.local)
	if m.tookOver {
		m.reconcileHooks()
	}
}

func (m *Manager) lease(term time.Duration) {
	if m.off != "" {
		return
	}
	if err := m.Datapath.Lease(term); err != nil {
		m.Fail(err)
	}
}
