package olsr

import (
	"math"
	"time"
)

// This file notices that the router lacks CPU time. To hurry then only adds to the work, its own and its
// neighbours'. So a starved router computes routes seldom, sends only with its HELLOs or in full packets, and repeats nothing.

const (
	latenessWindow = 4 * time.Second
	// The router is starved if its timers have waited for this share of the time. One stall is not enough, however long.
	starvedShare = 0.25
	maxStall     = 500 * time.Millisecond
	// Being quiet relieves the CPU, so the state must outlast its signs.
	starvedHold     = 10 * time.Second
	starvedRouteGap = 3 * time.Second
)

type starvation struct {
	lateness     time.Duration // the sum of how late Tick has come, which decays over latenessWindow
	tickedAt     instant
	starvedUntil instant
}

func (r *Router) starved() bool { return r.now < r.starvedUntil }

// countLateness takes a Tick that was due earlier.
func (r *Router) countLateness(due instant) {
	decay := math.Exp(-float64(r.now-r.tickedAt) / float64(latenessWindow))
	r.lateness = time.Duration(float64(r.lateness)*decay) + min(max(r.now-due, 0), maxStall)
	r.tickedAt = r.now
	if float64(r.lateness) > starvedShare*float64(latenessWindow) {
		r.starvedUntil = r.now + starvedHold
	}
}
