package medium

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/maphash"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/internal/precedence"
	"meshflow/lab/internal/radio"
)

// Air carries a medium's frames through a radio.Channel, in the place of its links, which must stay empty.
// The stations must send finished frames, without offloads.
type Air struct {
	socket   int
	stations []Station
	byPort   map[int]int
	byMAC    map[[6]byte]int
	started  time.Time
	closed   atomic.Bool
	running  sync.WaitGroup

	mu      sync.Mutex // guards the fields below
	channel *radio.Channel
	stats   AirStats
	loops   loopFinder
}

// AirStats counts since the start.
type AirStats struct {
	Frames, Bytes uint64
	// ControlBytes is the part of Bytes that is OLSR, Babel, link probes, OpenFlow, or neither TCP nor UDP.
	ControlBytes uint64
	// ControlFrames and DataFrames are those that stations have sent, however many heard them.
	ControlFrames, DataFrames uint64
	// Looped are IPv4 data packets that a station has sent on once more.
	Looped uint64
	// Late and Missed are frames that this machine was too slow for: it delivered them late, or never saw them.
	Late, Missed uint64
}

const (
	lateAfter = 20 * time.Millisecond
	maxFrame  = 2048
)

// Radio starts to carry frames between stations, which have no links yet.
func (m *Medium) Radio(stations []Station, seed uint64, fairQueues bool) (*Air, error) {
	a := &Air{stations: stations, byPort: map[int]int{}, byMAC: map[[6]byte]int{}, started: time.Now()}
	for i, s := range stations {
		a.byPort[s.Port], a.byMAC[s.MAC] = i, i
	}
	a.channel = radio.NewChannel(len(stations), seed, a.deliver)
	a.channel.Fair = fairQueues
	if err := m.Do(func() (err error) {
		all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
		a.socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, int(all))
		if err != nil {
			return err
		}
		return errors.Join(
			unix.SetsockoptInt(a.socket, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
			unix.SetsockoptInt(a.socket, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20),
			unix.SetsockoptInt(a.socket, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 64<<20), // a frame counts until it is read
		)
	}); err != nil {
		return nil, fmt.Errorf("open the air: %w", err)
	}
	a.running.Go(a.run)
	return a, nil
}

func (a *Air) run() {
	const maxWait = 50 * time.Millisecond // so that it notices Close
	// At normal priority, hundreds of daemons would starve this thread, and then see their links as dead.
	runtime.LockOSThread()                                      // the thread ends with the goroutine
	_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), -20) // else frames are late, which is counted
	for buffer := make([]byte, maxFrame); !a.closed.Load(); {
		size, from, err := unix.Recvfrom(a.socket, buffer, 0)
		a.mu.Lock()
		now := time.Since(a.started)
		for next, pending := a.channel.Next(); pending && now-next > lateAfter; next, pending = a.channel.Next() {
			before := a.stats.Frames
			a.channel.Advance(next)
			a.stats.Late += a.stats.Frames - before
		}
		a.channel.Advance(now)
		if err == nil {
			a.enqueue(now, from.(*unix.SockaddrLinklayer).Ifindex, buffer[:size])
		}
		next, pending := a.channel.Next()
		a.mu.Unlock()
		if err == nil {
			continue
		}
		wait := maxWait
		if pending {
			wait = max(0, min(wait, next-time.Since(a.started)))
		}
		readable := []unix.PollFd{{Fd: int32(a.socket), Events: unix.POLLIN}}
		_, _ = unix.Ppoll(readable, new(unix.NsecToTimespec(int64(wait))), nil) // returning early does no harm
	}
}

func (a *Air) enqueue(now time.Duration, port int, data []byte) {
	from, isStation := a.byPort[port]
	to, known := a.byMAC[[6]byte(data)]
	if data[0]&1 != 0 {
		to, known = radio.Broadcast, true
	}
	if !isStation || !known {
		return
	}
	flow, isControl := classify(data)
	a.stats.Bytes += uint64(len(data))
	if isControl {
		a.stats.ControlBytes += uint64(len(data))
		a.stats.ControlFrames++
	} else {
		a.stats.DataFrames++
	}
	if !isControl && a.loops.sentBefore(from, data) {
		a.stats.Looped++
	}
	a.channel.Send(now, from, radio.Frame{To: to, Flow: flow, Urgent: isUrgent(data), Data: slices.Clone(data)})
}

func (a *Air) deliver(station int, data []byte) {
	a.stats.Frames++
	_ = unix.Sendto(a.socket, data, 0, &unix.SockaddrLinklayer{Ifindex: a.stations[station].Port}) // a station may be down
}

var (
	flowSeed     = maphash.MakeSeed()
	controlPorts = []uint16{698, 3785, 6653, 6696} // OLSR, link probes, OpenFlow, Babel
)

// classify returns a hash of a frame's connection, and whether the frame is control traffic.
func classify(frame []byte) (flow uint64, isControl bool) {
	var protocol byte
	var ends []byte // addresses and ports
	switch etherType := binary.BigEndian.Uint16(frame[12:]); {
	case etherType == unix.ETH_P_IP && len(frame) >= 38:
		protocol, ends = frame[23], frame[26:38]
	case etherType == unix.ETH_P_IPV6 && len(frame) >= 58:
		protocol, ends = frame[20], frame[22:58]
	}
	if protocol != unix.IPPROTO_TCP && protocol != unix.IPPROTO_UDP {
		return 0, true
	}
	source, destination := binary.BigEndian.Uint16(ends[len(ends)-4:]), binary.BigEndian.Uint16(ends[len(ends)-2:])
	return maphash.Bytes(flowSeed, ends), slices.Contains(controlPorts, source) || slices.Contains(controlPorts, destination)
}

func isUrgent(frame []byte) bool {
	switch binary.BigEndian.Uint16(frame[12:]) {
	case unix.ETH_P_IP:
		return frame[15] >= precedence.NetworkControl
	case unix.ETH_P_IPV6:
		return frame[14]<<4 >= precedence.NetworkControl
	}
	return false
}

// SetLinks replaces the links from each station.
func (a *Air) SetLinks(links [][]radio.Link) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.channel.SetLinks(links)
}

// Since returns the counts after an earlier reading.
func (s AirStats) Since(earlier AirStats) AirStats {
	return AirStats{
		Frames: s.Frames - earlier.Frames, Bytes: s.Bytes - earlier.Bytes, ControlBytes: s.ControlBytes - earlier.ControlBytes,
		ControlFrames: s.ControlFrames - earlier.ControlFrames, DataFrames: s.DataFrames - earlier.DataFrames,
		Looped: s.Looped - earlier.Looped, Late: s.Late - earlier.Late, Missed: s.Missed - earlier.Missed,
	}
}

// Behind returns the share of frames that this machine was too slow for.
func (s AirStats) Behind() float64 { return float64(s.Late+s.Missed) / float64(max(1, s.Frames)) }

// Stats returns the counts so far.
func (a *Air) Stats() AirStats {
	a.mu.Lock()
	defer a.mu.Unlock()
	if s, err := unix.GetsockoptTpacketStats(a.socket, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
		a.stats.Missed += uint64(s.Drops)
	}
	return a.stats
}

// Close stops carrying frames.
func (a *Air) Close() error {
	a.closed.Store(true)
	a.running.Wait()
	return unix.Close(a.socket)
}
