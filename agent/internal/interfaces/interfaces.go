// Package interfaces follows which network interfaces and addresses exist, and passes on the kernel's events.
package interfaces

import (
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
)

// RetryInterval is how soon what has failed on an interface is tried again, should no event come.
const RetryInterval = 10 * time.Second

// A Table is all of the machine's interfaces at one moment, by name. A missing one reads as down.
type Table map[string]kernel.Interface

// LocalAddresses lists the addresses that the router takes for its own, broadcast addresses included, in order.
func (t Table) LocalAddresses() (all []netip.Addr) {
	for _, i := range t {
		for _, a := range i.Addresses {
			all = append(all, a.Addr)
			if a.Broadcast.IsValid() {
				all = append(all, a.Broadcast)
			}
		}
	}
	slices.SortFunc(all, netip.Addr.Compare)
	return all
}

// A Monitor reads the interfaces again whenever the kernel reports a change.
type Monitor struct {
	Tables actor.Feed[Table]
	// Unreachable names neighbours that ARP, neighbour discovery or a Wi-Fi driver has given up on. It drops what nobody takes.
	Unreachable chan kernel.Station

	config  *config.Config
	log     *slog.Logger
	watcher *kernel.Watcher
	missing map[string]bool

	mu          sync.Mutex
	subscribers map[actor.Signal]kernel.Change
}

// Open publishes the first table.
func Open(c *config.Config, log *slog.Logger) (*Monitor, error) {
	watcher, err := kernel.NewWatcher(kernel.Place{Table: c.RouteTable, Protocol: c.RouteProtocol}, c.RouteMetric)
	if err != nil {
		return nil, err
	}
	m := &Monitor{
		Unreachable: make(chan kernel.Station, 16), config: c, log: log, watcher: watcher,
		missing: map[string]bool{}, subscribers: map[actor.Signal]kernel.Change{},
	}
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
	var helpers sync.WaitGroup
	defer helpers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	changed := m.Changes(kernel.InterfacesChanged)
	helpers.Go(func() { m.rescan(ctx, changed) })
	unreachable := func(s kernel.Station) { actor.TrySend(m.Unreachable, s) }
	if len(m.config.Mesh) > 0 {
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
	table, err := kernel.Interfaces()
	if err != nil {
		return err
	}
	for _, name := range slices.Concat(m.config.Mesh, m.config.SwitchPorts) {
		_, exists := table[name]
		if !exists && !m.missing[name] {
			m.log.Error("no such interface: waiting for it to appear; check its name with `ip link`",
				"interface", name, "present", slices.Sorted(maps.Keys(table)))
		}
		m.missing[name] = !exists
	}
	m.Tables.Publish(table)
	return nil
}
