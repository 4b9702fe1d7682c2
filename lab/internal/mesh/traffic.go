package mesh

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"meshflow/internal/netns"
)

// Ping sends up to three echo requests, and succeeds at the first answer.
func (n *Node) Ping(to netip.Addr) error {
	network, request := "ip4:icmp", icmp.Type(ipv4.ICMPTypeEcho)
	if to.Is6() {
		network, request = "ip6:ipv6-icmp", ipv6.ICMPTypeEchoRequest
	}
	conn, err := netns.Get(n.Namespace, func() (net.PacketConn, error) { return net.ListenPacket(network, "") })
	if err != nil {
		return err
	}
	defer conn.Close()
	token := []byte(rand.Text())
	packet, err := (&icmp.Message{Type: request, Body: &icmp.Echo{Data: token}}).Marshal(nil)
	for range 3 {
		_, err = conn.WriteTo(packet, &net.IPAddr{IP: to.AsSlice()})
		for err = errors.Join(err, conn.SetReadDeadline(time.Now().Add(time.Second))); err == nil; {
			var buf [256]byte
			var size int
			size, _, err = conn.ReadFrom(buf[:])
			// An ICMP error quotes the token too, but is longer.
			if size == len(packet) && bytes.HasSuffix(buf[:size], token) {
				return nil
			}
		}
	}
	return fmt.Errorf("%v does not answer pings from %s: %w", to, n.Name, err)
}

// Transfer sends size bytes by TCP to an address of another node, and checks what arrives.
func (n *Node) Transfer(peer *Node, to netip.Addr, size int) error {
	return n.Self().Transfer(peer.Self(), to, size)
}

// Transfer is Node.Transfer between hosts.
func (h *Host) Transfer(peer *Host, to netip.Addr, size int) error {
	const timeout = 2 * time.Minute
	address := &net.TCPAddr{IP: to.AsSlice()}
	listener, err := netns.Get(peer.Namespace, func() (*net.TCPListener, error) { return net.ListenTCP("tcp", address) })
	if err != nil {
		return err
	}
	defer listener.Close()
	sender, err := netns.Get(h.Namespace, func() (net.Conn, error) { return net.DialTimeout("tcp", listener.Addr().String(), timeout/4) })
	if err != nil {
		return err
	}
	defer sender.Close()
	deadline := time.Now().Add(timeout)
	if err := errors.Join(sender.SetDeadline(deadline), listener.SetDeadline(deadline)); err != nil {
		return err
	}
	block := make([]byte, min(size, 256<<10))
	_, _ = rand.Read(block) // never fails
	var both errgroup.Group
	both.Go(func() (err error) {
		for left := size; left > 0 && err == nil; left -= len(block) {
			_, err = sender.Write(block[:min(left, len(block))])
		}
		return err
	})
	both.Go(func() error { return receive(listener, block, size, deadline) })
	return both.Wait()
}

func receive(listener net.Listener, block []byte, size int, deadline time.Time) error {
	conn, err := listener.Accept()
	if err != nil {
		return err
	}
	defer conn.Close()
	got := make([]byte, len(block))
	for err = conn.SetDeadline(deadline); size > 0 && err == nil; size -= len(block) {
		n := min(size, len(block))
		_, err = io.ReadFull(conn, got[:n])
		if err == nil && !bytes.Equal(got[:n], block[:n]) {
			err = errors.New("the transfer arrived changed")
		}
	}
	return err
}

// BytesSent returns the transmit counter of the node's mesh interface.
func (n *Node) BytesSent() (uint64, error) {
	counts, err := statistics(n.end)
	return counts.TxBytes, err
}

// StreamPort is the UDP port that streams go to.
const StreamPort = 5001

// A Stream is numbered UDP packets at a steady rate.
type Stream struct {
	sender, receiver net.Conn
	stop             context.CancelFunc
	sending, reading sync.WaitGroup
	sent, received   atomic.Uint64
	stats            Stats // written by read until Stop
}

// A Stats is a stream's statistics.
type Stats struct {
	Sent, Lost, Duplicated uint64
	LongestGap             time.Duration // between two arrivals
}

// Stream starts to send a packet every interval to an address of another node.
func (n *Node) Stream(peer *Node, to netip.Addr, interval time.Duration) (*Stream, error) {
	return n.Self().Stream(peer.Self(), to, interval)
}

// Stream is Node.Stream between any two hosts.
func (h *Host) Stream(peer *Host, to netip.Addr, interval time.Duration) (*Stream, error) {
	target := net.UDPAddrFromAddrPort(netip.AddrPortFrom(to, StreamPort))
	receiver, err := netns.Get(peer.Namespace, func() (*net.UDPConn, error) { return net.ListenUDP("udp", target) })
	if err != nil {
		return nil, err
	}
	sender, err := netns.Get(h.Namespace, func() (net.Conn, error) { return net.Dial("udp", target.String()) })
	if err != nil {
		return nil, errors.Join(err, receiver.Close())
	}
	if raw, err := receiver.SyscallConn(); err == nil { // a large buffer, so that nothing is lost while the reader waits for the CPU
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20) })
	}
	ctx, stop := context.WithCancel(context.Background())
	s := &Stream{sender: sender, receiver: receiver, stop: stop}
	s.reading.Go(s.read)
	s.sending.Go(func() {
		for ticks := time.Tick(interval); ctx.Err() == nil; <-ticks {
			_, _ = s.sender.Write(binary.BigEndian.AppendUint64(make([]byte, 56), s.sent.Add(1))) // a failure counts as loss
		}
	})
	return s, nil
}

func (s *Stream) read() {
	seen := map[[64]byte]bool{}
	for last := time.Now(); ; last = time.Now() {
		var packet [64]byte
		if _, err := s.receiver.Read(packet[:]); err != nil {
			return
		}
		s.stats.LongestGap = max(s.stats.LongestGap, time.Since(last))
		if seen[packet] {
			s.stats.Duplicated++
		} else {
			seen[packet] = true
			s.received.Add(1)
		}
	}
}

// Received returns how many different packets have arrived so far.
func (s *Stream) Received() uint64 { return s.received.Load() }

// Stop ends the stream, and gives the last packets up to a second to arrive. It can be called again.
func (s *Stream) Stop() Stats {
	s.stop()
	s.sending.Wait()
	for deadline := time.Now().Add(time.Second); s.Received() < s.sent.Load() && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond)
	}
	_, _ = s.sender.Close(), s.receiver.Close() // an earlier call may have closed them
	s.reading.Wait()
	s.stats.Sent = s.sent.Load()
	s.stats.Lost = s.stats.Sent - s.Received()
	return s.stats
}
