package ctrlclient

import (
	"context"
	"crypto/tls"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"time"

	"meshflow/flowtable"
	"meshflow/internal/precedence"
)

const (
	minBackoff  = 200 * time.Millisecond
	maxBackoff  = 3 * time.Second
	dialTimeout = 5 * time.Second
)

// A controller is a target that the switch keeps connected. The switch's lock guards it.
type controller struct {
	target    Target
	endpoints []netip.AddrPort
	conn      *conn
	lastError string

	discovered   *discovered   // nil if it is configured
	retryNow     chan struct{} // a beacon ends the backoff
	lastRetryNow time.Time
	lost         bool // it has disconnected since the last beacon
}

// Connect keeps a connection to a controller until ctx ends.
func (s *Switch) Connect(ctx context.Context, target Target) {
	c := &controller{target: target, retryNow: make(chan struct{}, 1)}
	s.lockAndCommit(func() {
		// The same controller may already have been discovered.
		if at := slices.IndexFunc(s.controllers, func(c *controller) bool { return c.target == target && c.discovered != nil }); at >= 0 {
			s.removeDiscovered(s.controllers[at])
		}
		s.controllers = append(s.controllers, c)
	})
	s.keepConnected(ctx, c)
}

// keepConnected dials c with exponential backoff until ctx ends.
func (s *Switch) keepConnected(ctx context.Context, c *controller) {
	for failures := 0; ctx.Err() == nil; s.expireDiscovered(c) {
		timeout := dialTimeout
		if c.discovered != nil {
			timeout = min(firstDialTimeout<<failures, dialTimeout)
		}
		began := time.Now()
		err := s.session(ctx, c, timeout)
		if ctx.Err() != nil {
			return
		}
		hadConnected := s.disconnected(c, err)
		if hadConnected && time.Since(began) > maxBackoff {
			failures = 0
		}
		backoff := min(minBackoff<<failures, maxBackoff)
		failures = min(failures+1, 5) // by then the timeout and the backoff are at their maximum
		select {
		case <-ctx.Done():
			return
		case <-c.retryNow:
		case <-time.After(backoff - rand.N(backoff/2)): // jitter keeps the routers of a mesh from dialling all at once
		}
	}
}

func (s *Switch) session(ctx context.Context, c *controller, timeout time.Duration) error {
	socket, err := s.dial(ctx, c, timeout)
	if err != nil {
		return err
	}
	if c.target.TLS && c.discovered != nil {
		socket = tls.Client(socket, s.config.DiscoveredTLS)
	} else if c.target.TLS {
		socket = tls.Client(socket, s.config.TLS)
	}
	established := func(conn *conn) {
		c.conn, c.lastError = conn, ""
		if c.discovered != nil {
			c.discovered.everConnected = true
		}
		s.config.Log.Info("controller connected", "controller", c.target)
	}
	return s.serve(ctx, socket, flowtable.Controller, sessionHooks{established: established})
}

// dial first adds the controller's addresses to the bypass, so that no flow can block the connection.
func (s *Switch) dial(ctx context.Context, c *controller, timeout time.Duration) (socket net.Conn, err error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", c.target.Host)
	if err != nil {
		return nil, err
	}
	var endpoints []netip.AddrPort
	for _, a := range addrs {
		endpoints = append(endpoints, netip.AddrPortFrom(a.Unmap(), c.target.Port))
	}
	s.Change(func(*flowtable.Pipeline) {
		c.endpoints = endpoints
		s.updateBypass()
	})
	// No TCP keepalives: echo requests already test the connection.
	dialer := net.Dialer{Timeout: timeout, KeepAlive: -1, Control: precedence.Mark}
	return dialer.DialContext(ctx, "tcp", c.target.address())
}

// disconnected records the end of an attempt, applies the fail mode, and reports whether it had connected.
func (s *Switch) disconnected(c *controller, why error) (hadConnected bool) {
	s.Change(func(*flowtable.Pipeline) {
		hadConnected = c.conn != nil
		if hadConnected {
			s.config.Log.Warn("controller lost", "controller", c.target, "error", why)
		} else if c.lastError == "" {
			s.config.Log.Warn("cannot reach the controller; trying on", "controller", c.target, "error", why)
		}
		c.conn, c.lastError = nil, why.Error()
		c.lost = c.lost || hadConnected
		if hadConnected && s.applyFailMode() {
			s.config.Log.Info("no controller is left: its flows go, and OLSR carries on")
		}
	})
	return hadConnected
}
