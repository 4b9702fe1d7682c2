// Package ctrlclient is the switch's end of the OpenFlow channel: connections
// in both directions, TLS, roles, liveness, and the dispatch of requests to a
// flowtable.Pipeline.
//
// Each connection has its own goroutines and queue. They share the pipeline
// under one lock that is never held while a peer is waited for.
package ctrlclient

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"meshflow/flowtable"
	of "meshflow/openflow"
)

// Config holds a switch's settings.
type Config struct {
	DatapathID uint64
	Desc       of.Desc
	MaxFlows   int
	// FailSecure keeps the controllers' flows when the last of them is lost.
	FailSecure bool
	// Timeout is how soon a silent controller counts as lost.
	Timeout time.Duration
	TLS     *tls.Config // for ssl: and pssl: targets
	// DiscoveredTLS is for the targets of Discover.
	DiscoveredTLS *tls.Config
	Log           *slog.Logger
	Mesh          Mesh        // nil if the switch takes no mesh messages
	Provisioner   Provisioner // nil if it keeps nothing for its controllers
	// OnFailure is called once, under the switch's lock, if the datapath refuses a change.
	OnFailure func(error)
}

// Datapath forwards for a switch.
type Datapath interface {
	flowtable.Datapath
	// Transmit sends what the interpreter made of a packet to a port or to the kernel.
	Transmit(from flowtable.Packet, out flowtable.Output) error
}

// Switch is an OpenFlow switch. It is safe for concurrent use.
type Switch struct {
	config      Config
	datapath    Datapath
	expiry      chan struct{} // wakes Run when the next timeout may be sooner
	discoveries chan struct{} // wakes ConnectDiscovered

	malformed, refused, droppedPacketIns atomic.Uint64

	mu               sync.Mutex // guards the fields below, and the roles and settings of connections
	pipeline         *flowtable.Pipeline
	dirty            bool // the pipeline has changes to commit
	portsDirty       bool
	failed           bool
	announced        map[uint32]of.Port // as in the last port-status messages
	conns            []*conn
	controllers      []*controller
	local            []netip.Addr
	generation       uint64
	hasGeneration    bool
	failoverTimeout  time.Duration
	failoverDeadline time.Time // zero unless a standby may still take over from a lost master
	nextExpiry       time.Time
	nextPacketIn     time.Time
	controlled       bool // as the mesh was last told
	pathRequests     map[uint32]pathRequest
	lastRequestID    uint32
}

// New returns a switch with empty tables and no ports.
func New(config Config, datapath Datapath) *Switch {
	return &Switch{
		config: config, datapath: datapath, expiry: make(chan struct{}, 1), discoveries: make(chan struct{}, 1),
		pipeline:        flowtable.New(datapath, config.MaxFlows, config.DatapathID, time.Now()),
		failoverTimeout: defaultFailoverTimeout, pathRequests: map[uint32]pathRequest{},
	}
}

// Run expires flows until ctx ends.
func (s *Switch) Run(ctx context.Context) {
	// Flows that expire this close together share a commit.
	const granularity = 50 * time.Millisecond
	for {
		var due, failoverDue <-chan time.Time
		s.Change(func(p *flowtable.Pipeline) {
			s.expireFailover(time.Now())
			if !s.failoverDeadline.IsZero() {
				failoverDue = time.After(time.Until(s.failoverDeadline))
			}
			p.Expire(time.Now())
			s.nextExpiry, _ = p.NextExpiry()
			if !s.nextExpiry.IsZero() {
				due = time.After(max(time.Until(s.nextExpiry), granularity))
			}
		})
		select {
		case <-ctx.Done():
			return
		case <-due:
		case <-failoverDue:
		case <-s.expiry:
		}
	}
}

// Inspect lets f read the pipeline, with every change so far committed.
func (s *Switch) Inspect(f func(*flowtable.Pipeline)) { s.lockAndCommit(func() { f(s.pipeline) }) }

// lockAndCommit takes the lock, commits pending changes, and runs f before it unlocks.
// Code that changes the state of connections uses it, so that earlier requests take effect first.
func (s *Switch) lockAndCommit(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.commit()
	f()
}

// Change makes what f does live at once, and apart from all other changes.
func (s *Switch) Change(f func(*flowtable.Pipeline)) {
	s.lockAndCommit(func() {
		f(s.pipeline)
		s.dirty = true
		s.commit()
	})
}

// SetPorts replaces the ports, and tells the controllers what changed.
func (s *Switch) SetPorts(ports []flowtable.Port) {
	s.Change(func(p *flowtable.Pipeline) {
		p.SetPorts(ports, time.Now())
		s.portsDirty = true
	})
}

// SetLocal says which addresses are the router's own, and so bypass the tables.
func (s *Switch) SetLocal(addrs []netip.Addr) {
	s.Change(func(*flowtable.Pipeline) {
		s.local = addrs
		s.updateBypass()
	})
}

func (s *Switch) updateBypass() {
	bypass := flowtable.Bypass{Local: s.local}
	for _, c := range s.controllers {
		bypass.Controllers = append(bypass.Controllers, c.endpoints...)
	}
	s.pipeline.SetBypass(bypass)
}

// commit needs the lock.
func (s *Switch) commit() {
	if !s.dirty {
		return
	}
	s.dirty = false
	removed, err := s.pipeline.Commit(time.Now())
	if err != nil && !s.failed {
		s.failed = true
		s.config.OnFailure(err)
	}
	for _, m := range removed {
		s.broadcast(m, func(a *of.AsyncConfig) [2]uint32 { return a.FlowRemovedMask }, m.Reason)
	}
	if s.portsDirty {
		s.portsDirty = false
		s.announcePorts()
	}
	if next, ok := s.pipeline.NextExpiry(); ok && (s.nextExpiry.IsZero() || next.Before(s.nextExpiry)) {
		s.nextExpiry = next
		wakeUp(s.expiry)
	}
}

// wakeUp signals a goroutine through a channel of capacity 1, without blocking.
func wakeUp(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (s *Switch) announcePorts() {
	send := func(reason uint8, port of.Port) {
		s.broadcast(&of.PortStatus{Reason: reason, Desc: port}, func(a *of.AsyncConfig) [2]uint32 { return a.PortStatusMask }, reason)
	}
	gone := s.announced
	s.announced = map[uint32]of.Port{}
	for _, port := range s.pipeline.Ports() {
		now := port.Describe()
		if before, known := gone[now.PortNo]; !known {
			send(of.PortAdded, now)
		} else if before != now {
			send(of.PortModified, now)
		}
		s.announced[now.PortNo] = now
		delete(gone, now.PortNo)
	}
	for _, number := range slices.Sorted(maps.Keys(gone)) {
		send(of.PortDeleted, gone[number])
	}
}

// broadcast queues an asynchronous message for every connection whose mask selects it. It needs the lock.
func (s *Switch) broadcast(m of.Message, mask func(*of.AsyncConfig) [2]uint32, reason uint8) {
	for _, c := range s.conns {
		wanted := mask(&c.async)[0]
		if c.role == of.RoleSlave {
			wanted = mask(&c.async)[1]
		}
		if wanted&(1<<reason) != 0 {
			c.sendAsync(m)
		}
	}
}

// Status describes the channel.
type Status struct {
	Controllers []ControllerStatus `json:"controllers"`
	Connections int                `json:"connections"`
	Malformed   uint64             `json:"malformed"`
	Refused     uint64             `json:"refused"`
	// DroppedPacketIns went over the rate limit or the controller meter, or to a peer that did not keep up.
	DroppedPacketIns uint64 `json:"dropped_packet_ins"`
}

// ControllerStatus describes one controller, configured or discovered.
type ControllerStatus struct {
	Target    string `json:"target"`
	Connected bool   `json:"connected"`
	Role      string `json:"role,omitempty"`
	// StandbyRank is its place in line to become master, from 1.
	StandbyRank uint8  `json:"standby_rank,omitempty"`
	LastError   string `json:"last_error,omitempty"`
	// DiscoveredID is the id in its beacons. A configured controller has none.
	DiscoveredID string `json:"discovered_id,omitempty"`
}

var roleNames = map[of.Role]string{of.RoleEqual: "equal", of.RoleMaster: "master", of.RoleSlave: "slave"}

// Status returns the state of the channel.
func (s *Switch) Status() Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	status := Status{
		Controllers: []ControllerStatus{}, Connections: len(s.conns),
		Malformed: s.malformed.Load(), Refused: s.refused.Load(), DroppedPacketIns: s.droppedPacketIns.Load(),
	}
	for _, c := range s.controllers {
		one := ControllerStatus{Target: c.target.String(), LastError: c.lastError}
		if c.discovered != nil {
			one.DiscoveredID = fmt.Sprintf("%016x", c.discovered.ID)
		}
		if c.conn != nil {
			one.Connected, one.Role = true, roleNames[c.conn.role]
			if c.conn.isStandby() {
				one.StandbyRank = c.conn.rank
			}
		}
		status.Controllers = append(status.Controllers, one)
	}
	return status
}
