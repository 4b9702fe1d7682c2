package babel

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"
	"time"

	"meshflow/babel/internal/wire"
)

const (
	// A triggered update waits at most this long for others to share its packet.
	urgentDelay, normalDelay = 4 * time.Millisecond, 80 * time.Millisecond
	// An urgent update is repeated, since its loss would leave a black hole or a loop.
	urgentRepeats, repeatInterval = 2, 300 * time.Millisecond
	// leastSourceTime is the source GC time of RFC 8966, appendix B.
	leastSourceTime = 3 * time.Minute
)

type urgency bool

const urgent, normal urgency = true, false

// An advertisement is what the router has to say of a destination, before filters.
type advertisement struct {
	id     RouterID
	seqno  uint16
	metric int
	via    *neighbor // nil for the router's own
}

func (r *Router) advertisementOf(e *entry) advertisement {
	switch rt := e.selected; {
	case rt != nil:
		return advertisement{rt.id, rt.seqno, addMetrics(rt.metric(), r.transitCost), rt.neighbor}
	case e.origin == nil:
		return advertisement{id: e.advertised.id, seqno: e.advertised.seqno, metric: Infinity}
	case e.origin.Redistributed:
		return advertisement{id: r.redistributedID, seqno: r.seqno, metric: min(e.origin.Metric, Infinity)}
	}
	return advertisement{id: r.id, seqno: r.seqno, metric: min(e.origin.Metric, Infinity)}
}

// advertiseChanges sends a triggered update if the neighbours should not wait for the next full one (RFC 8966, section 3.7.2).
func (r *Router) advertiseChanges(e *entry) {
	was, now := e.advertised, r.advertisementOf(e)
	if now != e.latest {
		e.latest, r.changedAt = now, r.now
	}
	isAnswer := e.forwarded != nil && e.forwarded.isAnsweredBy(now) && r.now < e.forwarded.sentAt+answerTime
	if isAnswer {
		e.forwarded = nil
	}
	switch {
	case was.metric == Infinity && now.metric == Infinity:
	case isAnswer, now.metric == Infinity, was.metric < Infinity && was.id != now.id, now.metric > 2*was.metric+etxUnit:
		r.trigger(e, urgent)
	case was.metric == Infinity && r.now < e.retractUntil, was.metric > lastResort && now.metric < lastResort:
		r.trigger(e, urgent) // an outage ends
	case was.metric == Infinity, differsMuch(was.metric, now.metric),
		was.via != now.via && (was.via.isSuppressed() || now.via.isSuppressed()):
		r.trigger(e, normal)
	}
	if e.repeats > 0 && r.now >= e.repeatAt {
		e.repeats--
		e.repeatAt = r.now + 2*repeatInterval
		r.enqueue(e, normalDelay)
	}
}

func (r *Router) trigger(e *entry, u urgency) {
	e.advertised = r.advertisementOf(e)
	if e.advertised.metric == Infinity {
		e.retractUntil = r.now + time.Minute
	}
	if u == normal {
		r.enqueue(e, normalDelay)
		return
	}
	e.repeats, e.repeatAt = urgentRepeats, r.now+repeatInterval
	r.enqueue(e, urgentDelay)
	r.schedule(e)
}

func (r *Router) enqueue(e *entry, delay time.Duration) {
	deadline := r.soon(delay)
	for _, i := range r.interfaces {
		if len(i.neighbors) > 0 {
			i.triggered = append(i.triggered, e)
			r.flushBy(i, deadline)
		}
	}
}

// isSuppressed reports whether routes from a neighbour are not repeated on its interface. They are no use to an only neighbour either.
func (n *neighbor) isSuppressed() bool {
	return n != nil && (n.iface.SplitHorizon || len(n.iface.neighbors) == 1)
}

// sortForPacking puts the entries of one origin together, and similar prefixes, which makes their updates short.
func (r *Router) sortForPacking(entries []*entry) []*entry {
	slices.SortFunc(entries, func(a, b *entry) int {
		return cmp.Or(bytes.Compare(a.latest.id[:], b.latest.id[:]), a.compare(b.Destination))
	})
	return slices.Compact(entries)
}

// A batch is the entries that one flush advertises.
type batch struct {
	triggered, periodic []*entry
	retractsDenied      bool
}

func (r *Router) takeUpdates(i *iface) batch {
	part := min(len(i.dump), dumpPart)
	b := batch{r.sortForPacking(i.triggered), i.dump[:part], i.retractsDenied}
	i.triggered, i.dump = nil, i.dump[part:]
	if len(i.dump) > 0 {
		i.flushAt = r.now + dumpPause
	} else if part > 0 {
		i.dump, i.retractsDenied = nil, false
	}
	return b
}

// writeUpdates takes the address of the neighbour that they are for, or the zero value for all.
func (r *Router) writeUpdates(w *wire.Writer, i *iface, to netip.Addr, b batch) {
	for _, e := range b.triggered {
		if u, isDenied := r.updateFor(e, i, to); !isDenied {
			w.Add(u)
		}
	}
	for _, e := range b.periodic {
		u, isDenied := r.updateFor(e, i, to)
		isLost := e.advertised.metric == Infinity && r.now < e.retractUntil
		if u.Metric < Infinity || isLost && !isDenied || b.retractsDenied {
			w.Add(u)
		}
	}
}

// updateFor returns a retraction for a route that must not be advertised there.
// Otherwise it takes the update as sent, and lowers the feasibility distance.
func (r *Router) updateFor(e *entry, i *iface, to netip.Addr) (u wire.Update, isDenied bool) {
	a := r.advertisementOf(e)
	added := r.out.apply(e.Destination, a.id, Hop{i.Name, to})
	isDenied = added >= Infinity || e.Prefix.Addr().Is4() && !i.IPv4.IsValid() && !i.V4ViaV6
	if isDenied || a.via.isSuppressed() && a.via.iface == i {
		a.metric = Infinity
	}
	if a.metric < Infinity && a.via != nil {
		e.noteAdvertised(a, r.now+max(leastSourceTime, 2*holdTime(i.statedUpdateInterval())))
	}
	a.metric = addMetrics(a.metric, added)
	return i.newUpdate(e.Destination, a), isDenied
}

func (i *iface) newUpdate(d Destination, a advertisement) wire.Update {
	return wire.Update{
		Destination: wire.Destination(d), RouterID: a.id, NextHop: i.IPv4,
		Seqno: a.seqno, Metric: uint16(a.metric), Interval: i.statedUpdateInterval(),
	}
}

// noteAdvertised follows RFC 8966, section 3.7.3. The source must outlast the neighbours' routes.
func (e *entry) noteAdvertised(a advertisement, keepUntil instant) {
	s := e.source(a.id)
	if s == nil {
		e.sources = append(e.sources, source{a.id, a.seqno, a.metric, keepUntil})
		return
	}
	if s.isBeatenBy(a.seqno, a.metric) {
		s.seqno, s.metric = a.seqno, a.metric
	}
	s.expires = max(s.expires, keepUntil)
}

// CutOff lists the destinations that the rest of the mesh can reach only through this router. It is for a router whose
// transit cost has had time to spread: a neighbour that still advertises no lower metric than ours has no other way.
// The rest of the mesh is taken to lie behind the neighbour that misses least.
func (r *Router) CutOff() (fewest []Route) {
	isFirst := true
	for _, i := range r.interfaces {
		for _, n := range i.neighbors {
			if missed := r.missedBy(n); n.cost < lastResort && (isFirst || len(missed) < len(fewest)) {
				fewest, isFirst = missed, false
			}
		}
	}
	return fewest
}

func (r *Router) missedBy(n *neighbor) (missed []Route) {
	for _, e := range r.entries {
		a := r.advertisementOf(e)
		isOffered := a.via != nil && a.via != n && (a.via.iface != n.iface || !n.iface.SplitHorizon)
		if !isOffered || r.out.apply(e.Destination, a.id, n.Hop) >= Infinity {
			continue
		}
		if own := e.routeVia(n); own == nil || int(own.advertised) >= a.metric {
			missed = append(missed, r.routeOf(e))
		}
	}
	return missed
}
