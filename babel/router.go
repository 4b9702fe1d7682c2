// Package babel is the Babel routing protocol as a state machine: RFC 8966, with the delay-based metric (RFC 9616),
// source-specific IPv6 routes (RFC 9079) and IPv4 routes with an IPv6 next hop (RFC 9229). It does no I/O and reads no clock.
//
// A [Router] serves both address families. Its owner passes every datagram to [Router.Receive], and calls
// [Router.Tick] whenever [Router.Next] is due. Tick returns the packets to send, and says whether
// [Router.Routes] or [Router.Links] have changed. A Router is not safe for concurrent use.
//
// neighbor.go turns Hellos and IHUs into link costs. update.go fills the route table, select.go chooses
// from it, and request.go asks for what is missing. advertise.go and iface.go send.
package babel

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"meshflow/babel/internal/wire"
)

// Limits of the tables. What is past one is refused and counted.
const (
	maxNeighbors    = 8192
	maxPerInterface = 512 // neighbours
	maxDestinations = 32768
	maxRoutes       = 131072
	maxSources      = 64   // of one destination
	maxQueued       = 4096 // requests and answers for one neighbour
	maxAlerts       = 64
)

// An instant is the time since the router started.
type instant = time.Duration

const never instant = math.MaxInt64

// Router is one Babel speaker.
type Router struct {
	id              RouterID
	redistributedID RouterID
	seqno           uint16
	in, out         Filter
	penalty         func(Destination, RouterID) int
	transitCost     int

	interfaces []*iface
	byName     map[string]*iface
	neighbors  map[Hop]*neighbor

	entries    []*entry // in the order of their arrival, so that a seed decides a whole run
	byDest     map[Destination]*entry
	routeCount int
	dirty      []*entry // whose selection is out of date

	epoch      time.Time
	now        instant
	next       instant // when Tick is due
	entriesDue instant // the earliest timer of any entry
	changedAt  instant // when anything that the router advertises last changed
	changed    bool    // routes or links, since the last Tick

	rand   *rand.Rand
	alerts []Hop
	stats  Stats
}

// New returns a router with no interfaces. The seed decides its jitter and first sequence numbers.
func New(id RouterID, seed uint64, now time.Time) *Router {
	random := rand.New(rand.NewPCG(seed, 0))
	return &Router{
		id: id, redistributedID: id.forRedistributed(), seqno: uint16(random.Uint32()), rand: random,
		epoch: now, next: never, entriesDue: never,
		byName: map[string]*iface{}, neighbors: map[Hop]*neighbor{}, byDest: map[Destination]*entry{},
	}
}

// ID returns the router-id.
func (r *Router) ID() RouterID { return r.id }

// Stats returns the counts since New.
func (r *Router) Stats() Stats { return r.stats }

// SetID makes the router a new origin to the mesh.
func (r *Router) SetID(id RouterID, now time.Time) {
	if id != r.id {
		r.setTime(now)
		r.id, r.redistributedID = id, id.forRedistributed()
		r.changed = true
		r.reselectAll()
	}
}

// SetTransitCost adds to the metric of all routes that the router passes on, so that traffic avoids it.
func (r *Router) SetTransitCost(cost int, now time.Time) {
	if cost != r.transitCost {
		r.setTime(now)
		r.transitCost = cost
		r.reselectAll()
	}
}

// SetFilters replaces the filters for what is learned and what is advertised. Nil allows all.
func (r *Router) SetFilters(in, out Filter, now time.Time) {
	r.setTime(now)
	r.in, r.out = in, out
	for _, e := range r.entries {
		for _, rt := range e.routes {
			rt.added = asMetric(in.apply(e.Destination, rt.id, rt.neighbor.Hop))
		}
	}
	for _, i := range r.interfaces {
		r.resynchronize(i)
	}
	r.reselectAll()
}

// SetOrigins replaces what the router announces. It ignores destinations that cannot be routed.
func (r *Router) SetOrigins(origins []Origin, now time.Time) {
	r.setTime(now)
	for _, e := range r.entries {
		if e.origin != nil && e.inheritedUntil == 0 {
			e.origin = nil
			r.markDirty(e)
		}
	}
	for _, origin := range slices.Backward(origins) { // so that the first counts
		if checkDestination(origin.Destination) == nil {
			e := r.addEntry(origin.Destination)
			e.origin, e.inheritedUntil = &origin, 0
			r.markDirty(e)
		}
	}
	r.reselect()
}

// Receive processes a datagram. Its valid messages are used even if others are not. The error is the first fault.
func (r *Router) Receive(ifaceName string, from netip.Addr, data []byte, now time.Time) error {
	r.setTime(now)
	i := r.byName[ifaceName]
	if i == nil || from == i.LinkLocal {
		return nil
	}
	r.stats.PacketsReceived++
	messages, err := wire.Decode(data)
	if !from.Is6() || !from.IsLinkLocalUnicast() {
		messages, err = nil, errors.New("its sender's address is not link-local")
	}
	if err != nil {
		r.stats.Malformed++
		err = fmt.Errorf("malformed packet: %w", err)
	}
	if len(messages) == 0 {
		return err
	}
	n, full := r.findOrAddNeighbor(i, from)
	if full != nil {
		return full
	}
	r.receiveLinkMessages(n, messages)
	for _, m := range messages {
		if fault := r.receiveRouteMessage(n, m); err == nil {
			err = fault
		}
	}
	r.reselect()
	return err
}

func (r *Router) receiveRouteMessage(n *neighbor, m wire.Message) error {
	switch m := m.(type) {
	case wire.Update:
		return r.receiveUpdate(n, m)
	case wire.RouteRequest:
		r.receiveRouteRequest(n, Destination(m.Destination))
	case wire.SeqnoRequest:
		r.reselect() // the updates before it may have changed the answer
		r.receiveSeqnoRequest(n, m)
	case wire.AckRequest:
		r.sendTo(n, wire.Ack(m))
	}
	return nil
}

// Next returns when Tick has work to do.
func (r *Router) Next() time.Time {
	if r.changed {
		return r.epoch.Add(r.now)
	}
	return r.epoch.Add(min(r.next, r.now+time.Hour))
}

// Tick runs the timers. It returns the packets to send, and whether routes or links have changed since the last call.
func (r *Router) Tick(now time.Time) (packets []Packet, changed bool) {
	r.setTime(now)
	if r.now >= r.next {
		r.next = never
		for _, i := range r.interfaces {
			r.expireNeighbors(i)
		}
		r.runEntryTimers()
		for _, i := range r.interfaces {
			packets = r.flush(i, packets)
		}
	}
	changed, r.changed = r.changed, false
	return packets, changed
}

// Leave returns the packets that retract all routes on an interface.
func (r *Router) Leave(ifaceName string) (packets []Packet) {
	const copies = 2 // there will be no later chance
	if i := r.byName[ifaceName]; i != nil {
		for range copies {
			w := i.newWriter()
			w.Add(i.wildcardRetraction())
			packets = r.collect(packets, i, netip.Addr{}, w)
		}
	}
	return packets
}

// Alerts returns the links that have missed a Hello since the last call. The owner can test them.
func (r *Router) Alerts() []Hop {
	alerts := r.alerts
	r.alerts = nil
	return alerts
}

func (r *Router) setTime(now time.Time) { r.now = max(r.now, now.Sub(r.epoch)) }

func (r *Router) wakeAt(t instant) { r.next = min(r.next, t) }

// soon returns a random instant in the second half of a period. Jitter keeps neighbours from sending at once.
func (r *Router) soon(period time.Duration) instant {
	return r.now + period - time.Duration(r.rand.Int64N(int64(period/2)+1))
}

func (r *Router) overLimit(what string, limit int) error {
	r.stats.OverLimit++
	return fmt.Errorf("the limit is %d %s", limit, what)
}

// newer compares sequence numbers modulo 2^16.
func newer(a, b uint16) bool { return int16(a-b) > 0 }

func addMetrics(a, b int) int { return min(a+b, Infinity) }
