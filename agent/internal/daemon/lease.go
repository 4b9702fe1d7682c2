package daemon

import (
	"time"

	"meshflow/flowtable"
)

const (
	// leaseTerm is how long flows outlive a daemon that has died or hangs.
	leaseTerm = 10 * time.Second
	// longLease covers the verifying of programs, which takes a small router long.
	longLease   = time.Minute
	beatSpacing = 1500 * time.Millisecond
)

// heartbeat tells the plane and the manager's watchdog that the OLSR loop runs. That loop calls
// it at least every 2 s, also while the plane waits for the verifier. It never waits.
func (p *plane) heartbeat() {
	if now := time.Now(); now.Sub(p.lastBeat) >= beatSpacing {
		p.lastBeat = now
		p.beats.post(struct{}{})
		manager.Alive()
	}
}

// renewLease follows a heartbeat, so it runs only while the OLSR loop, the plane and the switch all do.
func (p *plane) renewLease() {
	p.channel.Inspect(func(*flowtable.Pipeline) { p.lease(leaseTerm) })
}

func (p *plane) lease(term time.Duration) {
	if p.off != "" {
		return
	}
	if err := p.datapath.Lease(term); err != nil {
		p.failure.post(err)
	}
}
