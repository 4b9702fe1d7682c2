package bench

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/flowtable"
	"meshflow/internal/ofsyntax"
)

var be = binary.BigEndian

// Burst is how many packets are sent before the generator waits for the sink.
const Burst = 128

// Destination returns the address that the ith flow or route is for.
func Destination(i int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, 128 + byte(i>>16), byte(i >> 8), byte(i)})
}

// Traffic describes 64-byte UDP packets.
type Traffic struct {
	Active int  // the number of destinations, which the packets go to in turn
	Fresh  bool // each is a new connection
	// LeastSource makes the sink count packets as stale that arrive with a lower source address.
	LeastSource *atomic.Uint32
}

// Stats is what the sink has seen.
type Stats struct{ Good, Wrong, Stale uint64 }

func (t Stats) total() uint64 { return t.Good + t.Wrong + t.Stale }

// Stats reads the sink's counters.
func (r *Testbed) Stats() Stats {
	var t cCounts
	_ = r.counters.Lookup(uint32(0), &t) // after Close it reads as zero
	if r.redirectOnly {
		t.Routed, t.Untouched = t.Untouched, t.Routed
	}
	return Stats{t.Routed, t.Wrong + t.Untouched, t.Stale}
}

const (
	frameSize = 60 // 64 on a wire, with its check sequence
	ipAt      = 14
	udpAt     = 34
	payloadAt = 42
)

func frameTo(i int) ([]byte, error) {
	const format = "udp,dl_src=%v,dl_dst=%v,nw_src=%v,nw_dst=%v,udp_src=1000,udp_dst=9"
	match, ttl, err := ofsyntax.ParsePacket(fmt.Sprintf(format, mac(1), mac(2), Source, Destination(i)))
	if err != nil {
		return nil, err
	}
	packet, err := flowtable.ComposePacket(match, ttl)
	if err != nil {
		return nil, err
	}
	// Shorten it, and put the difference into the IP id so that the checksum holds.
	frame := slices.Clip(packet.Frame[:frameSize])
	be.PutUint16(frame[ipAt+4:], be.Uint16(frame[ipAt+2:])-(frameSize-ipAt))
	be.PutUint16(frame[ipAt+2:], frameSize-ipAt)
	be.PutUint16(frame[udpAt+4:], frameSize-udpAt)
	clear(frame[payloadAt:])
	return frame, nil
}

// Source is where the packets come from.
var Source = netip.MustParseAddr("10.1.0.1")

// Send sends bursts for as long as more says so, and returns the number of packets.
// It fails if a burst does not reach the sink.
func (r *Testbed) Send(t Traffic, more func(sent int) bool) (sent int, err error) {
	frames := make([][]byte, t.Active)
	for i := range frames {
		frames[i], err = frameTo(i)
		if err != nil {
			return 0, err
		}
	}
	tap, err := r.source.In.Tap(r.source.Index, false)
	if err != nil {
		return 0, err
	}
	defer tap.Close()
	defer pinToCPU()()
	for before := r.Stats().total(); more(sent); {
		for range Burst {
			frame := frames[sent%len(frames)]
			sent++
			if t.Fresh {
				be.PutUint16(frame[udpAt:], uint16(1024+sent/len(frames)%60000))
			}
			if t.LeastSource != nil {
				be.PutUint32(frame[payloadAt:], t.LeastSource.Load())
			}
			if err := tap.Send(frame); err != nil {
				return sent, err
			}
		}
		if err := r.awaitSink(before + uint64(sent)); err != nil {
			return sent, err
		}
	}
	return sent, nil
}

func pinToCPU() (undo func()) {
	runtime.LockOSThread()
	var old unix.CPUSet
	if errors.Join(unix.SchedGetaffinity(0, &old), unix.SchedSetaffinity(0, new(benchCPU()))) != nil {
		return runtime.UnlockOSThread
	}
	return func() {
		if unix.SchedSetaffinity(0, &old) == nil {
			runtime.UnlockOSThread()
		}
	}
}

func (r *Testbed) awaitSink(total uint64) error {
	for deadline := time.Now().Add(5 * time.Second); r.Stats().total() < total; {
		if time.Now().After(deadline) {
			return fmt.Errorf("%d packets were lost", total-r.Stats().total())
		}
		_ = unix.Nanosleep(&unix.Timespec{Nsec: 150_000}, nil) // a shorter sleep is as good
	}
	return nil
}

// Cost sends some packets and returns the router's CPU time for each, in nanoseconds.
func (r *Testbed) Cost(t Traffic, packets int) (float64, error) {
	// Warm the CPU's caches, which other testbeds have used since this one last ran.
	if _, err := r.Send(t, func(sent int) bool { return sent < 4*Burst }); err != nil {
		return 0, err
	}
	before := CPUTime(r.routerPIDs...)
	sent, err := r.Send(t, func(sent int) bool { return sent < packets })
	spent := CPUTime(r.routerPIDs...) - before
	if stats := r.Stats(); stats.Good != stats.total() {
		err = errors.Join(err, fmt.Errorf("%d packets were rewritten wrongly", stats.total()-stats.Good))
	}
	return float64(spent) / float64(sent), err
}
