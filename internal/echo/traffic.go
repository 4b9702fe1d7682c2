package echo

import (
	"math"
	"time"

	"golang.org/x/time/rate"
)

// This file follows what links carry, and whether the queues on their way may be full.

// Counters are the running totals of one link, probes aside.
type Counters struct {
	Received, Sent uint64 // frames
	Routing        uint64 // those of the received frames that routing protocols have read. It may lag.
	Bytes          uint64 // in both directions
}

const (
	rateWindow, pauseMemory = 300 * time.Millisecond, 10 * time.Second
	// A fast stream soon shows that earlier pauses were not its own, so each frame ages them by this much.
	ageOfFrame = 50 * time.Millisecond
	// A stream is steady from this many frames a second, once so many have come.
	steadyRate, steadyFrames = 10, 8
	// After this pause, frames belong to a new stream.
	newStreamAfter = 400 * time.Millisecond
)

// A stream is one direction of a link.
type stream struct {
	frames int64         // of the present stream
	rate   float64       // frames a second, smoothed, when the last one was counted
	last   time.Time     // when that was
	since  time.Time     // it has not paused since then
	pause  time.Duration // the longest of late
}

// count takes the frames of the period that ends now.
func (f *stream) count(frames int64, period time.Duration, now time.Time) {
	if frames <= 0 {
		return
	}
	pause := max(now.Sub(f.last)-period, 0)
	if pause > f.longestPause() {
		f.since = now
	}
	f.pause = time.Duration(float64(f.pause) * decay(max(now.Sub(f.last), time.Duration(frames)*ageOfFrame), pauseMemory))
	if f.steady() {
		f.pause = max(f.pause, min(pause, newStreamAfter))
	}
	if pause > newStreamAfter || float64(frames) < period.Seconds()*steadyRate {
		f.frames = 0
	}
	f.frames += frames
	f.rate *= decay(pause, rateWindow)
	period = max(period, time.Millisecond)
	f.rate += (float64(frames)/period.Seconds() - f.rate) * (1 - decay(period, rateWindow))
	f.last = now
}

// longestPause returns the time without a frame after which the stream has stopped.
func (f *stream) longestPause() time.Duration {
	const frames, shortest = 2.5, 40 * time.Millisecond
	return max(shortest, time.Duration(frames/max(f.rate, steadyRate)*float64(time.Second)))
}

func (f *stream) steady() bool { return f.rate >= steadyRate && f.frames >= steadyFrames }

// thin reports whether the stream is slow or uneven.
func (f *stream) thin() bool { return f.rate < 3*steadyRate || f.pause >= silentAfter/2 }

func (f *stream) stopped(now time.Time) bool { return now.Sub(f.last) >= f.longestPause() }

// decay returns what is left of a value after some time.
func decay(after, window time.Duration) float64 { return math.Exp(-float64(after) / float64(window)) }

const (
	// An echo that is this much later than its link's quickest has waited in a queue.
	queuedAfter = 25 * time.Millisecond
	// An echo speaks for the queues until the next one is overdue.
	congestionHold, clearHold = 2 * congestedInterval, routineInterval + time.Second
	// unknownQueue is the wait that is allowed for, until an echo has shown what a new load does to the queues.
	unknownQueue = 700 * time.Millisecond
	// lightLoad, in bytes a second, fills no link's queue.
	lightLoad = 8000
)

// An Interface is what the sessions on one network interface share: a queue, a channel, and a budget for probes.
type Interface struct {
	probes *rate.Limiter
	epoch  time.Time

	load       float64 // bytes a second, smoothed
	loadAt     time.Time
	testedLoad float64   // when the latest echo came
	lastTested time.Time // when the load was last within that
	lastStream time.Time

	queueDelay time.Duration // the longest of late
	queuedAt   time.Time
	clearAt    time.Time // when an echo last came promptly
}

// The budget lasts for three links in constant probing, and for several failures at once.
const probeRate, probeBurst = 64, 192

// NewInterface returns one with a full budget.
// The sessions of all interfaces with one epoch read their counters at the same moments.
func NewInterface(epoch time.Time) *Interface {
	return &Interface{probes: rate.NewLimiter(probeRate, probeBurst), epoch: epoch}
}

func (i *Interface) addLoad(bytes int64, period time.Duration, now time.Time) {
	i.load *= decay(now.Sub(i.loadAt), rateWindow)
	i.load += float64(bytes) / max(period, rateWindow).Seconds()
	i.loadAt = now
	if !i.untested() {
		i.lastTested = now
	}
}

// addEcho takes the time that an echo has spent in queues.
func (i *Interface) addEcho(queued time.Duration, now time.Time) {
	if !i.untested() || now.Sub(i.lastTested) >= unknownQueue { // a queue takes time to fill
		i.testedLoad = i.load
	}
	if queued < queuedAfter {
		i.clearAt = now
		i.queueDelay = i.queueDelay * 3 / 4 // so one stray delay does not count for long
		return
	}
	i.queueDelay = max(i.recentDelay(now)*3/4, queued)
	i.queuedAt = now
}

// recentDelay forgets a long queue more slowly than a short one.
func (i *Interface) recentDelay(now time.Time) time.Duration {
	return time.Duration(float64(i.queueDelay) * decay(max(now.Sub(i.queuedAt)-congestionHold, 0), congestionHold))
}

// allowanceFor returns how long a queue may be that was lately so long. A short one can grow to many times its length.
func allowanceFor(delay time.Duration) time.Duration {
	if delay < queuedAfter {
		return 0
	}
	return max(2*delay, min(8*delay, unknownQueue))
}

// untested reports whether the load has risen so much that earlier echoes say nothing about the queues.
func (i *Interface) untested() bool { return i.load > 2*i.testedLoad+lightLoad }

// unknown reports whether the queues may be full, and so be the reason that no echo says otherwise.
func (i *Interface) unknown(now time.Time) bool {
	return i.untested() || i.load > lightLoad && now.Sub(latest(i.clearAt, i.queuedAt)) > clearHold
}

// queueAllowance returns how late an echo may be because of queues. It is zero if they are known to be short.
func (i *Interface) queueAllowance(now time.Time) time.Duration {
	allowance := allowanceFor(i.recentDelay(now))
	if i.unknown(now) {
		allowance = max(allowance, unknownQueue)
	}
	return allowance
}
