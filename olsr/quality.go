package olsr

import (
	"math"
	"time"

	"meshflow/olsr/wire"
)

// Cost is the expected number of transmissions over a link or path, in 1024ths.
type Cost uint32

// The cost of a lossless link, and that of one that can carry no route.
const (
	perfectCost Cost = 1024
	Unusable    Cost = math.MaxUint32
)

// ETX returns c in transmissions.
func (c Cost) ETX() float64 { return float64(c) / float64(perfectCost) }

// majorChange reports whether two costs differ so much that routers that disagree on them are likely to form loops.
func majorChange(a, b Cost) bool { return max(a, b)/4 > min(a, b) }

// quality is a link's delivery ratios, scaled to 255: towards the router that
// reports it, and away from it.
type quality struct{ in, out uint8 }

const (
	perfect       = 255
	minUsable     = 25
	qualityWindow = 32 // seconds
)

func (q quality) usable() bool { return min(q.in, q.out) >= minUsable }

func (m Metric) decode(q wire.Quality) quality {
	switch m {
	case MetricHops:
		return quality{perfect, perfect}
	case MetricETXEther:
		return quality{q[2], q[3]}
	}
	return quality{q[0], q[1]}
}

func (m Metric) encode(q quality) wire.Quality {
	if m == MetricETXEther {
		return wire.Quality{2: q.in, 3: q.out}
	}
	return wire.Quality{q.in, q.out}
}

func (m Metric) cost(q quality) Cost {
	in, out := Cost(q.in), Cost(q.out)
	switch {
	case m == MetricHops:
		return perfectCost
	case !q.usable():
		return Unusable
	case m == MetricETXEther && in == perfect && out == perfect:
		return perfectCost / 10
	case m == MetricETXEther: // etx_ffeth reserves 255 for perfect cables, so other qualities are sent one lower
		in, out = min(in+1, perfect), min(out+1, perfect)
	}
	return perfectCost * perfect * perfect / (in * out)
}

// An estimator measures how many of a neighbour's packets arrive, from the gaps
// in their sequence numbers.
type estimator struct {
	slots   [qualityWindow]struct{ heard, sent uint16 }
	second  int64 // of the newest slot
	lastSeq uint16
	started bool
	resumed bool // lastSeq is unknown
}

const slotLimit = 1 << 15

func (e *estimator) advance(now instant) {
	second := int64(now / time.Second)
	for s := max(e.second+1, second-qualityWindow+1); s <= second; s++ {
		e.slots[s%qualityWindow].heard, e.slots[s%qualityWindow].sent = 0, 0
	}
	e.second = second
}

// receive records a packet and returns how many were lost before it.
func (e *estimator) receive(seq uint16, now instant) (lost int) {
	const restartGap = 256
	e.advance(now)
	gap := seq - e.lastSeq
	switch {
	case !e.started:
		gap = 2 // assume one loss, so that a single packet does not make a perfect link
	case e.resumed || gap > restartGap:
		gap = 1
	case gap == 0:
		return 0
	default:
		lost = int(gap) - 1
	}
	e.lastSeq, e.started, e.resumed = seq, true, false
	if slot := &e.slots[e.second%qualityWindow]; slot.sent < slotLimit {
		slot.heard, slot.sent = slot.heard+1, slot.sent+gap
	}
	return lost
}

func (e *estimator) resume(heard, sent uint16, now instant) {
	e.advance(now)
	slot := &e.slots[e.second%qualityWindow]
	slot.heard, slot.sent, e.started, e.resumed = heard, sent, true, true
}

func (e *estimator) totals(now instant) (heard, sent int64) {
	e.advance(now)
	for _, s := range e.slots {
		heard, sent = heard+int64(s.heard), sent+int64(s.sent)
	}
	return heard, sent
}

// ratio returns the share that arrived, less the part of the window that was silent.
func (e *estimator) ratio(now instant, silence time.Duration) uint8 {
	heard, sent := e.totals(now)
	const window = qualityWindow * 1000
	return uint8(perfect * heard * max(0, window-silence.Milliseconds()) / (max(sent, 1) * window))
}

// applyThreshold keeps the advertised value unless the measured one has moved by a
// tenth, or has reached the best there is.
func applyThreshold(advertised, measured, best uint8) uint8 {
	if change := int(measured) - int(advertised); measured == best || 10*max(change, -change) > int(advertised) {
		return measured
	}
	return advertised
}

// hysteresis is the link admission of RFC 3626, section 14.
type hysteresis struct {
	level       float64
	established bool
}

func (h *hysteresis) observe(arrived bool) {
	const scaling, high, low = 0.5, 0.8, 0.3
	h.level *= 1 - scaling
	if arrived {
		h.level += scaling
	}
	h.established = h.level > high || h.established && h.level >= low
}
