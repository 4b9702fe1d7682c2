package olsr

import (
	"math"
	"time"
)

// This file notices that routers move, and then sends HELLOs as often as the neighbours change.
//
// Only arrivals count: routers that were in the mesh before, and have come into range. Links that are
// lost would also count a full queue, and so make a congested router louder.

const (
	arrivalWindow = 8 * time.Second
	// The router counts as moving from this many arrivals in the window, until they fall to half as many.
	arrivalsToMove = 2.5
	// A router that has been known for less has only just started, and a link that was lost for less has only faded.
	settledAfter, absentAfter = 10 * time.Second, 2 * time.Second

	hellosPerArrival = 3
	minHelloInterval = 200 * time.Millisecond
)

type motion struct {
	arrivals    float64 // decays over arrivalWindow
	arrivedAt   instant
	movingUntil instant
}

func (r *Router) moving() bool { return r.now < r.movingUntil }

func (r *Router) recentArrivals() float64 {
	return r.arrivals * math.Exp(-float64(r.now-r.arrivedAt)/float64(arrivalWindow))
}

// countArrival takes a link that has become usable.
func (r *Router) countArrival(l *link) {
	known := r.routers[l.neighbor.main]
	if known == nil || known.best.first == nil || r.now-known.knownSince < settledAfter || r.now-l.lostAt < absentAfter {
		return
	}
	r.arrivals, r.arrivedAt = r.recentArrivals()+1, r.now
	if r.arrivals >= arrivalsToMove || r.moving() {
		r.movingUntil = r.now + time.Duration(math.Log(2*r.arrivals/arrivalsToMove)*float64(arrivalWindow))
	}
}

// helloInterval shortens the configured interval while the router is moving. Cables do not move.
func (r *Router) helloInterval(i *iface, configured time.Duration) time.Duration {
	if !r.moving() || i.Ether {
		return configured
	}
	interval := time.Duration(float64(arrivalWindow) / (hellosPerArrival * r.recentArrivals()))
	return min(max(interval, minHelloInterval), configured)
}

// maxTCGap bounds the backoff of triggered TCs. While the router moves, changes never stop coming.
func (r *Router) maxTCGap() time.Duration {
	if r.moving() {
		return minTCGap
	}
	return r.config.TCInterval
}
