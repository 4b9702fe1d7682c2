// Package interfaces follows which network interfaces and addresses exist and belong to the mesh, and passes on the kernel's events.
package interfaces

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/statefile"
)

// RetryInterval is how soon what has failed on an interface is tried again, should no event come.
const RetryInterval = 10 * time.Second

// A Monitor reads the interfaces again whenever the kernel reports a change.
type Monitor struct {
	Tables actor.Feed[Table]
	// Unreachable names neighbours that ARP, neighbour discovery or a Wi-Fi driver has given up on. It drops what nobody takes.
	Unreachable chan kernel.Station

	log     *slog.Logger
	watcher *kernel.Watcher
	file    *statefile.File[Changes]
	hasMesh bool

	selecting sync.Mutex // guards the three fields below, and orders the tables
	config    *config.Config
	changes   Changes
	missing   map[string]bool

	mu          sync.Mutex // guards subscribers
	subscribers map[actor.Signal]kernel.Change
}

// Open publishes the first table.
func Open(c *config.Config, log *slog.Logger, store *statefile.Store) (*Monitor, error) {
	watcher, err := kernel.NewWatcher(c.RouteProtocol, c.RouteMetric, c.RouteTable, c.Babel.Table)
	if err != nil {
		return nil, err
	}
	m := &Monitor{
		Unreachable: make(chan kernel.Station, 16), config: c, log: log, watcher: watcher,
		file: ChangesFile(store), hasMesh: c.HasMesh(), subscribers: map[actor.Signal]kernel.Change{},
	}
	m.changes = m.file.Load()
	if err := m.scan(); err != nil {
		_ = watcher.Close() // nothing is buffered
		return nil, err
	}
	return m, nil
}

// Close frees the netlink socket.
func (m *Monitor) Close() error { return m.watcher.Close() }

// Changes returns a signal that is raised by later changes of some kinds.
func (m *Monitor) Changes(kinds kernel.Change) actor.Signal {
	m.mu.Lock()
	defer m.mu.Unlock()
	signal := actor.NewSignal()
	m.subscribers[signal] = kinds
	return signal
}

func (m *Monitor) notify(change kernel.Change) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for signal, kinds := range m.subscribers {
		if change&kinds != 0 {
			signal.Raise()
		}
	}
}

// Run returns when ctx ends, or with an error if the kernel's events cannot be read.
func (m *Monitor) Run(ctx context.Context) error {
	defer m.file.Release(ctx)
	var helpers sync.WaitGroup
	defer helpers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	changed := m.Changes(kernel.InterfacesChanged)
	helpers.Go(func() { m.rescan(ctx, changed) })
	unreachable := func(s kernel.Station) { actor.TrySend(m.Unreachable, s) }
	if m.hasMesh {
		helpers.Go(func() {
			if err := kernel.WatchRadios(ctx, unreachable); err != nil {
				m.log.Warn("cannot hear the radios' events: a lost link takes longer to notice", "error", err)
			}
		})
	}
	return m.watcher.Run(ctx, m.notify, unreachable)
}

// rescan has its own goroutine, so that one scan serves a burst of events.
func (m *Monitor) rescan(ctx context.Context, changed actor.Signal) {
	var retry <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-changed:
		case <-retry:
		}
		retry = nil
		if err := m.scan(); err != nil {
			m.log.Error("cannot read the interfaces; trying on", "error", err)
			retry = time.After(RetryInterval)
		}
	}
}

func (m *Monitor) scan() error {
	all, err := kernel.Interfaces()
	if err != nil {
		return err
	}
	m.selecting.Lock()
	defer m.selecting.Unlock()
	m.publish(all)
	return nil
}

func (m *Monitor) publish(all map[string]kernel.Interface) {
	table := Select(m.config, m.changes, all)
	missing := map[string]bool{}
	for _, name := range slices.Concat(table.Mesh, m.config.SwitchPorts) {
		_, exists := all[name]
		if !exists && !m.missing[name] {
			m.log.Error("no such interface: waiting for it to appear; check its name with `ip link`",
				"interface", name, "present", someNames(all))
		}
		missing[name] = !exists
	}
	m.missing = missing
	m.Tables.Publish(table)
}

// someNames keeps a log line short on a machine with a thousand tunnels.
func someNames(all map[string]kernel.Interface) []string {
	const most = 32
	return slices.Sorted(maps.Keys(all))[:min(len(all), most)]
}
