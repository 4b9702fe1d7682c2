package olsr

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"
)

const (
	// A controller-only router starts to flood if it hears no beacon in the first
	// of these times, or has no controller in the second.
	beaconWait, controllerWait = 5 * time.Second, 15 * time.Second
	// partingValidity is that of the last flood before silence, which nobody must believe for long.
	partingValidity = 20 * time.Second
	// A lost controller's routes serve this long where nothing has replaced them.
	formerValidity = time.Minute
	maxPaths       = 1 << 15
)

// control is the state of a controller-only router.
type control struct {
	controlled         bool
	started, waitUntil instant
	flooded            bool // since it was last quiet
	// The next hops, by main address, that the controller has given, and those of one that was lost.
	paths, former map[netip.Prefix]netip.Addr
	formerUntil   instant
}

// AwaitController makes a new router controller-only. It then floods nothing
// while a controller is in charge, nor at first while one may turn up.
func (r *Router) AwaitController(now time.Time) {
	r.setTime(now)
	r.control = &control{started: r.now, waitUntil: r.now + beaconWait, formerUntil: never, paths: map[netip.Prefix]netip.Addr{}}
}

// ExpectController says that a trusted beacon has come, in whichever family.
func (r *Router) ExpectController() {
	if c := r.control; c != nil && c.waitUntil != never {
		c.waitUntil = c.started + controllerWait
	}
}

// Quiet reports whether the router floods nothing, and so relies on a controller's routes.
func (r *Router) Quiet() bool {
	return r.control != nil && (r.control.controlled || r.control.waitUntil != never)
}

// SetControlled says whether a controller is in charge. Only a controller-only router cares.
func (r *Router) SetControlled(controlled bool, now time.Time) {
	c := r.control
	if r.setTime(now); c == nil || c.controlled == controlled {
		return
	}
	if c.controlled, c.waitUntil = controlled, never; controlled {
		if c.flooded {
			r.floodFor(partingValidity, 255, true)
		}
		c.flooded = false
		return
	}
	if len(c.paths) > 0 {
		c.former, c.formerUntil, c.paths = c.paths, r.now+formerValidity, map[netip.Prefix]netip.Addr{}
	}
	for _, s := range r.sources {
		if s.addr != r.main {
			s.joinAt, s.joinGap = r.now, 0
		}
	}
	r.startFlooding()
}

func (r *Router) startFlooding() {
	r.control.flooded = true
	r.announce()
	r.tcTimer.hurry(r.now + r.jitter(helloJitter))
	r.askTimer.trigger(r.now, 3*helloJitter)
	r.reroute()
}

func (r *Router) tendControl() {
	c := r.control
	if c == nil {
		return
	}
	if r.now >= c.waitUntil {
		c.waitUntil = never
		r.startFlooding()
	}
	if r.now >= c.formerUntil {
		c.former, c.formerUntil = nil, never
		r.routeTimer.trigger(r.now, 0)
	}
}

func (c *control) next() instant {
	if c == nil {
		return never
	}
	return min(c.waitUntil, c.formerUntil)
}

// A NextHop is a controller's route. Via is a neighbour's main address, or zero to remove the route.
type NextHop struct {
	Prefix netip.Prefix
	Via    netip.Addr
}

// CheckNextHops returns why SetNextHops cannot take a change.
func (r *Router) CheckNextHops(reset bool, hops []NextHop) error {
	if r.control == nil || !r.control.controlled {
		return errNotControlled
	}
	kept, added := r.control.paths, 0
	if reset {
		kept = nil
	}
	for _, h := range hops {
		if !r.serves(h.Prefix) || !h.Via.IsValid() {
			continue
		}
		if !routable(h.Via) || h.Via.Is4() != r.main.Is4() || !routablePrefix(h.Prefix) {
			return fmt.Errorf("%v cannot be routed via %v", h.Prefix, h.Via)
		}
		if _, known := kept[h.Prefix]; !known {
			added++
		}
	}
	if len(kept)+added > maxPaths {
		return fmt.Errorf("%w: %d routes of a controller", errLimit, maxPaths)
	}
	return nil
}

// SetNextHops makes a change that CheckNextHops has passed, and ignores the other
// family. Routes follow in a moment, so that the parts of a long change take effect together.
func (r *Router) SetNextHops(reset bool, hops []NextHop, now time.Time) {
	const gathering = 200 * time.Millisecond
	r.setTime(now)
	c := r.control
	if reset {
		c.former = nil
		clear(c.paths)
	}
	for _, h := range hops {
		if delete(c.former, h.Prefix); h.Via.IsValid() && r.serves(h.Prefix) {
			c.paths[h.Prefix] = h.Via
		} else {
			delete(c.paths, h.Prefix)
		}
	}
	r.routeTimer.trigger(r.now, gathering)
}

// Settle has the next Tick bring the routes up to date.
func (r *Router) Settle() {
	if r.routeTimer.due != never {
		r.routeTimer.due = r.now
	}
}

// overlay adds a controller-only router's other routes to OLSR's, and keeps the first of each prefix by Source.
func (r *Router) overlay(table []Route) []Route {
	c := r.control
	maps.DeleteFunc(c.former, func(prefix netip.Prefix, _ netip.Addr) bool {
		_, replaced := slices.BinarySearchFunc(table, prefix, compareRoute)
		return replaced
	})
	table = r.trailRoutes(table)
	add := func(paths map[netip.Prefix]netip.Addr, source Source) {
		for prefix, via := range paths {
			n := r.neighbors[via]
			if n == nil || n.bestLink() == nil || r.owns(prefix) || !prefix.IsSingleIP() && r.policy.denies(prefix, netip.Addr{}) {
				continue
			}
			table = append(table, Route{Prefix: prefix, Interface: n.bestLink().iface.Name, Gateway: n.bestLink().remote, Source: source})
		}
	}
	add(c.paths, FromController)
	add(c.former, FromLostController)
	slices.SortStableFunc(table, func(a, b Route) int { return cmp.Or(a.Prefix.Compare(b.Prefix), cmp.Compare(a.Source, b.Source)) })
	return slices.CompactFunc(table, func(a, b Route) bool { return a.Prefix == b.Prefix })
}
