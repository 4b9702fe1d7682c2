// Package load makes traffic for the lab's experiments, and measures what becomes of it.
package load

import (
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/lab/internal/mesh"
)

// FrameBytes is the size of a steady flow's Ethernet frames. All its rates count them whole.
const FrameBytes = 1200

const headers, pingFrameBytes = 14 + 20 + 8, 98

// A Flow is UDP over IPv4 at a constant rate.
type Flow struct {
	From, To *mesh.Host
	Kbps     float64
	// Ping has the receiver send each packet back, and only then it counts. Packets are as small as ping's, but as frequent.
	Ping bool
	// Jitter varies each interval by up to a half. Without it, a full FIFO always drops the same flow.
	Jitter bool
}

// PacketRate returns the Kbps of a flow with so many packets a second.
func PacketRate(perSecond float64) float64 { return perSecond * 8 * FrameBytes / 1000 }

// Steady sends flows, and records each packet's delay or loss.
type Steady struct {
	flows   []*steadyFlow
	stop    context.CancelFunc
	running sync.WaitGroup
	mu      sync.Mutex // guards the flows' packets
}

type steadyFlow struct {
	sender, receiver *net.UDPConn
	target           netip.AddrPort
	interval         time.Duration
	jitter           bool
	size             int // of the payload
	due              time.Time
	packets          []packet
}

type packet struct {
	sent  time.Time
	late  time.Duration // behind its schedule
	delay time.Duration // 0 until it arrives
}

// Start sends the flows until Stop.
func Start(flows ...Flow) (*Steady, error) {
	ctx, stop := context.WithCancel(context.Background())
	s, random := &Steady{stop: stop}, rand.New(rand.NewPCG(1, 0))
	for _, flow := range flows {
		f := &steadyFlow{interval: time.Duration(8 * FrameBytes / flow.Kbps * float64(time.Millisecond))}
		s.flows = append(s.flows, f)
		var sendErr, receiveErr error
		f.sender, sendErr = listen(flow.From)
		f.receiver, receiveErr = listen(flow.To)
		if err := errors.Join(sendErr, receiveErr); err != nil {
			s.Stop()
			return nil, err
		}
		f.target = netip.AddrPortFrom(flow.To.IPv4, f.receiver.LocalAddr().(*net.UDPAddr).AddrPort().Port())
		f.size, f.jitter = FrameBytes-headers, flow.Jitter
		counted := f.receiver
		if flow.Ping {
			f.size, counted = pingFrameBytes-headers, f.sender
			s.running.Go(f.answer)
		}
		s.running.Go(func() { s.receive(f, counted) })
	}
	for _, f := range s.flows { // random phases, or their packets would reach every queue together
		f.due = time.Now().Add(time.Duration(random.Int64N(int64(f.interval))))
	}
	s.running.Go(func() { s.send(ctx, random) })
	return s, nil
}

func listen(in *mesh.Host) (conn *net.UDPConn, err error) {
	err = in.Do(func() (err error) {
		conn, err = net.ListenUDP("udp4", &net.UDPAddr{IP: in.IPv4.AsSlice()})
		return err
	})
	if err != nil {
		return nil, err
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return conn, err
	}
	return conn, raw.Control(func(fd uintptr) { // so that a busy machine's pauses lose nothing
		_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 4<<20)
	})
}

func (s *Steady) send(ctx context.Context, random *rand.Rand) {
	payload := make([]byte, FrameBytes)
	for ctx.Err() == nil {
		f := slices.MinFunc(s.flows, func(a, b *steadyFlow) int { return a.due.Compare(b.due) })
		time.Sleep(time.Until(f.due))
		s.mu.Lock()
		binary.BigEndian.PutUint32(payload, uint32(len(f.packets)))
		f.packets = append(f.packets, packet{sent: time.Now(), late: time.Since(f.due)})
		f.due = f.due.Add(f.interval)
		if f.jitter {
			f.due = f.due.Add(time.Duration(random.Int64N(int64(f.interval))) - f.interval/2)
		}
		s.mu.Unlock()
		_, _ = f.sender.WriteToUDPAddrPort(payload[:f.size], f.target) // counts as lost
	}
}

func (f *steadyFlow) answer() {
	for payload := make([]byte, f.size); ; {
		_, from, err := f.receiver.ReadFromUDPAddrPort(payload)
		if err != nil {
			return
		}
		_, _ = f.receiver.WriteToUDPAddrPort(payload, from) // counts as lost
	}
}

func (s *Steady) receive(f *steadyFlow, conn *net.UDPConn) {
	for number := make([]byte, 4); ; {
		if _, err := conn.Read(number); err != nil {
			return
		}
		s.mu.Lock()
		if at := int(binary.BigEndian.Uint32(number)); at < len(f.packets) && f.packets[at].delay == 0 {
			f.packets[at].delay = time.Since(f.packets[at].sent)
		}
		s.mu.Unlock()
	}
}

// Stop ends the flows. Packets still in flight count as lost.
func (s *Steady) Stop() {
	s.stop()
	for _, f := range s.flows {
		_, _ = f.sender.Close(), f.receiver.Close() // nothing is buffered
	}
	s.running.Wait()
}

// A Stats is what became of the packets that were sent in some period.
type Stats struct {
	Kbps       float64         // that arrived
	Loss       float64         // from 0 to 1
	Late       float64         // the share that this machine was too slow to send on time
	LongestGap time.Duration   // between the sending of two packets that arrived
	Outage     time.Duration   // the longest time without an arrival
	delays     []time.Duration // sorted
}

// DelayMs returns a quantile of the delays, such as 0.5 for the median.
func (t Stats) DelayMs(quantile float64) float64 {
	if len(t.delays) == 0 {
		return 0
	}
	return float64(t.delays[int(quantile*float64(len(t.delays)-1))]) / float64(time.Millisecond)
}

// Between sums up some flows, given by their index, or else all.
func (s *Steady) Between(from, to time.Time, flows ...int) (t Stats) {
	const lateAfter = 20 * time.Millisecond
	s.mu.Lock()
	defer s.mu.Unlock()
	var sent, late float64
	for i, f := range s.flows {
		if len(flows) > 0 && !slices.Contains(flows, i) {
			continue
		}
		last, arrivals := from, []time.Time{from, to}
		for _, p := range f.packets {
			if p.sent.Before(from) || p.sent.After(to) {
				continue
			}
			sent++
			if p.late > lateAfter {
				late++
			}
			if p.delay > 0 {
				t.delays = append(t.delays, p.delay)
				t.LongestGap = max(t.LongestGap, p.sent.Sub(last))
				last = p.sent
				arrivals = append(arrivals, p.sent.Add(p.delay))
			}
		}
		t.LongestGap = max(t.LongestGap, to.Sub(last))
		slices.SortFunc(arrivals, time.Time.Compare)
		for i := range arrivals[1:] {
			t.Outage = max(t.Outage, arrivals[i+1].Sub(arrivals[i]))
		}
	}
	slices.Sort(t.delays)
	arrived := float64(len(t.delays))
	t.Kbps = arrived * 8 * FrameBytes / 1000 / to.Sub(from).Seconds()
	t.Loss = 1 - arrived/max(sent, 1)
	t.Late = late / max(sent, 1)
	return t
}

// Watch sums up the coming period, and waits a little longer for its last packets.
func (s *Steady) Watch(ctx context.Context, period time.Duration, flows ...int) (Stats, error) {
	from := time.Now()
	err := mesh.Pause(ctx, period+MaxDelay)
	return s.Between(from, from.Add(period), flows...), err
}

// MaxDelay is how long a packet may be in flight before it counts as lost.
const MaxDelay = 500 * time.Millisecond
