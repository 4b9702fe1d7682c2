package load

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"meshflow/lab/internal/mesh"
)

// A MulticastSender sends numbered datagrams to a multicast group, from an ordinary socket.
type MulticastSender struct {
	Group netip.Addr

	socket  *net.UDPConn
	sent    atomic.Uint32
	pause   context.CancelFunc
	running sync.WaitGroup
}

// groupEndpoint gives each group its own port, since a socket gets all groups of its port that its host has joined.
func groupEndpoint(group netip.Addr) netip.AddrPort {
	return netip.AddrPortFrom(group, 5000+uint16(group.As16()[15]))
}

func network(a netip.Addr) string { return map[bool]string{true: "udp4", false: "udp6"}[a.Is4()] }

// NewMulticastSender sends nothing until Start.
func NewMulticastSender(from *mesh.Host, group netip.Addr, ttl int) (*MulticastSender, error) {
	c := &MulticastSender{Group: group, pause: func() {}}
	err := from.Do(func() (err error) { c.socket, err = net.ListenUDP(network(group), nil); return err })
	if err != nil {
		return nil, err
	}
	if group.Is4() {
		return c, ipv4.NewPacketConn(c.socket).SetMulticastTTL(ttl)
	}
	return c, ipv6.NewPacketConn(c.socket).SetMulticastHopLimit(ttl)
}

// Start sends datagrams of a size until Pause.
func (c *MulticastSender) Start(size int, interval time.Duration) {
	var ctx context.Context
	ctx, c.pause = context.WithCancel(context.Background())
	c.running.Go(func() {
		for datagram, ticks := make([]byte, size), time.Tick(interval); ctx.Err() == nil; <-ticks {
			binary.BigEndian.PutUint32(datagram, c.sent.Load())
			if _, err := c.socket.WriteToUDPAddrPort(datagram, groupEndpoint(c.Group)); err == nil {
				c.sent.Add(1)
			}
		}
	})
}

// Pause returns once the last datagram has left.
func (c *MulticastSender) Pause() {
	c.pause()
	c.running.Wait()
}

// Sent counts the datagrams.
func (c *MulticastSender) Sent() int { return int(c.sent.Load()) }

// Close stops sending and closes the socket.
func (c *MulticastSender) Close() {
	c.Pause()
	_ = c.socket.Close() // nothing is buffered
}

// A Listener has joined a MulticastSender's group, with an ordinary socket.
type Listener struct {
	sender   *MulticastSender
	socket   *net.UDPConn
	joinedAt time.Time
	running  sync.WaitGroup

	mu    sync.Mutex
	stats ReceiveStats
	first uint32
	seen  map[uint32]bool
}

// ReceiveStats is a Listener's receive statistics.
type ReceiveStats struct {
	JoinDelay            time.Duration // until the first datagram
	Received, Duplicates int
	Missing              int // of those sent since the first, including any that are in flight
}

// Join makes a Listener.
func (c *MulticastSender) Join(host *mesh.Host) (*Listener, error) {
	l := &Listener{sender: c, seen: map[uint32]bool{}}
	if err := host.Do(func() (err error) {
		l.joinedAt = time.Now()
		l.socket, err = net.ListenMulticastUDP(network(c.Group), nil, net.UDPAddrFromAddrPort(groupEndpoint(c.Group)))
		return err
	}); err != nil {
		return nil, err
	}
	_ = l.socket.SetReadBuffer(1 << 20) // a smaller buffer will do
	l.running.Go(l.read)
	return l, nil
}

func (l *Listener) read() {
	for buf := make([]byte, 4); ; {
		if _, err := l.socket.Read(buf); errors.Is(err, net.ErrClosed) {
			return
		}
		l.mu.Lock()
		number := binary.BigEndian.Uint32(buf)
		if len(l.seen) == 0 {
			l.first = number
			l.stats.JoinDelay = time.Since(l.joinedAt)
		}
		if l.seen[number] {
			l.stats.Duplicates++
		}
		l.seen[number] = true
		l.first = min(l.first, number)
		l.mu.Unlock()
	}
}

// ReceiveStats returns the counts so far.
func (l *Listener) ReceiveStats() ReceiveStats {
	l.mu.Lock()
	defer l.mu.Unlock()
	h := l.stats
	h.Received, h.Missing = len(l.seen), l.sender.Sent()-int(l.first)-len(l.seen)
	return h
}

// Leave closes the socket.
func (l *Listener) Leave() {
	_ = l.socket.Close() // it only reads
	l.running.Wait()
}
