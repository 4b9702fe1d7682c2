// Package ports keeps the OpenFlow switch's ports: one for each --switch-port, and one for each neighbour's interface.
package ports

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/statefile"
	"meshflow/flowtable"
	"meshflow/internal/ifname"
	of "meshflow/openflow"
)

// Counters tells what each port has carried.
type Counters interface {
	// Running is false without a working datapath. Nothing is counted then.
	Running() bool
	PortUsage(port uint32) (rx, tx of.Counter)
}

// A Snapshot is the neighbour ports as the switch has them, with the links that they rest on.
type Snapshot struct {
	protocol.Snapshot
	Ports []Neighbor
	MACs  map[kernel.Peer][6]byte // as the kernel has them, of lost links too: a new address may be why they were lost
	// Restored means that every port that the last daemon had up is up again.
	Restored bool
}

// Find returns the port of a link, or the zero value. It prefers one that is up.
func (s Snapshot) Find(iface string, remote netip.Addr) (found Neighbor) {
	for _, n := range s.Ports {
		if n.Has(ifname.Device(iface), remote) && !found.Up {
			found = n
		}
	}
	return found
}

// Inputs are what a Manager takes from other services.
type Inputs struct {
	Links            actor.Mailbox[protocol.Snapshot]
	NeighborsChanged actor.Signal // the kernel's neighbour table
	Heartbeats       actor.Signal
	Counters         Counters
	SetPorts         func([]flowtable.Port) // the switch's
	Changed          func()                 // follows each snapshot
}

// A Manager makes a port of each symmetric link whose MAC address is known, or that needs none.
type Manager struct {
	Snapshots actor.Feed[Snapshot]
	// Heartbeats passes on those of Inputs, so that they stop if the manager hangs.
	Heartbeats actor.Signal

	in         Inputs
	config     *config.Config
	log        *slog.Logger
	current    protocol.Snapshot
	table      *table
	macs       map[kernel.Peer][6]byte // outlasts the kernel's entries, which lapse when idle
	macChanges macChanges
	sent       map[uint32]uint64 // by each port, when its MAC address was last confirmed
}

// New keeps the port numbers of the last daemon.
func New(c *config.Config, log *slog.Logger, store *statefile.Store, in Inputs) *Manager {
	return &Manager{Heartbeats: actor.NewSignal(), in: in, config: c, log: log, table: loadTable(store), sent: map[uint32]uint64{}}
}

// Run follows the links until ctx ends.
func (m *Manager) Run(ctx context.Context) {
	const confirmInterval, retryInterval = 30 * time.Second, time.Second
	select {
	case <-ctx.Done():
		return
	case m.current = <-m.in.Links:
	}
	var retry <-chan time.Time
	reconcile := func(askKernel bool) {
		retry = nil
		if !m.reconcile(askKernel) {
			retry = time.After(retryInterval)
		}
	}
	reconcile(true)
	confirm := time.Tick(confirmInterval)
	for {
		select {
		case <-ctx.Done():
			return
		case <-m.in.Heartbeats:
			m.Heartbeats.Raise()
		case m.current = <-m.in.Links:
			reconcile(false)
		case <-confirm:
			m.confirmBusyNeighbors()
			reconcile(true)
		case <-m.in.NeighborsChanged:
			reconcile(true)
		case <-retry:
			reconcile(true)
		}
	}
}

func (m *Manager) peer(iface string, a netip.Addr) kernel.Peer {
	return kernel.Peer{Ifindex: m.current.Interfaces.ByName[iface].Index, Addr: a}
}

// reconcile reports whether every symmetric link has its port.
func (m *Manager) reconcile(askKernel bool) (complete bool) {
	links := slices.DeleteFunc(slices.Clone(m.current.Links), m.isTunnel)
	macs := m.lookUpMACs(links, askKernel)
	m.macs = map[kernel.Peer][6]byte{}
	var resolved []resolvedLink
	complete = true
	for _, l := range links {
		peer := m.peer(l.Interface, l.Remote)
		mac, known := macs[peer]
		switch {
		case l.Symmetric && known:
			m.macs[peer] = mac
			resolved = append(resolved, resolvedLink{l, mac})
		case l.Symmetric:
			m.resolve(peer)
			complete = false
		}
	}
	changing := m.macChanges.apply(m.table.listed(), resolved, time.Now())
	m.table.update(append(resolved, m.tunnelLinks()...), time.Now())
	neighbors := m.table.listed()
	m.in.SetPorts(m.switchPorts(neighbors))
	m.Snapshots.Publish(Snapshot{m.current, neighbors, macs, m.table.restored()})
	m.in.Changed()
	return complete && !changing
}

// isTunnel reports whether a link has no Ethernet headers.
func (m *Manager) isTunnel(l protocol.Link) bool {
	return !m.current.Interfaces.ByName[l.Interface].Ethernet
}

// tunnelLinks returns the links of point-to-point tunnels, whose ports have no MAC address.
// Where a tunnel has several neighbours, nothing in a packet tells which has sent it, so none gets a port.
func (m *Manager) tunnelLinks() (links []resolvedLink) {
	type side struct {
		iface string
		local netip.Addr // each protocol and family has its own
	}
	seen, crowded := map[side]bool{}, map[string]bool{}
	for _, l := range m.current.Links {
		if m.isTunnel(l) && l.Symmetric {
			at := side{l.Interface, l.Local}
			crowded[l.Interface] = crowded[l.Interface] || seen[at]
			seen[at] = true
			links = append(links, resolvedLink{Link: l})
		}
	}
	return slices.DeleteFunc(links, func(l resolvedLink) bool { return crowded[l.Interface] })
}

// lookUpMACs reads the kernel's neighbour table if it is asked to, or if an address is missing.
func (m *Manager) lookUpMACs(links []protocol.Link, askKernel bool) map[kernel.Peer][6]byte {
	var entries map[kernel.Peer]kernel.Neighbor
	if askKernel || slices.ContainsFunc(links, func(l protocol.Link) bool { return m.macs[m.peer(l.Interface, l.Remote)] == [6]byte{} }) {
		var err error
		entries, err = kernel.Neighbors()
		if err != nil {
			m.log.Warn("cannot read the neighbour table", "error", err)
		}
	}
	macs := map[kernel.Peer][6]byte{}
	for _, l := range links {
		peer := m.peer(l.Interface, l.Remote)
		if entry, found := entries[peer]; found {
			macs[peer] = entry.MAC
		} else if mac, found := m.macs[peer]; found {
			macs[peer] = mac
		}
	}
	return macs
}

func (m *Manager) resolve(peer kernel.Peer) {
	if err := peer.Resolve(); err != nil {
		m.log.Warn("cannot resolve a neighbour", "address", peer.Addr, "error", err)
	}
}

func (m *Manager) switchPorts(neighbors []Neighbor) (ports []flowtable.Port) {
	add := func(iface string, port flowtable.Port) {
		i := m.current.Interfaces.ByName[iface]
		port.Ifindex, port.MAC, port.MTU = i.Index, i.MAC, i.MTU
		port.Up = port.Up && i.Up
		ports = append(ports, port)
	}
	for at, name := range m.config.SwitchPorts {
		add(name, flowtable.Port{Number: uint32(at + 1), Name: name, Up: true})
	}
	for _, n := range neighbors {
		add(n.Interface, flowtable.Port{Number: n.Number, Name: n.name(), PeerMAC: n.MAC, Up: n.Up})
	}
	return ports
}

// confirmBusyNeighbors does for the fast path what the kernel does for its own
// packets: it checks an old MAC address once that is in use again.
func (m *Manager) confirmBusyNeighbors() {
	const packetsOfChecks = 8 // so many may come from the checks themselves
	if !m.in.Counters.Running() {
		return
	}
	entries, _ := kernel.Neighbors() // reconcile reports a failure
	for _, n := range m.table.listed() {
		_, tx := m.in.Counters.PortUsage(n.Number)
		busy := tx.Packets > m.sent[n.Number]+packetsOfChecks && n.MAC != MAC{}
		m.sent[n.Number] = tx.Packets
		for _, a := range n.Addresses {
			peer := m.peer(n.Interface, a)
			if entry, found := entries[peer]; busy && (!found || entry.Stale) {
				m.resolve(peer)
			}
		}
	}
}
