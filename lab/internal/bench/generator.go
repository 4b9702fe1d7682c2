package bench

import (
	"errors"
	"fmt"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

// Burst is how many packets are sent before the generator waits for the sink.
const Burst = 128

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
	if r.tunnels && t.Tunneled < t.Routed {
		t.Routed, t.Wrong = t.Tunneled, t.Wrong+t.Routed-t.Tunneled
	}
	return Stats{t.Routed, t.Wrong + t.Untouched, t.Stale}
}

// Send sends bursts for as long as more says so, and returns the number of packets.
// It fails if a burst does not reach the sink.
func (r *Testbed) Send(t Traffic, more func(sent int) bool) (sent int, err error) {
	tap, err := r.source.In.Tap(r.source.Index, false)
	if err != nil {
		return 0, err
	}
	defer tap.Close()
	defer pinToCPU()()
	for before := r.Stats().total(); more(sent); {
		for range Burst {
			if err := tap.Send(t.frame(r.sent)); err != nil {
				return sent, err
			}
			r.sent++
			sent++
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

// Open sends a packet of each connection, so that a firewall knows them all.
func (r *Testbed) Open(t Traffic) error {
	_, err := r.Send(t, func(sent int) bool { return sent < t.Connections })
	return err
}

// Cost sends some packets and returns the router's CPU time for each, in nanoseconds.
func (r *Testbed) Cost(t Traffic, packets int) (float64, error) {
	// Warm the CPU's caches, which other testbeds have used since this one last ran.
	if _, err := r.Send(t, func(sent int) bool { return sent < max(4*Burst, 2*t.Destinations) }); err != nil {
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
