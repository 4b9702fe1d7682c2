package olsr

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"meshflow/olsr/wire"
)

// A duplicateSet holds one originator's latest sequence numbers: RFC 3626, section 3.4. It assumes no
// order among them, so restarts, wraps and interleaved old and new numbers need no special case.
type duplicateSet struct {
	seqs    [32]uint16
	relayed uint32 // one bit for each of seqs
	count   uint32
}

// record returns the bit of seq in relayed, and whether seq is new.
func (d *duplicateSet) record(seq uint16) (bit uint32, isNew bool) {
	size := uint32(len(d.seqs))
	if at := slices.Index(d.seqs[:min(d.count, size)], seq); at >= 0 {
		return 1 << at, false
	}
	at := d.count % size
	d.count++
	if d.count == 2*size {
		d.count = size
	}
	d.seqs[at] = seq
	d.relayed &^= 1 << at
	return 1 << at, true
}

const duplicateHold = 2 * time.Minute

// receiveFlooded processes and relays any message but a HELLO: RFC 3626, section 3.4.
func (r *Router) receiveFlooded(l *link, m *wire.Message) error {
	if r.isFromDepartedUser(m) {
		return nil
	}
	from, err := r.routerFor(m.Originator)
	if err != nil {
		return err
	}
	from.keptUntil = r.now + duplicateHold
	if user := r.checkFlooded(from, m); user != nil {
		return r.receiveInConflict(l, user, m)
	}
	// The end of a conflict may just have replaced the record.
	return r.processAndRelay(l, r.routers[m.Originator], m)
}

func (r *Router) receiveInConflict(l *link, user *addressUser, m *wire.Message) error {
	from := r.recordFor(user)
	from.keptUntil = r.now + duplicateHold
	before := r.tuples
	err := r.processAndRelay(l, from, m)
	if r.tuples > before && m.Type != r.tcType() {
		r.takeFromShared(from)
	}
	return err
}

func (r *Router) processAndRelay(l *link, from *routerRecord, m *wire.Message) (err error) {
	bit, isNew := from.seen.record(m.Seq)
	if m.Type == typeSilence {
		return r.receiveSilenceReport(l, m, isNew)
	}
	if isNew {
		before := r.changeCount
		err = r.updateDatabase(from, m)
		r.keepOverheard(l, m)
		if m.Type == r.tcType() {
			from.changedLocally = !meshWide(m) && (from.changedLocally || r.changeCount != before)
		}
	}
	var suppress bool
	if m.Type == wire.TypeBeacon {
		suppress, err = r.receiveBeacon(l, from, m, !isNew)
	}
	if suppress || errors.Is(err, errMalformed) {
		from.seen.relayed |= bit
	}
	// Like olsrd, and unlike the RFC, relay even if the first copy came from a neighbour that is no MPR selector.
	relayable := from.seen.relayed&bit == 0 && m.TTL > 1 && int(m.TTL)+int(m.Hops) <= 255
	if relayable && (l.neighbor.selectorUntil > r.now || r.relaysForConflict(m)) {
		from.seen.relayed |= bit
		r.relay(l.iface, *m, r.relayPriority(from))
	}
	return err
}

func meshWide(m *wire.Message) bool { return int(m.TTL)+int(m.Hops) == 255 }

var errMalformed = errors.New("malformed")

// malformed marks an error of decoding, so that the message is not relayed.
func malformed(err error) error { return fmt.Errorf("%w: %w", errMalformed, err) }

func (r *Router) updateDatabase(from *routerRecord, m *wire.Message) error {
	switch m.Type {
	case r.tcType():
		return r.receiveTC(from, m)
	case wire.TypeMID:
		return r.receiveMID(from, m)
	case wire.TypeHNA:
		return r.receiveHNA(from, m)
	}
	return nil
}

// A router's messages are relayed sooner for this long after it has lost a link, and after any other change.
const immediatePeriod, urgentPeriod = 100 * time.Millisecond, 5 * time.Second

func (r *Router) relayPriority(from *routerRecord) priority {
	switch {
	case r.now-from.lostEdgeAt < immediatePeriod:
		return immediate
	case r.now-from.changedAt < urgentPeriod:
		return urgent
	}
	return routine
}

func (r *Router) relay(in *iface, m wire.Message, p priority) {
	m.TTL, m.Hops = m.TTL-1, m.Hops+1
	m.Body = slices.Clone(m.Body)
	r.stats.Relayed++
	for _, out := range r.interfaces {
		if !out.Silent && (out != in || !in.Ether) {
			r.enqueue(out, m, p)
		}
	}
}
