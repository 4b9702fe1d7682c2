// Package timer holds the timers of OLSR and of the protocols on top of it. They read no clock.
package timer

import (
	"math"
	"math/rand/v2"
	"time"

	"meshflow/olsr/wire"
)

// An Instant is a time since the router's epoch. Zero is long past.
type Instant = time.Duration

// Never is the deadline of a timer that is not running.
const Never Instant = math.MaxInt64

// HelloJitter is the longest random delay of a triggered HELLO.
const HelloJitter = 60 * time.Millisecond

// Jittered shortens an interval by up to a quarter, so that routers do not synchronise.
func Jittered(random *rand.Rand, interval time.Duration) time.Duration {
	return interval - time.Duration(random.Int64N(int64(interval/4)+1))
}

// RemainingValidity encodes the time that information has left. It rounds down, or each copy would prolong its life.
func RemainingValidity(left time.Duration) wire.Time { return wire.TimeOf(left * 15 / 16) }

// A HoldDown schedules triggered work. It fires at once for the first event, and backs off while events keep coming.
type HoldDown struct {
	Due                 Instant
	fired               Instant
	gap, minGap, maxGap time.Duration
}

// NewHoldDown returns a stopped timer whose backoff doubles from minGap to maxGap.
func NewHoldDown(minGap, maxGap time.Duration) HoldDown {
	return HoldDown{Due: Never, minGap: minGap, maxGap: maxGap}
}

// SetBackoff changes the bounds of the backoff.
func (h *HoldDown) SetBackoff(minGap, maxGap time.Duration) { h.minGap, h.maxGap = minGap, maxGap }

// Trigger starts the timer, unless it is running. The delay is added to the backoff.
func (h *HoldDown) Trigger(now Instant, delay time.Duration) {
	if h.Due != Never {
		return
	}
	h.gap = min(2*h.gap, h.maxGap)
	if now-h.fired > h.gap {
		h.gap = h.minGap
	}
	h.Due = max(now, h.fired+h.gap) + delay
}

// Expedite skips the backoff: the timer fires by due, though never right after it last did.
func (h *HoldDown) Expedite(due Instant) { h.Due = min(h.Due, max(due, h.fired+h.minGap/8)) }

// Fire reports whether the timer is due, and stops it if so.
func (h *HoldDown) Fire(now Instant) bool {
	if now < h.Due {
		return false
	}
	h.Due, h.fired = Never, now
	return true
}
