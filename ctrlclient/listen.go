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
	maxAccepted = 32 // sessions; further ones are closed
	// Connections that have yet to say hello. While there are this many, one that has taken handshakeGrace makes way for the next.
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
	accepted := make(chan struct{}, maxAccepted)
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
		slot, err := handshakes.Acquire(ctx, func() {
			s.refused.Add(1)
			s.config.Log.Warn("closed a silent OpenFlow connection to make room for another", "peer", socket.RemoteAddr())
			_ = socket.Close()
		})
		if err != nil {
			_ = socket.Close() // nothing was written
			return
		}
		sessions.Go(func() { s.serveOperator(ctx, socket, slot, accepted) })
	}
}

// serveOperator holds slot during the handshake, and then an element of accepted.
func (s *Switch) serveOperator(ctx context.Context, socket net.Conn, slot *connlimit.Slot, accepted chan struct{}) {
	endHandshake := sync.OnceFunc(slot.Release)
	defer endHandshake()
	admitted := false
	admit := func() error {
		endHandshake()
		select {
		case accepted <- struct{}{}:
			admitted = true
			return nil
		default:
			s.refused.Add(1)
			return errTooManySessions
		}
	}
	slot.Idle()
	err := s.serve(ctx, socket, flowtable.Operator, sessionHooks{admit: admit})
	if admitted {
		<-accepted
	}
	evicted := !admitted && errors.Is(err, net.ErrClosed)
	if !evicted && !errors.Is(err, io.EOF) && ctx.Err() == nil {
		s.config.Log.Warn("OpenFlow connection ended", "peer", socket.RemoteAddr(), "error", err)
	}
}
