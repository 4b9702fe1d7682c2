package control

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"time"

	"meshflow/olsr/internal/timer"
	"meshflow/olsr/internal/valid"
)

const (
	// A controller-only router starts to flood if it hears no beacon within
	// beaconTimeout of its start, or has no controller within controllerTimeout.
	beaconTimeout, controllerTimeout = 5 * time.Second, 15 * time.Second
	// staleTime is how long a lost controller's routes are kept where OLSR has not replaced them.
	staleTime   = time.Minute
	maxNextHops = 1 << 15
)

// mode says whether the router relies on a controller, and holds the routes that it has from one.
type mode struct {
	controllerOnly     bool
	controlled         bool // a controller is in charge
	started, waitUntil timer.Instant

	// Neighbours' main addresses by destination: from the controller in charge, and from one that was lost.
	nextHops, stale map[netip.Prefix]netip.Addr
	staleUntil      timer.Instant
}

func newMode() mode {
	return mode{waitUntil: timer.Never, staleUntil: timer.Never, nextHops: map[netip.Prefix]netip.Addr{}}
}

// AwaitController makes the router controller-only, and starts the wait for a controller.
func (m *mode) AwaitController(now timer.Instant) {
	*m = newMode()
	m.controllerOnly = true
	m.started, m.waitUntil = now, now+beaconTimeout
}

// ExpectController prolongs that wait, unless it is over.
func (m *mode) ExpectController() {
	if m.waitUntil != timer.Never {
		m.waitUntil = m.started + controllerTimeout
	}
}

// ControllerOnly reports whether AwaitController has been called.
func (m *mode) ControllerOnly() bool { return m.controllerOnly }

// Quiet reports whether the router must flood nothing, since a controller is in charge or awaited.
func (m *mode) Quiet() bool { return m.controlled || m.waitUntil != timer.Never }

// SetControlled says whether a controller is in charge. Only a controller-only router cares.
func (p *Protocol) SetControlled(controlled bool, now timer.Instant) {
	if !p.controllerOnly || p.controlled == controlled {
		return
	}
	wasFlooding := !p.Quiet()
	p.controlled = controlled
	p.waitUntil = timer.Never
	if !controlled {
		p.controllerLost(now)
	} else if wasFlooding {
		p.host.Notify(FloodingStopped)
	}
}

// controllerLost marks the controller's routes stale, joins the trees again, and falls back to OLSR.
func (p *Protocol) controllerLost(now timer.Instant) {
	if len(p.nextHops) > 0 {
		p.stale, p.staleUntil = p.nextHops, now+staleTime
		p.nextHops = map[netip.Prefix]netip.Addr{}
	}
	for _, c := range p.controllers {
		if c.addr != p.main {
			c.nextJoin, c.joinGap = now, 0
		}
	}
	p.host.Notify(FloodingStarted)
}

func (p *Protocol) tickMode(now timer.Instant) {
	if now >= p.waitUntil {
		p.waitUntil = timer.Never
		p.host.Notify(FloodingStarted)
	}
	if now >= p.staleUntil {
		p.stale, p.staleUntil = nil, timer.Never
		p.host.Notify(RoutesExpired)
	}
}

func (p *Protocol) inFamily(a netip.Addr) bool { return a.Is4() == p.main.Is4() }

// A NextHop is a controller's route. Via is a neighbour's main address, or zero to remove the route.
type NextHop struct {
	Prefix netip.Prefix
	Via    netip.Addr
}

// CheckNextHops returns why SetNextHops cannot take a change.
func (p *Protocol) CheckNextHops(reset bool, hops []NextHop) error {
	if !p.controlled {
		return errors.New("no controller is in charge of this router's routes")
	}
	kept, added := p.nextHops, 0
	if reset {
		kept = nil
	}
	for _, h := range hops {
		if !p.inFamily(h.Prefix.Addr()) || !h.Via.IsValid() {
			continue
		}
		if !valid.RouterAddress(h.Via) || !p.inFamily(h.Via) || !valid.Destination(h.Prefix) {
			return fmt.Errorf("%v cannot be routed via %v", h.Prefix, h.Via)
		}
		if _, known := kept[h.Prefix]; !known {
			added++
		}
	}
	if len(kept)+added > maxNextHops {
		return fmt.Errorf("%w: %d routes of a controller", valid.ErrLimit, maxNextHops)
	}
	return nil
}

// SetNextHops makes a change that CheckNextHops has passed. It ignores the other address family.
func (p *Protocol) SetNextHops(reset bool, hops []NextHop) {
	if reset {
		p.stale = nil
		clear(p.nextHops)
	}
	for _, h := range hops {
		delete(p.stale, h.Prefix)
		if h.Via.IsValid() && p.inFamily(h.Prefix.Addr()) {
			p.nextHops[h.Prefix] = h.Via
		} else {
			delete(p.nextHops, h.Prefix)
		}
	}
}

// NextHops returns the routes of the controller in charge, and those of a lost one. The caller must not change them.
// A stale route is discarded for good once OLSR has a route for its prefix.
func (m *mode) NextHops(routedByOLSR func(netip.Prefix) bool) (current, stale map[netip.Prefix]netip.Addr) {
	maps.DeleteFunc(m.stale, func(prefix netip.Prefix, _ netip.Addr) bool { return routedByOLSR(prefix) })
	return m.nextHops, m.stale
}
