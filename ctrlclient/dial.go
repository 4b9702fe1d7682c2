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
	firstRetry  = 200 * time.Millisecond
	lastRetry   = 3 * time.Second
	dialTimeout = 5 * time.Second
)

// A controller is a target that the switch keeps dialling. The switch's lock guards it.
type controller struct {
	target    Target
	endpoints []netip.AddrPort
	conn      *conn
	lastError string

	discovered *discovered   // nil if it is configured
	kick       chan struct{} // a beacon cuts the wait for the next attempt short
	kicked     time.Time
	lost       bool // since the last beacon
}

// Connect keeps a connection to a controller until ctx ends.
func (s *Switch) Connect(ctx context.Context, target Target) {
	c := &controller{target: target, kick: make(chan struct{}, 1)}
	s.lockAndCommit(func() {
		// A beacon may have been quicker.
		if at := slices.IndexFunc(s.controllers, func(c *controller) bool { return c.target == target && c.discovered != nil }); at >= 0 {
			s.forget(s.controllers[at])
		}
		s.controllers = append(s.controllers, c)
	})
	s.keep(ctx, c)
}

func (s *Switch) keep(ctx context.Context, c *controller) {
	for failures := 0; ctx.Err() == nil; s.lapse(c) {
		began, patience := time.Now(), dialTimeout
		if c.discovered != nil {
			patience = min(firstDialTimeout<<failures, dialTimeout)
		}
		err := s.session(ctx, c, patience)
		if ctx.Err() != nil {
			return
		}
		if s.lose(c, err) && time.Since(began) > lastRetry {
			failures = 0
		}
		retry := min(firstRetry<<failures, lastRetry)
		failures = min(failures+1, 5) // by when both times are at their longest
		select {
		case <-ctx.Done():
			return
		case <-c.kick:
		case <-time.After(retry - rand.N(retry/2)): // a whole mesh must not knock at once
		}
	}
}

func (s *Switch) session(ctx context.Context, c *controller, patience time.Duration) error {
	socket, err := s.dial(ctx, c, patience)
	if err != nil {
		return err
	}
	if c.target.TLS && c.discovered != nil {
		socket = tls.Client(socket, s.config.DiscoveredTLS)
	} else if c.target.TLS {
		socket = tls.Client(socket, s.config.TLS)
	}
	established := func(conn *conn) {
		if c.conn, c.lastError = conn, ""; c.discovered != nil {
			c.discovered.worked = true
		}
		s.config.Log.Info("controller connected", "controller", c.target)
	}
	return s.serve(ctx, socket, flowtable.Controller, sessionHooks{established: established})
}

// dial guards the controller's addresses first, so that no flow can be in the way.
func (s *Switch) dial(ctx context.Context, c *controller, patience time.Duration) (socket net.Conn, err error) {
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
	const byEchoes = -1 // TCP's own probes would only take airtime
	return (&net.Dialer{Timeout: patience, KeepAlive: byEchoes, Control: precedence.Mark}).DialContext(ctx, "tcp", c.target.address())
}

// lose notes the end of an attempt, and reports whether it had connected.
func (s *Switch) lose(c *controller, why error) (hadConnected bool) {
	s.Change(func(*flowtable.Pipeline) {
		hadConnected = c.conn != nil
		if hadConnected {
			s.config.Log.Warn("controller lost", "controller", c.target, "error", why)
		} else if c.lastError == "" {
			s.config.Log.Warn("cannot reach the controller; trying on", "controller", c.target, "error", why)
		}
		c.conn, c.lastError, c.lost = nil, why.Error(), c.lost || hadConnected
		if hadConnected && s.applyFailMode() {
			s.config.Log.Info("no controller is left: its flows go, and OLSR carries on")
		}
	})
	return hadConnected
}
