package olsr

import (
	"net/netip"
	"time"

	"meshflow/olsr/internal/control"
	"meshflow/olsr/wire"
)

// MaxBeaconValidity is the longest that a beacon holds, whatever it says.
const MaxBeaconValidity = control.MaxBeaconValidity

// SendBeacon tells the mesh of a controller at the router's main address. It fills in Seq, Path and Cost.
func (r *Router) SendBeacon(b wire.Beacon, validity time.Duration, now time.Time) {
	r.setTime(now)
	r.control.SendBeacon(b, validity, r.now)
}

// AwaitController makes a new router controller-only. It then floods nothing
// while a controller is in charge, nor at first while one may turn up.
func (r *Router) AwaitController(now time.Time) {
	r.setTime(now)
	r.control.AwaitController(r.now)
}

// ExpectController prolongs the first wait for a controller. Call it when a trusted beacon has come, in either family.
func (r *Router) ExpectController() { r.control.ExpectController() }

// Quiet reports whether the router floods nothing, and so relies on a controller's routes.
func (r *Router) Quiet() bool { return r.control.Quiet() }

// SetControlled says whether a controller is in charge. Only a controller-only router cares.
func (r *Router) SetControlled(controlled bool, now time.Time) {
	r.setTime(now)
	r.control.SetControlled(controlled, r.now)
}

// A NextHop is a controller's route. Via is a neighbour's main address, or zero to remove the route.
type NextHop struct {
	Prefix netip.Prefix
	Via    netip.Addr
}

func controlNextHops(hops []NextHop) []control.NextHop {
	converted := make([]control.NextHop, len(hops))
	for i, h := range hops {
		converted[i] = control.NextHop(h)
	}
	return converted
}

// CheckNextHops returns why SetNextHops cannot take a change.
func (r *Router) CheckNextHops(reset bool, hops []NextHop) error {
	return r.control.CheckNextHops(reset, controlNextHops(hops))
}

// SetNextHops makes a change that CheckNextHops has passed, and ignores the other
// family. Routes follow in a moment, so that the parts of a long change take effect together.
func (r *Router) SetNextHops(reset bool, hops []NextHop, now time.Time) {
	const batchDelay = 200 * time.Millisecond
	r.setTime(now)
	r.control.SetNextHops(reset, controlNextHops(hops))
	r.routeTimer.Trigger(r.now, batchDelay)
}

// Settle makes a pending route computation due at the next Tick.
func (r *Router) Settle() {
	if r.routeTimer.Due != never {
		r.routeTimer.Due = r.now
	}
}
