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

	"golang.org/x/sys/unix"

	"meshflow/lab/internal/mesh"
)

// Downloads is a TCP server with its clients. The server answers a number with the
// client's address as it sees it, and then with that many bytes. A negative number announces an upload,
// which the server reads before it answers.
type Downloads struct {
	// Timeout is the time after which a silent connection counts as broken. Change it before the first Dial.
	Timeout time.Duration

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
	d := &Downloads{Timeout: 20 * time.Second}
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

// A Connection is a client's TCP connection to the server.
type Connection struct {
	net.Conn
	downloads *Downloads
	release   func() bool
}

// Dial connects from a host to one of the server's addresses.
func (d *Downloads) Dial(from *mesh.Host, to netip.Addr) (*Connection, error) {
	c := &Connection{downloads: d}
	if err := from.Do(func() (err error) {
		c.Conn, err = (&net.Dialer{Timeout: d.Timeout}).DialContext(d.ctx, "tcp", netip.AddrPortFrom(to, d.port).String())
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

func (c *Connection) extendDeadline() error {
	return c.SetDeadline(time.Now().Add(c.downloads.Timeout))
}

// Get downloads some bytes, and returns the address that the server sees.
func (c *Connection) Get(size int64) (netip.Addr, error) {
	var seen [16]byte
	err := errors.Join(c.extendDeadline(), binary.Write(c, binary.BigEndian, size), binary.Read(c, binary.BigEndian, &seen))
	for buffer := make([]byte, min(size, 32<<10)); size > 0 && err == nil; {
		var n int
		n, err = c.Read(buffer)
		c.downloads.bytes.Add(uint64(n))
		size -= int64(n)
		err = errors.Join(err, c.extendDeadline())
	}
	return netip.AddrFrom16(seen).Unmap(), err
}

// Put uploads some bytes, and returns when the server has them all.
func (c *Connection) Put(size int64) error {
	if err := c.extendDeadline(); err != nil {
		return err
	}
	if err := binary.Write(c, binary.BigEndian, -size); err != nil {
		return err
	}
	if _, err := io.CopyN(c, zeros{}, size); err != nil {
		return err
	}
	var seen [16]byte
	_, err := io.ReadFull(c, seen[:])
	return err
}

// PathMTU returns the path MTU to the server, as the client's kernel knows it.
func (c *Connection) PathMTU() (mtu int, err error) {
	level, option := unix.IPPROTO_IPV6, unix.IPV6_MTU
	if c.RemoteAddr().(*net.TCPAddr).IP.To4() != nil {
		level, option = unix.IPPROTO_IP, unix.IP_MTU
	}
	raw, err := c.Conn.(*net.TCPConn).SyscallConn()
	if err != nil {
		return 0, err
	}
	closed := raw.Control(func(fd uintptr) { mtu, err = unix.GetsockoptInt(int(fd), level, option) })
	return mtu, errors.Join(closed, err)
}

// Repeat downloads one file after another, each over a new connection.
func (d *Downloads) Repeat(from *mesh.Host, to netip.Addr, size int64) {
	d.dialRepeatedly(from, to, func(c *Connection) error {
		_, err := c.Get(size)
		return err
	})
}

// Chat keeps one connection open, and asks for a few bytes ten times a second.
func (d *Downloads) Chat(from *mesh.Host, to netip.Addr) {
	d.dialRepeatedly(from, to, func(c *Connection) (err error) {
		for err == nil {
			_, err = c.Get(100)
			err = errors.Join(err, mesh.Pause(d.ctx, 100*time.Millisecond))
		}
		return err
	})
}

// dialRepeatedly uses one connection after another, until one breaks.
func (d *Downloads) dialRepeatedly(from *mesh.Host, to netip.Addr, use func(*Connection) error) {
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
