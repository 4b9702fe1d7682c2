// Package core is the controller's event loop. It builds the packages that do the work, passes events
// between them, and runs all of them on one goroutine. It decides nothing itself.
//
//	routers <-> session -> topology -> routing, engineering, multicast -> install -> session
//	               |          ^
//	               +-> linkstate, and replica for the routers of other controllers
package core

import (
	"cmp"
	"context"
	"log/slog"
	"net"
	"time"

	"meshflow/controller/internal/engineering"
	"meshflow/controller/internal/history"
	"meshflow/controller/internal/install"
	"meshflow/controller/internal/linkstate"
	"meshflow/controller/internal/mastership"
	"meshflow/controller/internal/monitor"
	"meshflow/controller/internal/multicast"
	"meshflow/controller/internal/ratelog"
	"meshflow/controller/internal/record"
	"meshflow/controller/internal/replica"
	"meshflow/controller/internal/roster"
	"meshflow/controller/internal/session"
	"meshflow/controller/internal/settings"
	"meshflow/controller/internal/slicing"
	"meshflow/controller/internal/snapshot"
	"meshflow/controller/internal/topology"
	of "meshflow/openflow"
)

// The inbox holds what all routers send while the largest mesh is planned, so that none waits for its echo reply.
const inboxSize = 8 * session.MaxConnections

// Config holds what a controller is started with.
type Config struct {
	Log *slog.Logger
	ID  string
	// Clustered makes it the master only of the routers that Sync gives it.
	Clustered bool
	// ControlPorts are the TCP ports of controllers and their store.
	ControlPorts []uint16
	Roster       *roster.Roster // nil for one that is not saved
	Keyring      Keyring        // it is needed only with TLS
}

// Core is a controller. Its methods are safe for concurrent use; Run's goroutine owns the state.
type Core struct {
	config   Config
	inbox    chan func()
	renewals chan settings.Renewal

	log        *ratelog.Logger
	events     *history.Events
	settings   *settings.Set
	policy     *of.MeshPolicy // as the routers are told
	mesh       *topology.Mesh
	sessions   *session.Manager
	exporters  *linkstate.Exporters
	traffic    *engineering.Planner
	multicast  *multicast.Planner
	installer  *install.Installer
	monitor    *monitor.Monitor
	slices     *slicing.Hosts
	mastership *mastership.Manager
	snapshots  snapshot.Builder

	// Multicast has a throttle of its own, because a new receiver is waiting.
	trafficThrottle, multicastThrottle throttle
}

// New returns a controller that knows nothing yet.
func New(config Config) *Core {
	c := &Core{inbox: make(chan func(), inboxSize), log: ratelog.New(config.Log), events: history.NewEvents(), settings: settings.NewSet()}
	config.Roster = cmp.Or(config.Roster, roster.New())
	c.config, c.renewals, c.policy = config, make(chan settings.Renewal, 1), new(of.MeshPolicy)
	c.mesh = topology.New(topology.Config{Now: time.Now, Emit: c.events.Emit, Refuse: c.log.Refuse, NoteGateway: config.Roster.NoteGateway})
	c.sessions = session.NewManager(c.mesh, c.log, observer{c}, config.Clustered)
	c.exporters = linkstate.New(c.mesh, c.sessions.All())
	c.traffic = engineering.New(c.mesh, c.settings, c.events.Emit)
	c.multicast = multicast.NewPlanner(c.mesh, c.settings)
	c.installer = install.New(c.mesh, c.sessions, c.events.Emit)
	c.monitor = monitor.New(c.mesh, c.sessions, c.events.Emit)
	c.slices = slicing.New(c.mesh, c.settings, config.ControlPorts)
	replicas := replica.NewSet(replica.Config{
		ID: config.ID, Mesh: c.mesh, Log: c.log, Updated: c.monitor.ReadRecord,
		Publishers: []func(*topology.Router, *record.Router){c.traffic.Publish, c.multicast.Publish, c.monitor.Publish, c.slices.Publish},
	})
	c.mastership = mastership.New(mastership.Config{
		ID: config.ID, Clustered: config.Clustered, Log: config.Log, Emit: c.events.Emit,
		Mesh: c.mesh, Settings: c.settings, Sessions: c.sessions, Replicas: replicas,
	})
	c.snapshots = snapshot.Builder{Topology: c.mesh, IsExporter: c.exporters.IsExporter, Airtime: c.traffic.Airtime}
	if config.Clustered {
		c.snapshots.Master = config.ID
	}
	c.trafficThrottle.minGap = 20 * time.Millisecond
	return c
}

// Run works until ctx ends.
func (c *Core) Run(ctx context.Context) {
	defer c.slices.Close()
	seconds := time.Tick(time.Second)
	wake := time.NewTimer(time.Hour)
	for {
		select {
		case <-ctx.Done():
			return
		case f := <-c.inbox:
			c.mastership.ExpireLease(time.Now())
			f()
		case <-seconds:
			c.runTimers(time.Now())
		case <-wake.C:
		}
		for range len(c.inbox) { // what has come together is planned together
			(<-c.inbox)()
		}
		wake.Reset(min(c.reconcile(), time.Until(c.monitor.Poll(time.Now()))))
	}
}

func (c *Core) runTimers(now time.Time) {
	c.mastership.ExpireLease(now)
	if len(c.inbox) == 0 { // or the awaited answers may be in it
		c.sessions.CloseOverdue(now)
		c.exporters.CloseOverdue(now)
		c.installer.CloseOverdue(now)
	}
	c.exporters.Select(now)
	c.exporters.Expire(now)
	c.mesh.Changed.Traffic = true // hold-downs and idle timeouts end
}

// reconcile plans what has changed and installs it. It returns how long it may be left uncalled.
func (c *Core) reconcile() time.Duration {
	changed := &c.mesh.Changed
	changed.Traffic = changed.Traffic || c.mesh.Updating()
	changed.Multicast = changed.Multicast || changed.Traffic && c.multicast.HasGroups()
	if !c.exporters.Complete() {
		return time.Hour
	}
	ended := c.installer.Routes()
	if ended {
		c.monitor.Place()
	}
	multicastWait := c.multicastThrottle.run(&changed.Multicast, func(now time.Time) {
		c.installer.Multicast(c.multicast.Plan(now))
		c.mastership.Notify()
	})
	trafficWait := c.trafficThrottle.run(&changed.Traffic, func(now time.Time) {
		c.installer.Traffic(c.traffic.Plan(c.installer.HasClasses, now), now)
		c.mastership.Notify()
	})
	return min(multicastWait, trafficWait)
}

// A throttle gives a planner at most a fifth of the loop's time, so that most stays with routing.
type throttle struct {
	minGap    time.Duration
	notBefore time.Time
}

// run calls plan and resets needed, if that is set and the gap has passed. It returns how long to wait before the next try.
func (t *throttle) run(needed *bool, plan func(now time.Time)) time.Duration {
	now := time.Now()
	if *needed && now.Before(t.notBefore) {
		return t.notBefore.Sub(now)
	}
	if *needed {
		plan(now)
		*needed = false
		t.notBefore = time.Now().Add(max(t.minGap, 4*time.Since(now)))
	}
	return time.Hour
}

// Serve accepts routers' connections until ctx ends, and closes l.
func (c *Core) Serve(ctx context.Context, l net.Listener) {
	c.sessions.Serve(ctx, l, func(f func()) { c.post(ctx, f) })
}

// post queues f for Run's goroutine.
func (c *Core) post(ctx context.Context, f func()) {
	select {
	case c.inbox <- f:
	case <-ctx.Done():
	}
}

// call runs f on Run's goroutine, and returns its result.
func call[T any](ctx context.Context, c *Core, f func() (T, error)) (T, error) {
	var result T
	done := make(chan error, 1)
	c.post(ctx, func() {
		var err error
		result, err = f()
		done <- err
	})
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return *new(T), ctx.Err()
	}
}

// get is call for a function that cannot fail.
func get[T any](ctx context.Context, c *Core, f func() T) (T, error) {
	return call(ctx, c, func() (T, error) { return f(), nil })
}

// do is call for a function without a result.
func (c *Core) do(ctx context.Context, f func()) error {
	_, err := get(ctx, c, func() struct{} {
		f()
		return struct{}{}
	})
	return err
}
