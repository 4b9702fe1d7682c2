package babel

import (
	"slices"
	"time"
)

const (
	// switchDelay is how long a slightly better route must last before it is taken.
	switchDelay = 8 * time.Second
	// degradedTime is how long a degraded route is kept while no newer seqno comes.
	degradedTime = 10 * time.Second
	// unreachableTime is how long a lost destination's packets are refused. Its retraction is sent four times by then.
	unreachableTime = 16 * time.Second
	// worthAsking is the least gain for which an origin is asked for a new seqno. It is below the cost of a wired hop.
	worthAsking = 64
)

func (r *Router) markDirty(e *entry) {
	if !e.isDirty {
		e.isDirty = true
		r.dirty = append(r.dirty, e)
	}
}

func (r *Router) reselectVia(n *neighbor) {
	for _, e := range r.entries {
		if e.routeVia(n) != nil {
			r.markDirty(e)
		}
	}
}

func (r *Router) reselectAll() {
	for _, e := range r.entries {
		r.markDirty(e)
	}
	r.reselect()
}

// reselect brings the dirty entries up to date, and tells whoever must know.
func (r *Router) reselect() {
	for _, e := range r.dirty {
		e.isDirty = false
		r.selectRoute(e)
		r.report(e)
		r.advertiseChanges(e)
		r.schedule(e)
	}
	r.dirty = nil
}

// selectRoute follows RFC 8966, section 3.6, and asks for a new seqno where an unfeasible route would be better.
func (r *Router) selectRoute(e *entry) {
	hadRoute := e.selected != nil
	if hadRoute && !r.mayKeep(e, e.selected) {
		e.selected = nil
	}
	isAudible := func(rt *route) bool { return e.mayUse(rt) && rt.neighbor.state != Silent }
	best := e.best(isAudible)
	feasible := e.best(func(rt *route) bool { return isAudible(rt) && e.isFeasible(rt) })
	isDue := r.isSwitchDue(e, best)
	switch current := e.selected; {
	case current == nil && feasible == nil:
		e.selected = e.best(func(rt *route) bool { return e.mayUse(rt) && e.isFeasible(rt) })
	case feasible == nil:
	case current == nil, isDue && feasible.metric() < current.metric():
		e.selected = feasible
	case current.neighbor.state == Silent && feasible.id == current.id: // a fade must not change the gateway
		e.selected = feasible
	}

	switch current := e.selected; {
	case best != nil && !e.isFeasible(best) && (current == nil || isDue && best.metric()+worthAsking <= current.metric()):
		r.askForSeqno(e, best)
	case current != nil && e.isDegraded(current):
		r.askForSeqno(e, current)
	default:
		e.asked = nil
	}
	r.refreshIfExpiring(e)

	isCovered := e.Prefix.Bits() > 0 || e.Source.IsValid() // by a shorter prefix, perhaps
	switch {
	case e.selected != nil || e.origin != nil:
		e.heldUntil = 0
	case hadRoute && isCovered:
		e.heldUntil = r.now + unreachableTime
	}
}

// mayUse reports false for a route that the router's own announcement overrides.
func (e *entry) mayUse(rt *route) bool {
	return e.origin == nil || e.origin.Redistributed && !rt.id.IsRedistributed()
}

// mayKeep lets the selected route become unfeasible. That makes no loop: the neighbour's feasibility distance was below
// ours when we chose it, and never rises. So traffic flows on while a better route is being asked for.
func (r *Router) mayKeep(e *entry, rt *route) bool {
	if !slices.Contains(e.routes, rt) || rt.metric() == Infinity || !e.mayUse(rt) {
		return false
	}
	if !e.isDegraded(rt) {
		e.badSince = never
		return rt.id == e.reported.RouterID || e.isFeasible(rt)
	}
	e.badSince = min(e.badSince, r.now)
	if rt.id == e.reported.RouterID && r.now < e.badSince+degradedTime {
		return true
	}
	e.badSince = never
	return false
}

// isDegraded reports whether a route is far from feasible. Either a link on its way is in trouble,
// or a router has restarted without its feasibility distances, and the metric is counting to infinity.
func (e *entry) isDegraded(rt *route) bool {
	s := e.source(rt.id)
	return s != nil && !e.isFeasible(rt) && int(rt.advertised) > 2*s.metric
}

// isSwitchDue is the hysteresis: a route that is not much better than the selected one must stay better for a while.
func (r *Router) isSwitchDue(e *entry, best *route) bool {
	if best == nil || e.selected == nil || best.metric() >= e.selected.metric() {
		e.betterSince = never
		return false
	}
	e.betterSince = min(e.betterSince, r.now)
	return best.metric()*3/2 <= e.selected.metric() || r.now >= e.betterSince+switchDelay
}

// report has the owner look at the routes again, unless only a metric has drifted.
func (r *Router) report(e *entry) {
	was, now := e.reported, r.routeOf(e)
	if was.Destination != now.Destination || was.Hop != now.Hop || was.NextHop != now.NextHop || was.RouterID != now.RouterID ||
		differsMuch(was.Metric, now.Metric) {
		e.reported, r.changed = now, true
	}
}

func differsMuch(a, b int) bool {
	const least = 64
	return max(a, b)-min(a, b) >= max(min(a, b)/2, least)
}
