package daemon

import "time"

const beatSpacing = 1500 * time.Millisecond

// heartbeat tells the plane that the OLSR loop runs. That loop calls it at least every 2 s. It never waits.
func (p *plane) heartbeat() {
	if now := time.Now(); now.Sub(p.lastBeat) >= beatSpacing {
		p.lastBeat = now
		p.beats.post(struct{}{})
	}
}
