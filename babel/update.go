package babel

import (
	"cmp"
	"fmt"
	"time"

	"meshflow/babel/internal/wire"
)

// holdTime returns how long a route lasts without an update (RFC 8966, appendix B).
func holdTime(interval time.Duration) time.Duration { return interval * 7 / 2 }

// receiveUpdate follows RFC 8966, section 3.5.3. It keeps unfeasible routes, since they show whom to ask for a newer seqno.
func (r *Router) receiveUpdate(n *neighbor, u wire.Update) error {
	d, id := Destination(u.Destination), RouterID(u.RouterID)
	if !d.Prefix.IsValid() {
		r.removeRoutesVia(n)
		return nil
	}
	if u.Metric == Infinity || id == r.id || id == r.redistributedID {
		r.retract(n, d)
		return nil
	}
	if err := checkDestination(d); err != nil {
		return fmt.Errorf("the route to %v: %w", d.Prefix, err)
	}
	if u.Metric == 0 && id != n.id && !id.IsRedistributed() {
		n.id, r.changed = id, true
	}
	added := r.in.apply(d, id, n.Hop)
	if added >= Infinity {
		r.stats.Filtered++
		r.retract(n, d)
		return nil
	}
	e, rt, err := r.findOrAddRoute(n, d)
	if err != nil {
		return err
	}
	*rt = route{
		neighbor: n, nextHop: cmp.Or(u.NextHop, n.Neighbor), id: id, seqno: u.Seqno,
		advertised: u.Metric, added: asMetric(added), penalty: r.penaltyOf(d, id),
		intervalMs: uint32(u.Interval.Milliseconds()), expires: r.now + holdTime(u.Interval),
	}
	r.markDirty(e)
	return nil
}

func (r *Router) retract(n *neighbor, d Destination) {
	if e := r.byDest[d]; e != nil {
		r.removeRoutes(e, func(rt *route) bool { return rt.neighbor == n })
	}
}

func (r *Router) findOrAddRoute(n *neighbor, d Destination) (*entry, *route, error) {
	e := r.byDest[d]
	if e != nil && e.routeVia(n) != nil {
		return e, e.routeVia(n), nil
	}
	switch {
	case r.routeCount >= maxRoutes:
		return nil, nil, r.overLimit("routes", maxRoutes)
	case e == nil && len(r.entries) >= maxDestinations:
		return nil, nil, r.overLimit("destinations", maxDestinations)
	}
	e = r.addEntry(d)
	rt := &route{neighbor: n}
	e.routes = append(e.routes, rt)
	r.routeCount++
	return e, rt, nil
}
