package olsr

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/internal/timer"
)

// linkFaults is what link probes and flap damping know of a link. They can take it down only while no
// HELLO arrives. A link that is still heard becomes the last resort, so no mistake here can cut a router off.
type linkFaults struct {
	failed bool // its probes have stopped returning
	down   bool // and no HELLO has come since

	failedOverAt instant // when routes last moved off it

	flaps       float64 // the damping penalty, which halves every flapHalfLife
	lastFlap    instant
	dampedUntil instant
}

const (
	flapHalfLife = 20 * time.Second
	dampingFlaps = 2.5 // the third in quick succession
	maxFlaps     = 8   // caps damping at a minute
)

// lastResort is the worst quality that olsrd still uses.
var lastResort = quality{minUsable, minUsable}

func (f *linkFaults) flap(now instant) {
	f.flaps = min(f.flaps*math.Exp2(-float64(now-f.lastFlap)/float64(flapHalfLife))+1, maxFlaps)
	f.lastFlap = now
	if f.flaps >= dampingFlaps {
		f.dampedUntil = now + time.Duration(math.Log2(f.flaps)*float64(flapHalfLife))
	}
}

// SetFailed passes on the result of link probes, which find a fault sooner than HELLOs.
// A link that fails is lost at once. If HELLOs still arrive on it, it is used
// only where there is no other path, until it is reported to work again.
func (r *Router) SetFailed(ifaceName string, remote netip.Addr, failed bool, now time.Time) {
	r.setTime(now)
	if l := r.link(ifaceName, remote); l != nil && l.failed != failed {
		l.failed, l.down = failed, failed
		r.updateLink(l)
	}
}

// failOver moves the routes of a lost link to their alternates, ahead of any route computation.
// The TC leaves without the usual hold-down: routers upstream keep sending this way until they receive it.
func (r *Router) failOver(l *link) {
	lost := Hop{l.iface.Name, l.remote}
	if !slices.ContainsFunc(r.routes, func(route Route) bool { return route.hop() == lost }) {
		return
	}
	l.failedOverAt = r.now
	r.routes = slices.Clone(r.routes) // callers may hold the old table
	for i := range r.routes {
		route := &r.routes[i]
		if route.Alternate == lost {
			route.Alternate = Hop{}
		} else if route.hop() == lost && route.Alternate != (Hop{}) {
			route.Interface, route.Gateway = route.Alternate.Interface, route.Alternate.Gateway
			route.Alternate = Hop{}
		}
	}
	const installTime = 2 * time.Millisecond // for the owner to install the alternates first
	r.routeTimer.Expedite(r.now + installTime)
	r.tcTimer.Expedite(r.now + r.jitter(failoverJitter))
	r.linkLost = true
}

// advertiseRecovery advertises a link that was lost lately as quickly as it advertised the loss.
// The backoff that the loss has caused would otherwise cut routers off for seconds.
func (r *Router) advertiseRecovery(l *link) {
	if r.now-l.failedOverAt < 2*r.config.TCInterval {
		l.iface.helloTimer.Expedite(r.now + r.jitter(failoverJitter))
		r.tcTimer.Expedite(r.now + timer.HelloJitter + r.jitter(timer.HelloJitter))
	}
}

// failoverJitter delays the most urgent messages, so that both ends of a link do not send at the same moment.
const failoverJitter = 5 * time.Millisecond
