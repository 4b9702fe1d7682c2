package load

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"meshflow/lab/internal/mesh"
)

// A connection that gets no answer for this long counts as broken.
const patience = 20 * time.Second

// Downloads is a TCP server with its clients. The server answers a number with the
// client's address as it sees it, and then with that many bytes. A negative number announces an upload,
// which the server reads before it answers.
type Downloads struct {
	// Patience is how long a client waits for an answer. Change it before the first Dial.
	Patience time.Duration

	listener net.Listener
	port     uint16
	ctx      context.Context // ends with Stop
	stop     context.CancelFunc
	running  sync.WaitGroup
	bytes    atomic.Uint64

	mu     sync.Mutex
	broken []error
}

// Serve starts the server.
func Serve(on *mesh.Host) (*Downloads, error) {
	d := &Downloads{Patience: patience}
	if err := on.Do(func() (err error) { d.listener, err = net.Listen("tcp", ":0"); return err }); err != nil {
		return nil, err
	}
	d.port = d.listener.Addr().(*net.TCPAddr).AddrPort().Port()
	d.ctx, d.stop = context.WithCancel(context.Background())
	d.running.Go(func() {
		for conn, err := d.listener.Accept(); err == nil; conn, err = d.listener.Accept() {
			d.running.Go(func() { d.answer(conn) })
		}
	})
	return d, nil
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) { clear(p); return len(p), nil }

func (d *Downloads) answer(conn net.Conn) {
	defer conn.Close()
	defer context.AfterFunc(d.ctx, func() { _ = conn.Close() })()
	for size := int64(0); binary.Read(conn, binary.BigEndian, &size) == nil; {
		if _, err := io.CopyN(io.Discard, conn, max(-size, 0)); err != nil {
			return
		}
		_, _ = conn.Write(conn.RemoteAddr().(*net.TCPAddr).IP.To16()) // the client notices a failure
		_, _ = io.CopyN(conn, zeros{}, max(size, 0))
	}
}

// A Connection is a client's.
type Connection struct {
	net.Conn
	downloads *Downloads
	release   func() bool
}

// Dial connects from a host to one of the server's addresses.
func (d *Downloads) Dial(from *mesh.Host, to netip.Addr) (*Connection, error) {
	c := &Connection{downloads: d}
	if err := from.Do(func() (err error) {
		c.Conn, err = (&net.Dialer{Timeout: d.Patience}).DialContext(d.ctx, "tcp", netip.AddrPortFrom(to, d.port).String())
		return err
	}); err != nil {
		return nil, err
	}
	c.release = context.AfterFunc(d.ctx, func() { _ = c.Conn.Close() })
	return c, nil
}

// Close implements net.Conn.
func (c *Connection) Close() error {
	c.release()
	return c.Conn.Close()
}

// Get downloads some bytes, and returns the address that the server sees.
func (c *Connection) Get(size int64) (netip.Addr, error) {
	var seen [16]byte
	patience := c.downloads.Patience
	err := errors.Join(c.SetDeadline(time.Now().Add(patience)), binary.Write(c, binary.BigEndian, size), binary.Read(c, binary.BigEndian, &seen))
	for buffer := make([]byte, min(size, 32<<10)); size > 0 && err == nil; {
		var n int
		n, err = c.Read(buffer)
		c.downloads.bytes.Add(uint64(n))
		size, err = size-int64(n), errors.Join(err, c.SetDeadline(time.Now().Add(patience)))
	}
	return netip.AddrFrom16(seen).Unmap(), err
}

// Repeat downloads one file after another, each over a new connection.
func (d *Downloads) Repeat(from *mesh.Host, to netip.Addr, size int64) {
	d.keep(from, to, func(c *Connection) error {
		_, err := c.Get(size)
		return err
	})
}

// Chat keeps one connection open, and asks for a few bytes ten times a second.
func (d *Downloads) Chat(from *mesh.Host, to netip.Addr) {
	d.keep(from, to, func(c *Connection) (err error) {
		for err == nil {
			_, err = c.Get(100)
			err = errors.Join(err, mesh.Pause(d.ctx, 100*time.Millisecond))
		}
		return err
	})
}

// keep uses one connection after another, until one breaks.
func (d *Downloads) keep(from *mesh.Host, to netip.Addr, use func(*Connection) error) {
	d.running.Go(func() {
		for d.ctx.Err() == nil {
			c, err := d.Dial(from, to)
			if err == nil {
				err = errors.Join(use(c), c.Close())
			}
			if err != nil && d.ctx.Err() == nil {
				d.mu.Lock()
				defer d.mu.Unlock()
				d.broken = append(d.broken, fmt.Errorf("a connection of %v broke: %w", from.IPv4, err))
				return
			}
		}
	})
}

// Bytes returns how many have been downloaded.
func (d *Downloads) Bytes() uint64 { return d.bytes.Load() }

// Watch returns the goodput of the coming period, in kbit/s.
func (d *Downloads) Watch(ctx context.Context, period time.Duration) (float64, error) {
	before, began := d.Bytes(), time.Now()
	err := mesh.Pause(ctx, period)
	return float64(d.Bytes()-before) * 8 / 1000 / time.Since(began).Seconds(), err
}

// Stop ends all connections, and returns the errors of those that had broken. It can be called again.
func (d *Downloads) Stop() []error {
	d.stop()
	_ = d.listener.Close() // an earlier call may have
	d.running.Wait()
	return d.broken
}
