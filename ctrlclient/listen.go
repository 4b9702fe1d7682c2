package ctrlclient

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"meshflow/flowtable"
	"meshflow/internal/connlimit"
)

// Limits of one listener.
const (
	// At maxAccepted sessions, a new one evicts one that has stalled for sessionGrace: it has sent nothing
	// but its hello, or does not read. If none stalls within twice that time, the new connection is closed.
	maxAccepted  = 32
	sessionGrace = 250 * time.Millisecond

	// At maxHandshakes connections that have not sent their hello, a new one evicts one that is older than handshakeGrace.
	maxHandshakes  = 32
	handshakeGrace = 100 * time.Millisecond
)

var errTooManySessions = fmt.Errorf("the listener has its limit of %d connections", maxAccepted)

// Listen opens a passive target for Serve.
func (s *Switch) Listen(target Target) (net.Listener, error) {
	l, err := net.Listen("tcp", target.address())
	if err != nil || !target.TLS {
		return l, err
	}
	return tls.NewListener(l, s.config.TLS), nil
}

// Serve takes connections until ctx ends, and closes l. What they add belongs
// to the operator, and so outlives the controllers.
func (s *Switch) Serve(ctx context.Context, l net.Listener) {
	var sessions sync.WaitGroup
	defer sessions.Wait()
	defer context.AfterFunc(ctx, func() { _ = l.Close() })()
	handshakes := connlimit.New(maxHandshakes, handshakeGrace)
	accepted := connlimit.New(maxAccepted, sessionGrace)
	for {
		socket, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // out of file descriptors, most likely
			s.config.Log.Warn("cannot accept an OpenFlow connection", "error", err)
			time.Sleep(100 * time.Millisecond)
			continue
		}
		slot, err := handshakes.Acquire(ctx, s.evictor(socket))
		if err != nil {
			_ = socket.Close() // nothing was written
			return
		}
		sessions.Go(func() { s.serveOperator(ctx, socket, slot, accepted) })
	}
}

func (s *Switch) evictor(socket net.Conn) func() {
	return func() {
		s.refused.Add(1)
		s.config.Log.Warn("closed an idle OpenFlow connection to make room for another", "peer", socket.RemoteAddr())
		closeNow(socket)
	}
}

// serveOperator holds the handshake slot until the hello has come, and a slot of accepted from then on.
func (s *Switch) serveOperator(ctx context.Context, socket net.Conn, handshake *connlimit.Slot, accepted *connlimit.Limiter) {
	endHandshake := sync.OnceFunc(handshake.Release)
	defer endHandshake()
	var session *connlimit.Slot
	admit := func(c *conn) (err error) {
		handshake.Busy()
		defer endHandshake()
		waiting, cancel := context.WithTimeout(ctx, 2*sessionGrace)
		defer cancel()
		session, err = accepted.Acquire(waiting, s.evictor(socket))
		if err != nil {
			s.refused.Add(1)
			return errTooManySessions
		}
		c.slot = session
		session.Idle()
		return nil
	}
	handshake.Idle()
	err := s.serve(ctx, socket, flowtable.Operator, sessionHooks{admit: admit})
	if session != nil {
		session.Release()
	}
	evicted := errors.Is(err, net.ErrClosed)
	if !evicted && !errors.Is(err, io.EOF) && ctx.Err() == nil {
		s.config.Log.Warn("OpenFlow connection ended", "peer", socket.RemoteAddr(), "error", err)
	}
}

// noteRequest marks an accepted session as busy at its first message after the hello.
func (c *conn) noteRequest() {
	if c.slot != nil && !c.sentRequest.Load() {
		c.slot.Busy()
		c.sentRequest.Store(true)
	}
}

// output returns the writer for the socket. While a write to it is blocked, a listener's session counts as idle.
func (c *conn) output() io.Writer {
	if !c.sentRequest.Load() {
		return c.socket
	}
	return c.slot.Writer(c.socket)
}
