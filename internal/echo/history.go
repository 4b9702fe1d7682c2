package echo

import (
	"math"
	"time"
)

// A history is what a link's echoes have shown while it worked: delay, loss, and short fades.
type history struct {
	delay, jitter time.Duration
	quickest      time.Duration
	lastEcho      time.Time
	queued        time.Duration // what the latest echo spent in queues

	sent, lost float64 // of the last few hundred probes

	longestFade time.Duration
	fadedAt     time.Time
}

// addEcho smooths as RFC 6298 does, but forgets faster where echoes are rare.
func (h *history) addEcho(roundTrip time.Duration, now time.Time) {
	if h.lastEcho.IsZero() {
		h.delay, h.jitter, h.quickest = roundTrip, roundTrip/2, roundTrip
	}
	gain := max(1-decay(now.Sub(h.lastEcho), time.Second), 1.0/8)
	if roundTrip > h.delay { // it may be a stray one
		gain = min(gain, 1.0/2)
	}
	h.jitter += ((roundTrip - h.delay).Abs() - h.jitter) / 4
	h.delay += time.Duration(gain * float64(roundTrip-h.delay))
	h.lastEcho = now
	// The quickest echo is slowly forgotten, since the path under a tunnel can become longer.
	h.quickest = min(h.quickest+(roundTrip-h.quickest)/256, roundTrip)
	h.queued = roundTrip - h.quickest
}

// inflated reports whether the delay is well above what the link can do.
func (h *history) inflated() bool { return h.delay > 2*h.quickest+time.Millisecond }

// addProbes counts one probe that has returned, and those before it that have not.
func (h *history) addProbes(lost int) {
	const window = 256
	h.lost += float64(lost)
	h.sent += float64(lost + 1)
	if h.sent > window {
		h.sent, h.lost = h.sent*7/8, h.lost*7/8
	}
}

// loss errs on the high side, less so with more probes.
func (h *history) loss() float64 { return (h.lost + 2*math.Sqrt(h.lost) + 2) / (h.sent + 2) }

// fade returns the length of the longest recent silence that ended by itself.
func (h *history) fade(now time.Time) time.Duration {
	const memory = time.Minute
	return time.Duration(float64(h.longestFade) * decay(now.Sub(h.fadedAt), memory))
}

func (h *history) addFade(length time.Duration, now time.Time) {
	h.longestFade = max(h.fade(now), length)
	h.fadedAt = now
}

// unlikelyRun returns how many probes in a row are lost only at the given odds.
func unlikelyRun(loss, odds float64) int {
	return int(math.Ceil(math.Log(odds) / math.Log(min(loss, 0.99))))
}
