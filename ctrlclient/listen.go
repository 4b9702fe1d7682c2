package ctrlclient

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"meshflow/flowtable"
)

// maxAccepted bounds the connections of one listener.
const maxAccepted = 32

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
	seats := make(chan struct{}, maxAccepted)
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
		select {
		case seats <- struct{}{}:
			sessions.Go(func() {
				defer func() { <-seats }()
				if err := s.serve(ctx, socket, flowtable.Operator, func(*conn) {}); !errors.Is(err, io.EOF) && ctx.Err() == nil {
					s.config.Log.Warn("OpenFlow connection ended", "peer", socket.RemoteAddr(), "error", err)
				}
			})
		default:
			s.refused.Add(1)
			s.config.Log.Warn("refused an OpenFlow connection", "peer", socket.RemoteAddr(), "limit", maxAccepted)
			_ = socket.Close() // nothing was written
		}
	}
}
