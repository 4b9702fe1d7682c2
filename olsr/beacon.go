package olsr

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/wire"
)

const (
	// MaxBeaconValidity is the longest that a beacon holds, whatever it says.
	MaxBeaconValidity = 3 * time.Minute
	// maxSources bounds the controllers that are remembered. The beacons of others are relayed like any unknown message.
	maxSources = 16
	// beaconSlack allows for the HELLOs that a routine beacon waits for on its way.
	beaconSlack = 5 * time.Second
)

// beacons is what a router remembers of controllers.
type beacons struct {
	sources []*source // by address
	// A new neighbour is told the latest beacons, and need not wait for the next.
	retellTimer holdDown
	retellings  int
}

// A source is a controller whose beacons are heard, or are this router's own.
type source struct {
	addr      netip.Addr
	newest    uint16
	keptUntil instant
	held      *heardBeacon // the one to pass on, or nil
	trail
}

// A heardBeacon is a beacon in the header with which it would leave this router.
type heardBeacon struct {
	wire.Beacon
	header     wire.Message
	validUntil instant
}

// seqWindow is how far a sequence number can lag. One further back means that its sender has restarted.
const seqWindow = 64

// lead returns by how much a is ahead of b.
func lead(a, b uint16) int { return int(int16(a - b)) }

func (r *Router) findSource(addr netip.Addr) (int, bool) {
	return slices.BinarySearchFunc(r.sources, addr, func(s *source, addr netip.Addr) int { return s.addr.Compare(addr) })
}

// sourceFor finds or makes a source. It returns nil if there is no room, which the router's own always has.
func (r *Router) sourceFor(addr netip.Addr, seq uint16) (s *source, isNew bool) {
	at, known := r.findSource(addr)
	if known {
		return r.sources[at], false
	}
	if len(r.sources) >= maxSources && addr != r.main {
		return nil, false
	}
	r.sources = slices.Insert(r.sources, at, &source{addr: addr, newest: seq, trail: r.newTrail()})
	return r.sources[at], true
}

func (r *Router) dropSource(s *source) {
	at, _ := r.findSource(s.addr)
	r.sources = slices.Delete(r.sources, at, at+1)
	for _, l := range r.links {
		delete(l.offers, s.addr)
	}
	r.routeTimer.trigger(r.now, 0)
}

// SendBeacon tells the mesh of a controller at the router's main address. It fills in Seq, Path and Cost.
func (r *Router) SendBeacon(b wire.Beacon, validity time.Duration, now time.Time) {
	r.setTime(now)
	s, isNew := r.sourceFor(r.main, uint16(r.rand.Uint32()))
	s.newest, s.keptUntil = s.newest+1, r.now+validity+beaconSlack
	b.Seq, b.Path, b.Cost, b.Urgent = s.newest, s.salt, 0, b.Urgent || isNew
	s.held = &heardBeacon{b, r.newMessage(wire.TypeBeacon, validity, 255, nil), r.now + validity}
	r.passOn(s, b.Urgent)
}

// receiveBeacon sees every copy of a beacon. It reports whether it has taken over the relaying.
func (r *Router) receiveBeacon(l *link, from *router, m *wire.Message, firstCopy bool) (taken bool, err error) {
	b, err := m.Beacon()
	if err != nil {
		return false, fmt.Errorf("%w: %w", errEncoding, err)
	}
	s, isNew := r.sourceFor(m.Originator, b.Seq)
	if s == nil {
		return false, nil
	}
	if ahead := lead(b.Seq, s.newest); !firstCopy && max(ahead, -ahead) > seqWindow {
		return true, nil // from before a restart
	} else if ahead < -seqWindow {
		r.dropSource(s)
		s, isNew = r.sourceFor(m.Originator, b.Seq)
	}
	heard := heardBeacon{b, *m, r.now + min(m.Validity.Duration(), MaxBeaconValidity)}
	heard.header.TTL, heard.header.Hops, heard.header.Body = m.TTL-1, min(m.Hops, 254)+1, nil
	if isNew || lead(b.Seq, s.newest) > 0 {
		s.newest, s.keptUntil = b.Seq, max(s.keptUntil, heard.validUntil+beaconSlack)
		if isNew || b.Urgent {
			from.lastNews = r.now
		}
		if r.control == nil {
			s.held = &heard
		}
	}
	if r.control != nil {
		r.takeOffer(s, l, heard)
	}
	return r.control != nil, nil
}

// passOn sends the held beacon, for as long as that still holds. It replaces one that has yet to leave.
func (r *Router) passOn(s *source, urgent bool) {
	if s.held == nil || s.held.header.TTL == 0 || s.held.validUntil <= r.now {
		return
	}
	b, m := s.held.Beacon, s.held.header
	if r.control != nil && s.addr != r.main && s.parent == nil {
		b.Cost = uint32(Unusable)
	}
	if left := s.held.validUntil - r.now; left < m.Validity.Duration() {
		m.Validity = timeBelow(left)
	}
	m.Body = b.Encode()
	for _, i := range r.interfaces {
		wasUrgent := i.recall(wire.TypeBeacon, s.addr)
		r.enqueue(i, m, urgent || wasUrgent)
	}
}

// retell is for a neighbour that is new, or has restarted. It may not take the link for symmetric at once.
func (r *Router) retell() {
	if len(r.sources) > 0 {
		r.retellings = 3
		r.retellTimer.trigger(r.now, 2*helloJitter)
	}
}

func (r *Router) tendBeacons() {
	retelling := r.retellTimer.fire(r.now)
	for _, s := range slices.Backward(r.sources) {
		if s.keptUntil <= r.now {
			r.dropSource(s)
			continue
		}
		if r.control != nil && s.addr != r.main {
			r.tendTrail(s)
		}
		if retelling {
			r.passOn(s, true)
		}
	}
	if retelling {
		if r.retellings--; r.retellings > 0 {
			r.retellTimer.trigger(r.now, 0)
		}
	}
}

func (b *beacons) nextBeaconWork() instant {
	next := b.retellTimer.due
	for _, s := range b.sources {
		next = min(next, s.keptUntil, s.newsTimer.due, s.joinAt)
	}
	return next
}
