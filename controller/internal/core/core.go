package core

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"meshflow/controller/internal/channel"
	"meshflow/controller/internal/routing"
	of "meshflow/openflow"
)

const (
	maxConnections = 2 * routing.MaxNodes
	// The inbox holds what all routers say while the largest mesh is planned, so that none waits for its echo.
	inboxSize = 8 * maxConnections
)

// Config holds a controller's settings.
type Config struct {
	Log *slog.Logger
	ID  string
	// Clustered has it master only the routers that Exchange gives it.
	Clustered bool
	// ControlPorts are the TCP ports of controllers and their store.
	ControlPorts []uint16
}

// Core is a controller. Its methods are safe for concurrent use; Run's goroutine owns the state.
type Core struct {
	log          *slog.Logger
	id           string
	controlPorts []uint16
	started      time.Time
	inbox        chan func()
	counters     channel.Counters
	refused      atomic.Uint64
	connections  atomic.Int32
	lastUpheaval atomic.Int64 // when a router last came or went, since started

	metric       Metric
	graphs       [2]*graph // IPv4 and IPv6
	sessions     map[*channel.Conn]*session
	exporters    []*session
	lostExports  []*lostExport
	update       update
	watches      map[string]*watch
	lastCookie   uint64
	policies     Policies
	reservations map[string]*reservation
	gatewayRules map[string]GatewayRule
	engineering  engineering
	casting      casting
	cluster      *cluster // nil for a controller that is alone
	duties       map[string]string
	assignments  map[netip.Addr]string
	slices       map[string]Slice
	hosts        sync.WaitGroup // of slices
	subscribers  map[chan Event]bool
	warned       map[string]time.Time
}

// New returns a controller that knows nothing yet.
func New(config Config) *Core {
	c := &Core{
		log: config.Log, id: config.ID, controlPorts: config.ControlPorts, started: time.Now(), inbox: make(chan func(), inboxSize), metric: MetricETX,
		graphs: [2]*graph{newGraph(), newGraph()}, sessions: map[*channel.Conn]*session{},
		update:   update{waiting: map[*session]bool{}},
		policies: allPolicies, reservations: map[string]*reservation{}, gatewayRules: map[string]GatewayRule{},
		watches: map[string]*watch{}, subscribers: map[chan Event]bool{}, warned: map[string]time.Time{},
		duties: map[string]string{}, assignments: map[netip.Addr]string{}, slices: map[string]Slice{},
		casting: casting{rules: map[string]MulticastRule{}},
	}
	if config.Clustered {
		c.cluster = newCluster()
	}
	return c
}

// Run works until ctx ends.
func (c *Core) Run(ctx context.Context) {
	review, polls := time.NewTicker(time.Second), time.NewTimer(time.Hour)
	defer review.Stop()
	for {
		select {
		case <-ctx.Done():
			for _, s := range c.sessions {
				s.stopTenants()
			}
			c.hosts.Wait()
			return
		case f := <-c.inbox:
			c.checkLease(time.Now())
			f()
		case <-review.C:
			c.checkLease(time.Now())
			c.dropLaggards()
			c.appointExporters()
			c.retireLostExports(time.Now())
			c.engineering.stale = true // holds and pauses end
		case <-polls.C:
		}
		for range len(c.inbox) { // what has come together is planned together
			(<-c.inbox)()
		}
		c.engineering.stale = c.engineering.stale || !c.update.began.IsZero()
		c.casting.stale = c.casting.stale || c.engineering.stale && len(c.casting.plan.Groups) > 0
		c.advance()
		polls.Reset(min(time.Until(c.planMulticast(time.Now())), time.Until(c.engineer(time.Now())), time.Until(c.poll(time.Now()))))
	}
}

func (c *Core) post(ctx context.Context, f func()) {
	select {
	case c.inbox <- f:
	case <-ctx.Done():
	}
}

// ask runs f on Run's goroutine.
func ask[T any](ctx context.Context, c *Core, f func() (T, error)) (T, error) {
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

func (c *Core) do(ctx context.Context, f func() error) error {
	_, err := ask(ctx, c, func() (struct{}, error) { return struct{}{}, f() })
	return err
}

// Ping returns once Run has worked off all that came before.
func (c *Core) Ping(ctx context.Context) error { return c.do(ctx, func() error { return nil }) }

// Serve takes routers' connections until ctx ends, and closes l.
func (c *Core) Serve(ctx context.Context, l net.Listener) {
	var served sync.WaitGroup
	defer served.Wait()
	defer context.AfterFunc(ctx, func() { _ = l.Close() })()
	for {
		socket, err := l.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil: // out of file descriptors, most likely
			c.post(ctx, func() { c.warn("cannot accept a connection", "error", err) })
			time.Sleep(100 * time.Millisecond)
		case c.connections.Load() >= maxConnections:
			c.post(ctx, func() { c.refuse("a connection is over the limit", "limit", maxConnections) })
			_ = socket.Close() // nothing was written
		default:
			c.connections.Add(1)
			served.Go(func() { c.serve(ctx, socket) })
		}
	}
}

func (c *Core) serve(ctx context.Context, socket net.Conn) {
	defer c.connections.Add(-1)
	var established *channel.Conn
	reason := channel.Serve(ctx, socket, &c.counters, func(conn *channel.Conn, xid uint32, m of.Message) {
		established = conn
		c.post(ctx, func() { c.receive(conn, xid, m) })
	})
	c.post(ctx, func() {
		if s := c.sessions[established]; s != nil && s.attached {
			c.log.Info("router lost", "router", s.router.Addresses[0], "reason", reason)
		} else if s == nil || s.heard == nil {
			c.refuse("a connection ended before it was of use", "peer", socket.RemoteAddr(), "reason", reason)
		}
		c.forget(established)
	})
}

// warn logs a message at most once a second, so that no peer can fill the log.
func (c *Core) warn(message string, args ...any) {
	if time.Since(c.warned[message]) >= time.Second {
		c.warned[message] = time.Now()
		c.log.Warn(message, args...)
	}
}

func (c *Core) refuse(message string, args ...any) {
	c.refused.Add(1)
	c.warn(message, args...)
}
