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

// coarseTime returns the time after d, in the programs' unit of about a quarter second since boot.
func coarseTime(d time.Duration) uint32 { return uint32(max(uptime()+d, 0) >> cLimitLEASE_SHIFT) }

// Lease sets a watchdog: once term is over, the programs pass every packet to the kernel
// until Lease is called again. Before the first call there is no deadline.
func (d *Datapath) Lease(term time.Duration) error {
	return d.changeSettings(func(s *cSettings) { s.LeaseEnd = coarseTime(term) })
}

func (d *Datapath) changeSettings(change func(*cSettings)) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	change(&d.settings)
	d.put(cMapSettings, new(uint32(0)), &d.settings)
	return d.err
}
