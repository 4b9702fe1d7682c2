package olsr

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"meshflow/olsr/internal/control"
	"meshflow/olsr/wire"
)

// duplicates remembers a router's latest sequence numbers. It assumes no order
// among them, so restarts, wraps and interleaved old and new numbers need no special case.
type duplicates struct {
	seqs    [32]uint16
	relayed uint32 // one bit for each of seqs
	count   uint32
}

// record returns the slot of seq, and whether it is new.
func (d *duplicates) record(seq uint16) (bit uint32, isNew bool) {
	size := uint32(len(d.seqs))
	if at := slices.Index(d.seqs[:min(d.count, size)], seq); at >= 0 {
		return 1 << at, false
	}
	at := d.count % size
	if d.count++; d.count == 2*size {
		d.count = size
	}
	d.seqs[at], d.relayed = seq, d.relayed&^(1<<at)
	return 1 << at, true
}

const duplicateHold = 2 * time.Minute

// receiveFlooded processes and relays any message but a HELLO: RFC 3626, section 3.4.
func (r *Router) receiveFlooded(l *link, m *wire.Message) error {
	if r.isFromDepartedTwin(m) {
		return nil
	}
	from, err := r.routerFor(m.Originator)
	if err != nil {
		return err
	}
	from.keptUntil = r.now + duplicateHold
	twin := r.checkFlooded(from, m)
	if twin != nil {
		return r.receiveOfTwin(l, twin, m)
	}
	// The end of a conflict may just have replaced the record.
	return r.processAndRelay(l, r.routers[m.Originator], m)
}

func (r *Router) receiveOfTwin(l *link, twin *addressUser, m *wire.Message) error {
	from := r.recordFor(twin)
	from.keptUntil = r.now + duplicateHold
	before := r.facts
	err := r.processAndRelay(l, from, m)
	if r.facts > before && m.Type != r.tcType() {
		r.takeFromShared(from)
	}
	return err
}

func (r *Router) processAndRelay(l *link, from *router, m *wire.Message) (err error) {
	bit, isNew := from.seen.record(m.Seq)
	if isNew {
		before := r.newsCount
		err = r.absorb(from, m)
		if r.overhear(l, m); m.Type == r.tcType() {
			from.untold = !meshWide(m) && (from.untold || r.newsCount != before)
		}
	}
	var verdict control.Relay
	if m.Type == wire.TypeBeacon {
		verdict, err = r.control.ReceiveBeacon(l.controlLink(), m, !isNew, r.now)
		err = malformed(err)
	}
	if verdict.Urgent {
		from.lastNews = r.now
	}
	if verdict.Suppress || errors.Is(err, errEncoding) {
		from.seen.relayed |= bit
	}
	// Like olsrd, and unlike the RFC, relay even if a router that did not choose us was heard first.
	relayable := from.seen.relayed&bit == 0 && m.TTL > 1 && int(m.TTL)+int(m.Hops) <= 255
	if relayable && (l.neighbor.selectorUntil > r.now || r.relaysForConflict(m)) {
		from.seen.relayed |= bit
		r.relay(l.iface, *m, r.now-from.lastNews < newsPeriod)
	}
	return err
}

func meshWide(m *wire.Message) bool { return int(m.TTL)+int(m.Hops) == 255 }

var errEncoding = errors.New("malformed")

// malformed marks an error of decoding, so that the message is not relayed.
func malformed(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", errEncoding, err)
}

func (r *Router) absorb(from *router, m *wire.Message) error {
	switch m.Type {
	case r.tcType():
		tc, err := m.TC()
		if err != nil {
			return malformed(err)
		}
		return r.receiveTC(from, m, tc)
	case wire.TypeMID:
		addrs, err := m.MID()
		if err != nil {
			return malformed(err)
		}
		return r.receiveMID(from, m, addrs)
	case wire.TypeHNA:
		networks, err := m.Networks()
		if err != nil {
			return malformed(err)
		}
		return r.receiveHNA(from, m, networks)
	}
	return nil
}

const (
	// For this long after a router's topology changed, its messages are relayed
	// at once. At other times they wait to share a packet with the next HELLO.
	newsPeriod = 5 * time.Second
	newsJitter = 40 * time.Millisecond
)

func (r *Router) relay(in *iface, m wire.Message, urgent bool) {
	m.TTL, m.Hops, m.Body = m.TTL-1, m.Hops+1, slices.Clone(m.Body)
	r.stats.Relayed++
	for _, out := range r.interfaces {
		if !out.Silent && (out != in || !in.Ether) {
			r.enqueue(out, m, urgent)
		}
	}
}
