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
	silent bool // routes avoid it where they have an alternate, but the mesh is not told
	failed bool // its probes have stopped returning
	down   bool // and it is withdrawn, until a HELLO comes

	withdrawnByNeighbor bool    // in a TC, and no HELLO has come since
	lostAt              instant // when it last became unusable

	flaps       float64 // the damping penalty, which halves every flapHalfLife
	lastFlap    instant
	dampedUntil instant
}

const (
	flapHalfLife = 20 * time.Second
	dampingFlaps = 2.5 // the third in quick succession
	maxFlaps     = 8   // caps damping at a minute

	// failoverJitter delays the most urgent messages, so that both ends of a link do not send at the same moment.
	failoverJitter = 5 * time.Millisecond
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

// SetSilent repairs locally: while a link is silent, its routes use their alternates. No other router is told.
func (r *Router) SetSilent(ifaceName string, remote netip.Addr, silent bool, now time.Time) {
	r.setTime(now)
	l := r.link(ifaceName, remote)
	if l == nil || l.silent == silent {
		return
	}
	l.silent = silent
	if silent {
		r.useAlternates(l)
	}
	r.revision.Shape++
	r.routeTimer.Trigger(r.now, installTime)
}

// SetFailed passes on the result of link probes, which find a fault sooner than HELLOs. A link that fails is lost
// at once, unless it is the only way to its neighbour. Then, or if HELLOs still arrive on it,
// it is used only where there is no other path, until it is reported to work again.
func (r *Router) SetFailed(ifaceName string, remote netip.Addr, failed bool, now time.Time) {
	r.setTime(now)
	l := r.link(ifaceName, remote)
	if l == nil || l.failed == failed {
		return
	}
	// To withdraw the only way gains nothing, and after a fade its routes would have to spread again.
	l.failed, l.down = failed, failed && !r.isOnlyWay(l)
	if failed {
		l.estimator.resumed = true // what an outage loses says nothing of the link's quality afterwards
	}
	before := l.cost
	r.updateLink(l)
	if l.cost != Unusable && before != Unusable && majorChange(l.cost, before) {
		r.advertiseAtOnce(l)
	}
}

// isOnlyWay is false in controller-only mode, where the router does not know the other ways.
func (r *Router) isOnlyWay(l *link) bool {
	return r.detour(l) == 0 && !r.leadsToSpareGateway(l) && !r.control.ControllerOnly()
}

// detour returns the hops of the best way to a link's neighbour without that link, or 0 if there is none.
func (r *Router) detour(l *link) int {
	if best := l.neighbor.bestLinkBut(l); best != nil {
		return 1
	}
	to := r.routers[l.neighbor.main]
	switch {
	case to == nil:
		return 0
	case to.best.first == l:
		return int(to.second.hops)
	}
	return int(to.best.hops)
}

// leadsToSpareGateway reports whether a link leads to a gateway that another one could replace.
func (r *Router) leadsToSpareGateway(l *link) bool {
	behind, elsewhere := false, slices.ContainsFunc(r.networks, IsDefault)
	for _, main := range r.gateways {
		if gateway := r.routers[main]; gateway != nil && gateway.best.first == l {
			behind = true
		} else {
			elsewhere = true
		}
	}
	return behind && elsewhere
}

// installTime lets the owner install the alternates before a route computation begins.
const installTime = 2 * time.Millisecond

// useAlternates moves a link's routes to their alternates, ahead of any route computation. It reports whether the link had routes.
func (r *Router) useAlternates(l *link) bool {
	lost := l.hop()
	if !slices.ContainsFunc(r.routes, func(route Route) bool { return route.hop() == lost }) {
		return false
	}
	r.routes, r.changed = slices.Clone(r.routes), true // callers may hold the old table
	for i := range r.routes {
		route := &r.routes[i]
		if route.Alternate == lost {
			route.Alternate = Hop{}
		} else if route.hop() == lost {
			route.useAlternate()
		}
	}
	return true
}

// failOver handles a link that has become unusable.
func (r *Router) failOver(l *link) {
	l.lostAt = r.now
	if !r.useAlternates(l) && !l.silent && !l.failed {
		return
	}
	r.routeTimer.Expedite(r.now + installTime)
	if !l.withdrawnByNeighbor || r.config.Metric == MetricHops { // else one end's TC has removed the link for both
		r.advertiseAtOnce(l)
	}
}

// advertiseAtOnce sends a TC without the usual hold-down: routers upstream keep sending this way until they receive it.
// A HELLO goes with it, since other MPRs may now have to relay it.
func (r *Router) advertiseAtOnce(l *link) {
	due := r.now + r.jitter(failoverJitter)
	l.iface.helloTimer.Expedite(due)
	r.tcTimer.Expedite(due)
	r.linkLost = true
}

// advertiseRecovery advertises a link that was lost lately as quickly as it advertised the loss.
// The backoff that the loss has caused would otherwise cut routers off for seconds.
func (r *Router) advertiseRecovery(l *link) {
	if r.now-l.lostAt < 2*r.config.TCInterval && !r.moving() {
		l.iface.helloTimer.Expedite(r.now + r.jitter(failoverJitter))
		r.tcTimer.Expedite(r.now + timer.HelloJitter + r.jitter(timer.HelloJitter))
	}
}
