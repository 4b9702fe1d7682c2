package ctrlclient

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"meshflow/flowtable"
	"meshflow/internal/connlimit"
	of "meshflow/openflow"
)

const (
	// operatorTimeout is generous because tools such as ovs-ofctl pause while their output is read.
	operatorTimeout = time.Minute
	helloTimeout    = 10 * time.Second
	writeChunk      = 64 << 10
	// Packet-ins are dropped while this many bytes wait for a peer.
	packetInBacklog = 512 << 10
)

// A conn is one OpenFlow connection. Its reader also writes the replies, so a
// peer that does not read stops only its own requests. A second goroutine
// writes asynchronous messages and echo requests.
type conn struct {
	*Switch
	socket     net.Conn
	owner      flowtable.Owner
	timeout    time.Duration
	heard      atomic.Bool // a message has arrived in this echo interval
	wake       chan struct{}
	close      context.CancelCauseFunc
	ctx        context.Context // ends with the connection
	goroutines sync.WaitGroup

	slot        *connlimit.Slot // nil unless a listener has accepted it
	sentRequest atomic.Bool     // it has a slot, and has sent more than its hello

	// Guarded by the switch's lock.
	role     of.Role
	async    of.AsyncConfig
	settings of.SwitchConfig
	// reporter is nil until the peer has sent MeshSubscribe. The reader sets it, and so may read it without the lock.
	reporter    *reporter
	givesRoutes bool           // the peer can give a controller-only router its routes
	clustered   bool           // the peer has sent MeshStandby
	rank        uint8          // from MeshStandby
	sentMaster  *of.MeshMaster // as last sent

	// Used only by the reader.
	bundles   map[uint32]*bundle
	multipart partialRequest
	pathsSent bool // since the last barrier

	floodWarnings floodWarnings

	writeMu sync.Mutex // held while writing, to keep the order
	queueMu sync.Mutex
	queue   []byte

	timeoutMu  sync.Mutex // keeps the read deadline consistent with slowEchoes
	slowEchoes bool       // the peer is a standby beside a live master, so standbyTimeout applies
}

// sessionHooks are called in turn after the handshake. Each may be nil.
type sessionHooks struct {
	admit       func(*conn) error // an error ends the connection
	established func(*conn)       // runs under the lock
}

// serve speaks OpenFlow on a socket until it fails or ctx ends, and returns why.
func (s *Switch) serve(ctx context.Context, socket net.Conn, owner flowtable.Owner, hooks sessionHooks) error {
	ctx, cancel := context.WithCancelCause(ctx)
	c := s.newConn(socket, owner)
	c.ctx, c.close = ctx, cancel
	c.goroutines.Go(func() {
		<-ctx.Done()
		closeNow(socket)
	})
	in := bufio.NewReaderSize(socket, 16<<10)
	err := c.handshake(in)
	if err == nil && hooks.admit != nil {
		err = hooks.admit(c)
	}
	if err == nil {
		s.lockAndCommit(func() {
			s.conns = append(s.conns, c)
			if hooks.established != nil {
				hooks.established(c)
			}
		})
		c.goroutines.Go(func() { cancel(c.writeAsync(ctx)) })
		err = c.read(in)
		s.lockAndCommit(func() {
			s.conns = slices.DeleteFunc(s.conns, func(other *conn) bool { return other == c })
			s.reconcileRoles()
		})
	}
	cancel(err)
	c.goroutines.Wait()
	return context.Cause(ctx)
}

// closeNow sets a deadline first, because closing a TLS connection writes to the peer and could block.
func closeNow(socket net.Conn) {
	_ = socket.SetDeadline(time.Now())
	_ = socket.Close()
}

func (s *Switch) newConn(socket net.Conn, owner flowtable.Owner) *conn {
	c := &conn{
		Switch: s, socket: socket, owner: owner, timeout: operatorTimeout, wake: make(chan struct{}, 1),
		role: of.RoleEqual, settings: of.SwitchConfig{MissSendLen: 128}, bundles: map[uint32]*bundle{},
		async: of.AsyncConfig{
			PacketInMask:    [2]uint32{1<<of.ReasonNoMatch | 1<<of.ReasonAction, 0},
			PortStatusMask:  [2]uint32{0b111, 0b111},
			FlowRemovedMask: [2]uint32{0b1111, 0},
		},
	}
	if owner == flowtable.Controller {
		c.timeout = s.config.Timeout - s.config.Timeout/10 // leaves time to apply the fail mode within Timeout
	}
	return c
}

func (c *conn) handshake(in *bufio.Reader) error {
	if err := c.socket.SetDeadline(time.Now().Add(helloTimeout)); err != nil {
		return err
	}
	if err := errors.Join(c.reply(0, of.NewHello()), c.flush()); err != nil {
		return err
	}
	frame, err := of.ReadFrame(in, nil)
	if err != nil {
		return c.readError(err)
	}
	h, m, _ := of.Decode(frame) // anything but a hello gets the same answer
	if hello, ok := m.(*of.Hello); ok && hello.Agrees(h.Version) {
		return nil
	}
	c.malformed.Add(1)
	const advice = "only OpenFlow 1.3 is spoken here (ovs-ofctl: add -O OpenFlow13)"
	return errors.Join(errors.New(advice), c.reply(h.XID, &of.ErrorMessage{Code: of.ErrIncompatible, Data: []byte(advice)}), c.flush())
}

func (c *conn) read(in *bufio.Reader) error {
	var buffer []byte
	for {
		if !hasFrame(in) {
			// Changes that arrive together are committed together.
			c.lockAndCommit(func() {})
			if err := errors.Join(c.flush(), c.extendReadDeadline()); err != nil {
				return err
			}
		}
		frame, err := of.ReadFrame(in, buffer)
		if err != nil {
			return c.readError(err)
		}
		buffer = frame
		c.heard.Store(true)
		c.noteRequest()
		if err := c.receive(frame); err != nil {
			return err
		}
	}
}

// inactivityTimeout is how long the peer may be silent.
func (c *conn) inactivityTimeout() time.Duration {
	c.timeoutMu.Lock()
	defer c.timeoutMu.Unlock()
	return c.inactivityTimeoutLocked()
}

func (c *conn) inactivityTimeoutLocked() time.Duration {
	if c.slowEchoes {
		return max(c.timeout, standbyTimeout)
	}
	return c.timeout
}

// extendReadDeadline restarts the inactivity timeout.
func (c *conn) extendReadDeadline() error {
	c.timeoutMu.Lock()
	defer c.timeoutMu.Unlock()
	return c.socket.SetReadDeadline(time.Now().Add(c.inactivityTimeoutLocked()))
}

func (c *conn) setSlowEchoes(slowEchoes bool) {
	c.timeoutMu.Lock()
	defer c.timeoutMu.Unlock()
	if slowEchoes != c.slowEchoes {
		c.slowEchoes = slowEchoes
		_ = c.socket.SetReadDeadline(time.Now().Add(c.inactivityTimeoutLocked())) // the read fails too if this does
		wakeUp(c.wake)
	}
}

// hasFrame reports whether a whole message is buffered.
func hasFrame(in *bufio.Reader) bool {
	b, _ := in.Peek(min(in.Buffered(), of.HeaderSize))
	return len(b) == of.HeaderSize && int(b[2])<<8|int(b[3]) <= in.Buffered()
}

func (c *conn) readError(err error) error {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return errors.New("the peer has gone silent")
	}
	if _, broken := errors.AsType[*of.Error](err); broken || errors.Is(err, io.ErrUnexpectedEOF) {
		c.malformed.Add(1)
	}
	return err
}

func (c *conn) writeAsync(ctx context.Context) error {
	// Two echo requests fit into the timeout even if the peer was last heard just after a tick.
	timeout := c.inactivityTimeout()
	echoes := time.NewTicker(timeout / 4)
	defer echoes.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-c.wake:
			if current := c.inactivityTimeout(); current != timeout {
				timeout = current
				echoes.Reset(timeout / 4)
			}
		case <-echoes.C:
			if !c.heard.Swap(false) {
				c.sendAsync(&of.EchoRequest{})
			}
		}
		if err := c.flush(); err != nil {
			return err
		}
	}
}

func (c *conn) enqueue(xid uint32, m of.Message) (queued int, err error) {
	c.queueMu.Lock()
	defer c.queueMu.Unlock()
	c.queue, err = of.Append(c.queue, xid, m)
	return len(c.queue), err
}

// reply queues a message, and waits for the peer if much is queued. It is
// never called under the switch's lock.
func (c *conn) reply(xid uint32, m of.Message) error {
	queued, err := c.enqueue(xid, m)
	if err != nil || queued < writeChunk {
		return err
	}
	return c.flush()
}

// sendAsync queues an asynchronous message without waiting. A peer that is too far behind loses
// packet-ins first, and then its connection, since it must not miss the other kinds.
func (c *conn) sendAsync(m of.Message) {
	const flowRemovedSize = 128
	c.queueMu.Lock()
	queued := len(c.queue)
	c.queueMu.Unlock()
	if _, optional := m.(*of.PacketIn); optional && queued > packetInBacklog {
		c.droppedPacketIns.Add(1)
	} else if limit := 2*packetInBacklog + flowRemovedSize*c.config.MaxFlows; queued > limit {
		c.close(fmt.Errorf("the peer is more than %d bytes behind", limit))
	} else if _, err := c.enqueue(0, m); err == nil {
		wakeUp(c.wake)
	}
}

func (c *conn) flush() error {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	c.queueMu.Lock()
	data := c.queue
	c.queue = nil
	c.queueMu.Unlock()
	for chunk := range slices.Chunk(data, writeChunk) {
		if err := c.socket.SetWriteDeadline(time.Now().Add(c.inactivityTimeout())); err != nil {
			return err
		}
		if _, err := c.output().Write(chunk); err != nil {
			return err
		}
	}
	return nil
}
