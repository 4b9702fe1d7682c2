package babel

import "time"

// SetPenalty sets a function that returns what to add to the metric of an origin's route, or Infinity to refuse it.
// It may be nil. Unlike a filter it discards no route, so setting another needs no exchange with the neighbours.
func (r *Router) SetPenalty(penalty func(Destination, RouterID) int, now time.Time) {
	r.setTime(now)
	r.penalty = penalty
	for _, e := range r.entries {
		for _, rt := range e.routes {
			if current := r.penaltyOf(e.Destination, rt.id); current != rt.penalty {
				rt.penalty = current
				r.markDirty(e)
			}
		}
	}
	r.reselect()
}

func (r *Router) penaltyOf(d Destination, id RouterID) uint16 {
	if r.penalty == nil {
		return 0
	}
	return asMetric(r.penalty(d, id))
}

// Refused lists, once for each destination, the routes whose penalty is Infinity.
func (r *Router) Refused() (routes []Route) {
	for _, e := range r.entries {
		for _, rt := range e.routes {
			if rt.penalty == Infinity {
				routes = append(routes, Route{e.Destination, rt.neighbor.Hop, rt.nextHop, rt.id, rt.seqno, Infinity})
				break
			}
		}
	}
	return routes
}
