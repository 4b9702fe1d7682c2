package babel

import (
	"math"
	"math/bits"
	"time"

	"meshflow/babel/internal/wire"
)

// A history records which of a neighbour's Hellos have arrived (RFC 8966, appendix A.1).
type history struct {
	arrived  uint32 // the latest Hello is the lowest bit
	length   int    // the bits that count
	expected uint16 // the next sequence number
	interval time.Duration
	overdue  instant // when the next Hello counts as missed
	resumed  bool    // expected is stale, since the router has restarted
}

const (
	historySize = 32
	// A sequence number that is further off means that the neighbour has restarted.
	maxSeqnoJump = 16
	// After so many Hellos are missed in a row, a neighbour is gone.
	maxMissed = 16
)

func (h *history) receive(m wire.Hello, now instant) {
	switch jump := int(int16(m.Seqno - h.expected)); {
	case h.resumed:
	case h.arrived == 0 || jump > maxSeqnoJump || jump < -maxSeqnoJump:
		*h = history{}
	case jump < 0: // they were counted as missed, and were only late
		late := min(-jump, h.missedInARow())
		h.arrived >>= late
		h.length -= late
	default:
		h.shift(jump)
	}
	h.shift(1)
	h.arrived |= 1
	h.expected, h.resumed = m.Seqno+1, false
	if m.Interval > 0 {
		h.interval = m.Interval
		h.overdue = now + m.Interval*3/2
	}
}

func (h *history) shift(hellos int) {
	h.arrived <<= hellos
	h.length = min(h.length+hellos, historySize)
}

// deadline returns when expire has work to do.
func (h *history) deadline() instant {
	if h.arrived == 0 || h.interval == 0 {
		return never
	}
	return h.overdue
}

// expire reports whether a Hello has been missed.
func (h *history) expire(now instant) (missed bool) {
	for now >= h.deadline() {
		missed = true
		h.shift(1)
		h.expected++
		h.overdue += h.interval
		if h.missedInARow() >= maxMissed {
			*h = history{}
		}
	}
	return missed
}

func (h *history) missedInARow() int { return bits.TrailingZeros32(h.arrived) }

func (h *history) twoOfThree() bool { return bits.OnesCount32(h.arrived&0b111) >= 2 }

func (h *history) isLossless() bool { return bits.OnesCount32(h.arrived) == h.length }

// delivery returns the share of Hellos that arrive. The first few are no proof of a good link.
func (h *history) delivery() float64 {
	const fewest = 3
	return float64(bits.OnesCount32(h.arrived)) / float64(max(h.length, fewest))
}

// hasStopped reports whether more Hellos in a row are missing than the link's usual loss explains.
func (h *history) hasStopped() bool {
	const odds = 1e-4
	run := min(h.missedInARow(), h.length)
	earlier := h.length - run
	loss := float64(earlier-bits.OnesCount32(h.arrived)+1) / float64(earlier+2)
	return math.Pow(loss, float64(run)) < odds
}
