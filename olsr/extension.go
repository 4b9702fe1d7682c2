package olsr

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/internal/control"
	"meshflow/olsr/internal/timer"
	"meshflow/olsr/wire"
)

// This file connects the router to package control. The router passes it beacons, joins, new neighbours,
// removed links, ticks and sweeps, and asks it whether to flood and for further routes.

// finalValidity is that of the last flood before the router goes quiet, which nothing will refresh.
const finalValidity = 20 * time.Second

// controlHost implements control.Host, and keeps those methods out of Router's API.
type controlHost struct{ *Router }

func (l *link) controlLink() control.Link {
	return control.Link{Interface: l.iface.Name, Remote: l.remote}
}

func (h controlHost) Addresses() []netip.Addr { return append([]netip.Addr{h.main}, h.ownAliases()...) }

func (h controlHost) Links() iter.Seq2[control.Link, uint32] {
	return func(yield func(control.Link, uint32) bool) {
		for _, l := range h.links {
			if !yield(l.controlLink(), uint32(l.cost)) {
				return
			}
		}
	}
}

func (h controlHost) NewMessage(t wire.Type, validity time.Duration, ttl uint8, body []byte) wire.Message {
	return h.newMessage(t, validity, ttl, body)
}

func priorityOf(isUrgent bool) priority {
	if isUrgent {
		return urgent
	}
	return routine
}

func (h controlHost) Broadcast(m wire.Message, isUrgent bool) {
	for _, i := range h.interfaces {
		replaced := i.dequeue(m.Type, m.Originator)
		h.enqueue(i, m, max(priorityOf(isUrgent), replaced))
	}
}

func (h controlHost) Send(l control.Link, m wire.Message, isUrgent bool) {
	out := h.iface(l.Interface)
	if out == nil { // it was removed since the last Tick
		return
	}
	h.enqueue(out, m, priorityOf(isUrgent))
	if isUrgent { // a connection to the controller waits for it
		out.flushAt = min(out.flushAt, h.now+h.jitter(failoverJitter))
	}
}

func (h controlHost) SweepAt(t instant) { h.sweepAt(t) }

func (h controlHost) Notify(event control.Event) {
	switch event {
	case control.NextHopChanged:
		h.routeTimer.Expedite(h.now)
	case control.RoutesExpired:
		h.routeTimer.Trigger(h.now, 0)
	case control.CostChanged:
		h.minorCostChange()
	case control.FloodingStarted:
		h.triggerTC()
		h.tcTimer.Expedite(h.now + h.jitter(timer.HelloJitter))
		h.requestTimer.Trigger(h.now, 3*timer.HelloJitter)
		h.triggerRoutes()
	case control.FloodingStopped:
		h.floodFor(finalValidity, 255, urgent)
	}
}

// receiveBeacon reports whether the beacon must not be relayed as other messages are.
func (r *Router) receiveBeacon(l *link, from *routerRecord, m *wire.Message, duplicate bool) (suppress bool, err error) {
	relay, err := r.control.ReceiveBeacon(l.controlLink(), m, duplicate, r.now)
	if err != nil {
		return true, malformed(err)
	}
	if relay.Urgent {
		from.changedAt = r.now
	}
	return relay.Suppress, nil
}

// addControlRoutes merges a controller-only router's other routes into OLSR's sorted table. For each prefix the lowest Source wins.
func (r *Router) addControlRoutes(table []Route) []Route {
	current, stale := r.control.NextHops(func(prefix netip.Prefix) bool { return findRoute(table, prefix) != nil })
	for _, t := range r.control.TreeRoutes() {
		table = append(table, Route{
			Prefix: host(t.To), Interface: t.Via.Interface, Gateway: t.Via.Remote,
			Originator: t.Main, Cost: Cost(t.Cost), Hops: int(t.Hops), Source: FromTrail,
		})
	}
	add := func(nextHops map[netip.Prefix]netip.Addr, source Source) {
		for prefix, via := range nextHops {
			n := r.neighbors[via]
			if n == nil || n.bestLink() == nil || r.owns(prefix) || !prefix.IsSingleIP() && r.policy.denies(prefix, netip.Addr{}) {
				continue
			}
			table = append(table, Route{Prefix: prefix, Interface: n.bestLink().iface.Name, Gateway: n.bestLink().remote, Source: source})
		}
	}
	add(current, FromController)
	add(stale, FromLostController)
	slices.SortStableFunc(table, func(a, b Route) int { return cmp.Or(a.Prefix.Compare(b.Prefix), cmp.Compare(a.Source, b.Source)) })
	return slices.CompactFunc(table, func(a, b Route) bool { return a.Prefix == b.Prefix })
}
