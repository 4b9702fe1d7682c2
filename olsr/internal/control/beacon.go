package control

import (
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/internal/timer"
	"meshflow/olsr/wire"
)

const (
	// MaxBeaconValidity caps the validity that a beacon claims.
	MaxBeaconValidity = 3 * time.Minute
	// maxControllers bounds the table. The beacons of further ones are relayed like any unknown message.
	maxControllers = 16
	// beaconGrace keeps a controller past its beacon's validity, since a routine beacon waits for a HELLO at each hop.
	beaconGrace = 5 * time.Second
	// seqWindow is how far a sequence number can lag. One further back means that its sender has restarted.
	seqWindow = 64
)

// A controller is an originator of beacons, which may be this router.
type controller struct {
	addr      netip.Addr
	newestSeq uint16
	keptUntil timer.Instant
	selected  *beacon // the one to forward, or nil
	tree
}

// A beacon has the header with which it would leave this router.
type beacon struct {
	wire.Beacon
	header     wire.Message
	validUntil timer.Instant
}

// seqDiff returns by how much sequence number a is ahead of b.
func seqDiff(a, b uint16) int { return int(int16(a - b)) }

func (p *Protocol) findController(addr netip.Addr) (int, bool) {
	return slices.BinarySearchFunc(p.controllers, addr, func(c *controller, addr netip.Addr) int { return c.addr.Compare(addr) })
}

// controllerFor finds or adds a controller. It returns nil if the table is full, but never for the router's own.
func (p *Protocol) controllerFor(addr netip.Addr, seq uint16) (c *controller, isNew bool) {
	at, known := p.findController(addr)
	if known {
		return p.controllers[at], false
	}
	if len(p.controllers) >= maxControllers && addr != p.main {
		return nil, false
	}
	p.controllers = slices.Insert(p.controllers, at, &controller{addr: addr, newestSeq: seq, tree: p.newTree()})
	return p.controllers[at], true
}

func (p *Protocol) removeController(c *controller) {
	at, _ := p.findController(c.addr)
	p.controllers = slices.Delete(p.controllers, at, at+1)
	p.host.Notify(RoutesExpired)
}

// SendBeacon announces a controller at the router's main address. It fills in Seq, Path and Cost.
func (p *Protocol) SendBeacon(b wire.Beacon, validity time.Duration, now timer.Instant) {
	c, isNew := p.controllerFor(p.main, uint16(p.rand.Uint32()))
	c.newestSeq++
	c.keptUntil = now + validity + beaconGrace
	b.Seq, b.Path, b.Cost = c.newestSeq, c.pathID, 0
	b.Urgent = b.Urgent || isNew
	c.selected = &beacon{b, p.host.NewMessage(wire.TypeBeacon, validity, 255, nil), now + validity}
	p.forwardBeacon(c, b.Urgent, now)
}

// A Relay says how OLSR should relay a beacon.
type Relay struct {
	Suppress bool // not at all: it is outdated, or travels down the controller tree
	Urgent   bool // without waiting for a HELLO
}

// ReceiveBeacon takes every copy of a beacon, duplicates too. It fails only if the body is malformed.
func (p *Protocol) ReceiveBeacon(from Link, m *wire.Message, duplicate bool, now timer.Instant) (Relay, error) {
	b, err := m.Beacon()
	if err != nil {
		return Relay{}, err
	}
	c, isNew := p.controllerFor(m.Originator, b.Seq)
	if c == nil {
		return Relay{}, nil
	}
	ahead := seqDiff(b.Seq, c.newestSeq)
	if duplicate && max(ahead, -ahead) > seqWindow { // a late copy from before a restart
		return Relay{Suppress: true}, nil
	}
	if ahead < -seqWindow { // the controller has restarted
		p.removeController(c)
		return p.ReceiveBeacon(from, m, duplicate, now)
	}
	received := beacon{b, *m, now + min(m.Validity.Duration(), MaxBeaconValidity)}
	received.header.TTL, received.header.Hops = m.TTL-1, min(m.Hops, 254)+1
	received.header.Body = nil
	newest := isNew || ahead > 0
	if newest {
		c.newestSeq = b.Seq
		c.keptUntil = max(c.keptUntil, received.validUntil+beaconGrace)
	}
	if p.controllerOnly {
		p.receiveOffer(c, from, received, now)
	} else if newest {
		c.selected = &received
	}
	return Relay{Suppress: p.controllerOnly, Urgent: isNew || newest && b.Urgent}, nil
}

// forwardBeacon broadcasts the selected beacon, with the validity that it has left.
func (p *Protocol) forwardBeacon(c *controller, urgent bool, now timer.Instant) {
	if c.selected == nil || c.selected.header.TTL == 0 || c.selected.validUntil <= now {
		return
	}
	b, m := c.selected.Beacon, c.selected.header
	if p.controllerOnly && c.addr != p.main && !c.hasParent() {
		b.Cost = Unusable // a retraction
	}
	if left := c.selected.validUntil - now; left < m.Validity.Duration() {
		m.Validity = timer.RemainingValidity(left)
	}
	m.Body = b.Encode()
	p.host.Broadcast(m, urgent)
}

// NeighborUp resends the latest beacons, so that a new or restarted neighbour need not wait for the next.
// They go three times, because its end of the link may not be symmetric yet.
func (p *Protocol) NeighborUp(now timer.Instant) {
	if len(p.controllers) > 0 {
		p.resendsLeft = 3
		p.resendTimer.Trigger(now, 2*timer.HelloJitter)
	}
}
