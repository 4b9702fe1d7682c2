package babel

import (
	"errors"
	"net/netip"
	"slices"
	"time"
)

// An entry is all that the router knows of one destination: the route table's and the source table's part.
type entry struct {
	Destination
	routes  []*route
	sources []source
	origin  *Origin // if the router announces it
	// inheritedUntil is set while origin stems from before a restart, and its owner has yet to confirm it.
	inheritedUntil instant

	selected    *route
	reported    Route   // what the owner was last told to look at
	betterSince instant // since when a better route than the selected one has been on offer, or never
	badSince    instant // since when the selected route has been degraded, or never
	heldUntil   instant // after its last route was lost

	advertised   advertisement // in the last triggered update
	latest       advertisement // as of the last selection
	retractUntil instant       // full updates repeat a retraction until then
	repeats      int           // of the latest urgent update, still to come
	repeatAt     instant

	asked, forwarded *request

	wakeAt  instant
	isDirty bool
}

// A route is what one neighbour advertises for a destination. Routes are most of a router's memory, so it is packed into 64 bytes.
type route struct {
	neighbor   *neighbor
	nextHop    netip.Addr
	id         RouterID
	expires    instant
	intervalMs uint32
	seqno      uint16
	advertised uint16 // the neighbour's metric
	added      uint16 // by the input filter
	penalty    uint16
	refreshing bool // a route request is out, because the route is about to expire
}

func (rt *route) metric() int {
	return addMetrics(int(rt.advertised)+int(rt.added)+int(rt.penalty), rt.neighbor.cost)
}

// refreshAt is one update interval before the route expires.
func (rt *route) refreshAt() instant { return rt.expires - instant(rt.intervalMs)*time.Millisecond }

func asMetric(value int) uint16 { return uint16(min(value, Infinity)) }

// A source holds a feasibility distance: the best that this router has advertised for one origin of a destination.
type source struct {
	id      RouterID
	seqno   uint16
	metric  int
	expires instant
}

func (e *entry) source(id RouterID) *source {
	for i := range e.sources {
		if e.sources[i].id == id {
			return &e.sources[i]
		}
	}
	return nil
}

// isFeasible reports whether a route cannot lead back through this router (RFC 8966, section 3.5.1).
func (e *entry) isFeasible(rt *route) bool {
	s := e.source(rt.id)
	if s == nil {
		return len(e.sources) < maxSources
	}
	return s.isBeatenBy(rt.seqno, int(rt.advertised))
}

func (s *source) isBeatenBy(seqno uint16, metric int) bool {
	return newer(seqno, s.seqno) || seqno == s.seqno && metric < s.metric
}

func (e *entry) routeVia(n *neighbor) *route {
	for _, rt := range e.routes {
		if rt.neighbor == n {
			return rt
		}
	}
	return nil
}

// best returns the finite route with the lowest metric among some, or nil. Of equals it takes the selected one.
func (e *entry) best(counts func(*route) bool) (best *route) {
	least := Infinity
	for _, rt := range e.routes {
		if metric := rt.metric(); (metric < least || metric == least && best != nil && rt == e.selected) && counts(rt) {
			best, least = rt, metric
		}
	}
	return best
}

func (r *Router) addEntry(d Destination) *entry {
	e := r.byDest[d]
	if e == nil {
		e = &entry{Destination: d, betterSince: never, badSince: never, advertised: advertisement{id: r.id, metric: Infinity}}
		r.byDest[d] = e
		r.entries = append(r.entries, e)
	}
	return e
}

func (r *Router) removeRoutes(e *entry, matches func(*route) bool) {
	before := len(e.routes)
	e.routes = slices.DeleteFunc(e.routes, matches)
	if len(e.routes) < before {
		r.routeCount -= before - len(e.routes)
		r.markDirty(e)
	}
}

func (r *Router) removeRoutesVia(n *neighbor) {
	for _, e := range r.entries {
		r.removeRoutes(e, func(rt *route) bool { return rt.neighbor == n })
	}
}

// runEntryTimers selects anew for the entries whose time has come, and forgets those that hold nothing.
func (r *Router) runEntryTimers() {
	if r.now >= r.entriesDue {
		r.entriesDue = never
		r.entries = slices.DeleteFunc(r.entries, func(e *entry) bool {
			if r.now < e.wakeAt {
				r.entriesDue = min(r.entriesDue, e.wakeAt)
				return false
			}
			r.expire(e)
			if len(e.routes)+len(e.sources) > 0 || e.origin != nil || e.reported.Prefix.IsValid() || r.now < e.retractUntil {
				r.markDirty(e)
				return false
			}
			delete(r.byDest, e.Destination)
			return true
		})
	}
	r.reselect()
	r.wakeAt(r.entriesDue)
}

func (r *Router) expire(e *entry) {
	r.removeRoutes(e, func(rt *route) bool { return r.now >= rt.expires })
	e.sources = slices.DeleteFunc(e.sources, func(s source) bool { return r.now >= s.expires })
	if e.inheritedUntil != 0 && r.now >= e.inheritedUntil {
		e.origin, e.inheritedUntil = nil, 0
	}
}

// schedule sets an entry's timer to its earliest deadline.
func (r *Router) schedule(e *entry) {
	const granularity = 50 * time.Millisecond // so that one pass over the table serves many entries
	const idle = time.Minute                  // after which an entry that holds nothing goes
	e.wakeAt = r.now + idle
	consider := func(t instant) {
		if t > r.now {
			e.wakeAt = min(e.wakeAt, t)
		}
	}
	for _, rt := range e.routes {
		consider(rt.expires)
	}
	if e.selected != nil {
		consider(e.selected.refreshAt())
	}
	if e.betterSince != never {
		consider(e.betterSince + switchDelay)
	}
	if e.badSince != never {
		consider(e.badSince + degradedTime)
	}
	if e.asked != nil {
		consider(e.asked.repeatAt)
	}
	if e.repeats > 0 {
		consider(e.repeatAt)
	}
	consider(e.heldUntil)
	consider(e.inheritedUntil)
	e.wakeAt += granularity - e.wakeAt%granularity
	r.entriesDue = min(r.entriesDue, e.wakeAt)
	r.wakeAt(r.entriesDue)
}

var unroutable = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"), netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("224.0.0.0/4"),
	netip.MustParsePrefix("255.255.255.255/32"), netip.MustParsePrefix("::/127"), netip.MustParsePrefix("::ffff:0:0/96"),
	netip.MustParsePrefix("fe80::/10"), netip.MustParsePrefix("ff00::/8"),
}

func isRoutable(p netip.Prefix) bool {
	return !slices.ContainsFunc(unroutable, func(u netip.Prefix) bool { return p.Bits() >= u.Bits() && u.Contains(p.Addr()) })
}

func checkDestination(d Destination) error {
	switch {
	case !d.Prefix.IsValid() || !isRoutable(d.Prefix) || !isRoutable(d.Source):
		return errors.New("it cannot be routed")
	case d.Source.IsValid() && (d.Prefix.Addr().Is4() || d.Source.Addr().Is4()):
		return errors.New("only IPv6 routes can be source-specific")
	}
	return nil
}

// Routes lists the selected routes, and the destinations that have just lost theirs.
func (r *Router) Routes() []Route {
	routes := make([]Route, 0, len(r.entries))
	for _, e := range r.entries {
		if route := r.routeOf(e); route.Prefix.IsValid() {
			routes = append(routes, route)
		}
	}
	return routes
}

// routeOf returns the zero value for an entry that the kernel needs no route for.
func (r *Router) routeOf(e *entry) Route {
	switch rt := e.selected; {
	case rt != nil:
		return Route{e.Destination, rt.neighbor.Hop, rt.nextHop, rt.id, rt.seqno, rt.metric()}
	case r.now < e.heldUntil:
		return Route{Destination: e.Destination, RouterID: e.reported.RouterID, Metric: Infinity}
	}
	return Route{}
}
