package olsr

import (
	"net/netip"
	"slices"
	"time"
)

// This file keeps routers from forming loops while news of a change spreads. A router that changes its next hop
// before that neighbour has changed its own gets its packets back. So those nearer to the destination change first,
// in the manner of RFC 6976, but each router works out its turn from its own costs.

const (
	// orderingStep outlasts the time in which the news reaches the next router, and that installs its routes.
	orderingStep = 20 * time.Millisecond
	// A dead route is worse than a short loop, so the wait is bounded.
	maxOrderingSteps = 4
	// News of a better path is relayed in less of a hurry.
	stepsPerHop = 5
	// Measured costs wander, so a path that is hardly better must stay so for this long.
	driftHold = 2 * time.Second
)

// A deferredRoute waits to replace the one in the table.
type deferredRoute struct {
	Route
	due instant
}

// deferChanges puts the old routes back into a new table where it is too early to change them.
func (s *spf) deferChanges() {
	waiting := s.deferred
	s.deferred, s.deferredDue = nil, never
	for i := range s.table {
		route := &s.table[i]
		old := findRoute(s.routes, route.Prefix)
		if old == nil || old.hop() == route.hop() || old.Source != FromOLSR || s.link(old.Interface, old.Gateway) == nil || s.starved() {
			continue
		}
		due := s.now + time.Duration(s.stepsToWait(old, route))*orderingStep
		if s.onlyDrifted(old) {
			due = s.now + driftHold
		}
		if earlier, known := waiting[route.Prefix]; known {
			due = min(due, earlier.due)
		}
		if due <= s.now {
			continue
		}
		if s.deferred == nil {
			s.deferred = map[netip.Prefix]deferredRoute{}
		}
		s.deferred[route.Prefix] = deferredRoute{*route, due}
		s.deferredDue = min(s.deferredDue, due)
		*route = *old
	}
	s.worsened, s.computedShape = false, s.revision.Shape
}

// applyDeferred changes the routes whose turn has come, without a new route computation.
func (r *Router) applyDeferred() {
	r.routes, r.changed = slices.Clone(r.routes), true // callers may hold the old table
	r.deferredDue = never
	for prefix, d := range r.deferred {
		if d.due > r.now {
			r.deferredDue = min(r.deferredDue, d.due)
			continue
		}
		delete(r.deferred, prefix)
		// If the new link has failed meanwhile, a route computation is already due.
		old, l := findRoute(r.routes, prefix), r.link(d.Interface, d.Gateway)
		if old != nil && old.Source == FromOLSR && l != nil && l.cost != Unusable && !l.silent {
			*old = d.Route
		}
	}
}

func (s *spf) stepsToWait(old, route *Route) int {
	if s.stillWorks(old) { // so there is no hurry, and each hop waits for the next
		return stepsPerHop * (route.Hops - 1)
	}
	if route.Cost < old.Cost {
		return 0
	}
	// Where the new next hop used to send through this router, its cost has risen less by a round trip over their link.
	// So the rise of our own cost tells how many routers must change first. A quarter of the link allows for noise.
	link := uint64(s.link(route.Interface, route.Gateway).cost)
	return int(min((uint64(route.Cost-old.Cost)+link/4)/(2*link), maxOrderingSteps))
}

// onlyDrifted reports whether a route has lost to another by a small change of costs. Keeping it cannot
// make a loop: it is dearer by less than its first link, so its next hop is still nearer than this router.
func (s *spf) onlyDrifted(old *Route) bool {
	l, owner := s.link(old.Interface, old.Gateway), s.routers[old.Originator]
	if s.revision.Shape != s.computedShape || l.silent || owner == nil || owner.second.first != l {
		return false
	}
	return owner.second.cost-owner.best.cost < l.cost/4
}

// stillWorks reports whether nothing has got worse, or a path that starts like the route has hardly become dearer.
func (s *spf) stillWorks(old *Route) bool {
	l, owner := s.link(old.Interface, old.Gateway), s.routers[old.Originator]
	if l.cost == Unusable || l.silent || owner == nil {
		return false
	}
	like := func(p path) bool { return p.first == l && p.cost <= old.Cost+old.Cost/8 }
	return !s.worsened || like(owner.best) || like(owner.second)
}
