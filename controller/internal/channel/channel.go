// Package channel is the controller's end of an OpenFlow connection: framing, the handshake, and liveness.
package channel

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	of "meshflow/openflow"
)

const (
	// A router sends an echo request on an idle connection every second, so a longer silence means that it is gone.
	probeAfter, deadAfter = 2 * time.Second, 4 * time.Second
	// To a standby controller it sends one only every 30 s.
	quietProbeAfter, quietDeadAfter = 45 * time.Second, time.Minute
	handshakeTimeout                = 10 * time.Second
	// maxBacklog is four times what the flows for the largest mesh take.
	maxBacklog = 4 << 20
)

// Counters add up the traffic of all connections that share them.
type Counters struct {
	MessagesSent, MessagesReceived, BytesSent, BytesReceived, Malformed atomic.Uint64
}

// A Conn is the OpenFlow connection to one switch. Send and Close are safe for concurrent use and never block.
type Conn struct {
	socket   net.Conn
	counters *Counters
	wake     chan struct{}
	cancel   context.CancelCauseFunc
	ended    <-chan struct{}
	quiet    atomic.Bool

	mu    sync.Mutex // guards the fields below
	queue []byte
	xid   uint32
	calls []*call
}

// Serve speaks OpenFlow on a socket until it fails or ctx ends, and returns why.
// It calls receive with the features reply first, and then with every message except hellos, echoes and replies to a Call.
func Serve(ctx context.Context, socket net.Conn, counters *Counters, receive func(*Conn, uint32, of.Message)) error {
	ctx, cancel := context.WithCancelCause(ctx)
	c := &Conn{socket: socket, counters: counters, wake: make(chan struct{}, 1), cancel: cancel, ended: ctx.Done()}
	context.AfterFunc(ctx, func() {
		_ = socket.SetDeadline(time.Now()) // closing TLS writes, and must not wait for the peer
		_ = socket.Close()
	})
	var writer sync.WaitGroup
	writer.Go(func() { cancel(c.write(ctx)) })
	c.Send(of.NewHello())
	c.Send(&of.FeaturesRequest{})
	handshake := time.AfterFunc(handshakeTimeout, func() { cancel(errors.New("no OpenFlow handshake")) })
	defer handshake.Stop()
	established := false
	cancel(c.read(func(xid uint32, m of.Message) {
		if _, isFeatures := m.(*of.FeaturesReply); isFeatures && !established {
			established = handshake.Stop()
		}
		if established {
			receive(c, xid, m)
		}
	}))
	writer.Wait()
	return context.Cause(ctx)
}

// Close ends the connection. Serve then returns the reason.
func (c *Conn) Close(reason error) { c.cancel(reason) }

// SetQuiet selects the long idle timeouts of a standby connection, from the next message on.
func (c *Conn) SetQuiet(quiet bool) { c.quiet.Store(quiet) }

// RemoteAddr returns the switch's address.
func (c *Conn) RemoteAddr() net.Addr { return c.socket.RemoteAddr() }

// TLS returns the zero value for a plain connection.
func (c *Conn) TLS() (state tls.ConnectionState) {
	if secure, isTLS := c.socket.(*tls.Conn); isTLS {
		return secure.ConnectionState()
	}
	return state
}

// Send queues a request, and returns its transaction id.
func (c *Conn) Send(m of.Message) uint32 {
	c.mu.Lock()
	c.xid++
	xid := c.xid
	c.mu.Unlock()
	c.Reply(xid, m)
	return xid
}

// Reply queues a message with the given transaction id. A switch that reads too slowly is disconnected.
func (c *Conn) Reply(xid uint32, m of.Message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var err error
	if len(c.queue) > maxBacklog {
		err = fmt.Errorf("more than %d bytes wait for the switch", maxBacklog)
	} else {
		c.queue, err = of.Append(c.queue, xid, m)
	}
	if err != nil {
		c.cancel(err)
		return
	}
	c.counters.MessagesSent.Add(1)
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (c *Conn) write(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-c.wake:
		}
		c.mu.Lock()
		data := c.queue
		c.queue = nil
		c.mu.Unlock()
		n, err := c.socket.Write(data)
		c.counters.BytesSent.Add(uint64(n))
		if err != nil {
			return err
		}
	}
}

// Read reads from the socket. It sends a silent switch one echo request before it times out.
func (c *Conn) Read(buf []byte) (int, error) {
	probeAfter, deadAfter := probeAfter, deadAfter
	if c.quiet.Load() {
		probeAfter, deadAfter = quietProbeAfter, quietDeadAfter
	}
	probe := time.AfterFunc(probeAfter, func() { c.Send(&of.EchoRequest{}) })
	defer probe.Stop()
	_ = c.socket.SetReadDeadline(time.Now().Add(deadAfter)) // the read fails too if this does
	n, err := c.socket.Read(buf)
	c.counters.BytesReceived.Add(uint64(n))
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = fmt.Errorf("silent for %v", deadAfter)
	}
	return n, err
}

func (c *Conn) read(receive func(uint32, of.Message)) error {
	in := bufio.NewReaderSize(c, 2048)
	for {
		frame, err := of.ReadFrame(in, nil)
		if err != nil {
			return err
		}
		c.counters.MessagesReceived.Add(1)
		h, m, err := of.Decode(frame)
		if h.Type == of.TypeHello && h.Version < of.Version {
			return fmt.Errorf("the switch speaks wire version %d, not OpenFlow 1.3", h.Version)
		}
		if invalid, ok := errors.AsType[*of.Error](err); ok && h.Type != of.TypeError {
			c.counters.Malformed.Add(1)
			c.Reply(h.XID, invalid.Reply(frame))
		}
		switch m := m.(type) {
		case nil, *of.Hello, *of.EchoReply:
		case *of.EchoRequest:
			c.Reply(h.XID, &of.EchoReply{Data: m.Data})
		default:
			if !c.collect(h.XID, m) {
				receive(h.XID, m)
			}
		}
	}
}
