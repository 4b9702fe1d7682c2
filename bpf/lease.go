package bpf

import (
	"time"

	"golang.org/x/sys/unix"
)

// uptime reads the programs' clock.
func uptime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every kernel has this clock
	return time.Duration(now.Nano())
}

// Lease has the programs pass every packet to the kernel once term is over,
// until it is called again. Before the first call they work without end.
func (d *Datapath) Lease(term time.Duration) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.settings.LeaseEnd = uint32(max(uptime()+term, 0) >> cLimitLEASE_SHIFT)
	d.put(cMapSettings, new(uint32(0)), &d.settings)
	return d.err
}
