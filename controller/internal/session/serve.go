package session

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"meshflow/controller/internal/channel"
	"meshflow/controller/internal/routing"
	of "meshflow/openflow"
)

// MaxConnections lets each router of the largest mesh connect again before its old connection has timed out.
const MaxConnections = 2 * routing.MaxNodes

// Serve accepts routers' connections until ctx ends, and closes l. It may be called from any
// goroutine: post must run a function on the one that uses the manager.
func (m *Manager) Serve(ctx context.Context, l net.Listener, post func(func())) {
	var served sync.WaitGroup
	defer served.Wait()
	defer context.AfterFunc(ctx, func() { _ = l.Close() })()
	for {
		socket, err := l.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil: // out of file descriptors, most likely
			post(func() { m.log.WarnLimited("cannot accept a connection", "error", err) })
			time.Sleep(100 * time.Millisecond)
		case m.connections.Load() >= MaxConnections:
			post(func() { m.log.Refuse("a connection is over the limit", "limit", MaxConnections) })
			_ = socket.Close() // nothing was written
		default:
			m.connections.Add(1)
			served.Go(func() { m.serveConn(ctx, socket, post) })
		}
	}
}

func (m *Manager) serveConn(ctx context.Context, socket net.Conn, post func(func())) {
	defer m.connections.Add(-1)
	var established Conn
	reason := channel.Serve(ctx, socket, &m.Counters, func(conn *channel.Conn, xid uint32, message of.Message) {
		established = conn
		post(func() { m.Receive(conn, xid, message) })
	})
	post(func() {
		if s := m.byConn[established]; s != nil && s.Router.Attached {
			m.log.Info("router lost", "router", s.Router.Addr(), "reason", reason)
		} else if s == nil || s.Master == nil {
			m.log.Refuse("a connection ended before it was of use", "peer", socket.RemoteAddr(), "reason", reason)
		}
		m.Remove(established)
	})
}
