package ctrlclient

import (
	"context"
	"crypto/tls"
	"math/rand/v2"
	"net"
	"net/netip"
	"time"

	"meshflow/flowtable"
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
}

// Connect keeps a connection to a controller until ctx ends.
func (s *Switch) Connect(ctx context.Context, target Target) {
	c := &controller{target: target}
	s.locked(func(*flowtable.Pipeline) { s.controllers = append(s.controllers, c) })
	for retry := firstRetry; ; retry = min(2*retry, lastRetry) {
		began := time.Now()
		err := s.session(ctx, c)
		if ctx.Err() != nil {
			return
		}
		if s.lose(c, err) && time.Since(began) > lastRetry {
			retry = firstRetry
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(retry - rand.N(retry/2)): // a whole mesh must not knock at once
		}
	}
}

func (s *Switch) session(ctx context.Context, c *controller) error {
	socket, err := s.dial(ctx, c)
	if err != nil {
		return err
	}
	if c.target.TLS {
		socket = tls.Client(socket, s.config.TLS)
	}
	return s.serve(ctx, socket, flowtable.Controller, func(conn *conn) {
		c.conn, c.lastError = conn, ""
		s.config.Log.Info("controller connected", "controller", c.target)
	})
}

// dial guards the controller's addresses first, so that no flow can be in the way.
func (s *Switch) dial(ctx context.Context, c *controller) (socket net.Conn, err error) {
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
	s.change(func(*flowtable.Pipeline) {
		c.endpoints = endpoints
		s.updateGuard()
	})
	return new(net.Dialer).DialContext(ctx, "tcp", c.target.address())
}

// lose notes the end of an attempt, and reports whether it had connected.
func (s *Switch) lose(c *controller, why error) (hadConnected bool) {
	s.change(func(*flowtable.Pipeline) {
		hadConnected = c.conn != nil
		if hadConnected {
			s.config.Log.Warn("controller lost", "controller", c.target, "error", why)
		} else if c.lastError == "" {
			s.config.Log.Warn("cannot reach the controller; trying on", "controller", c.target, "error", why)
		}
		c.conn, c.lastError = nil, why.Error()
		if hadConnected && s.applyFailMode() {
			s.config.Log.Info("no controller is left: its flows go, and OLSR carries on")
		}
	})
	return hadConnected
}
