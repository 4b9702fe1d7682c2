// Package control lets a router find and reach a controller over OLSR's links. It does no I/O and reads no clock.
//
// A controller's router floods beacons, and every router keeps the latest for new neighbours (beacon.go).
// A controller-only router also joins a tree rooted at each controller, which gives routes to and from it
// without TC messages (tree.go). While a controller is in charge, such a router floods nothing and takes its
// other routes from the controller (mode.go). The package sees OLSR only through [Host].
package control

import (
	"iter"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/internal/timer"
	"meshflow/olsr/wire"
)

// A Host is the OLSR router that the protocol runs on.
type Host interface {
	// Addresses returns the router's own addresses, the main one first.
	Addresses() []netip.Addr
	// Links yields each link with its cost, in a stable order.
	Links() iter.Seq2[Link, uint32]
	// NewMessage returns a message of this router, with its next sequence number.
	NewMessage(t wire.Type, validity time.Duration, ttl uint8, body []byte) wire.Message
	// Broadcast queues m on all interfaces, in place of any queued message of the same type and originator.
	Broadcast(m wire.Message, urgent bool)
	// Send queues m on the interface of one link.
	Send(l Link, m wire.Message, urgent bool)
	// SweepAt asks for a call of Sweep soon after t.
	SweepAt(t timer.Instant)
	// Notify reports a change that the router must act on.
	Notify(Event)
}

// A Link is a neighbour's address on one of the router's interfaces.
type Link struct {
	Interface string
	Remote    netip.Addr
}

// Unusable is the cost of a link or path that can carry no route.
const Unusable uint32 = math.MaxUint32

// An Event is a change that the Host must act on.
type Event uint8

// Events.
const (
	NextHopChanged  Event = iota // routes must be recomputed at once
	RoutesExpired                // routes must be recomputed, after the usual hold-down
	CostChanged                  // only the cost of a route is out of date
	FloodingStarted              // the router must advertise itself and fetch the topology
	FloodingStopped              // it should flood once more, with a short validity
)

// Protocol is the state of one router.
type Protocol struct {
	host Host
	main netip.Addr
	rand *rand.Rand

	controllers []*controller  // by address
	resendTimer timer.HoldDown // for sending the latest beacons to a new neighbour
	resendsLeft int
	mode
}

// New returns the state of a router that knows no controller and is not controller-only.
func New(host Host, main netip.Addr, random *rand.Rand) *Protocol {
	return &Protocol{
		host: host, main: main, rand: random, mode: newMode(), resendTimer: timer.NewHoldDown(300*time.Millisecond, 2*time.Second),
	}
}

// Next returns when Tick has work to do.
func (p *Protocol) Next() timer.Instant {
	next := min(p.resendTimer.Due, p.waitUntil, p.staleUntil)
	for _, c := range p.controllers {
		next = min(next, c.keptUntil, c.updateTimer.Due, c.nextJoin)
	}
	return next
}

// Tick does what is due. It must also be called whenever a link has changed.
func (p *Protocol) Tick(now timer.Instant) {
	p.tickMode(now)
	resend := p.resendTimer.Fire(now)
	for _, c := range slices.Backward(p.controllers) { // backward, so that one can be removed
		if c.keptUntil <= now {
			p.removeController(c)
			continue
		}
		if p.controllerOnly && c.addr != p.main {
			p.tickTree(c, now)
		}
		if resend {
			p.forwardBeacon(c, true, now)
		}
	}
	if resend && p.resendsLeft > 1 {
		p.resendsLeft--
		p.resendTimer.Trigger(now, 0)
	}
}
