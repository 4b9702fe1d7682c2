// Package monitor decides when to read counters, and keeps what they said. It does no I/O and reads no clock.
package monitor

import (
	"slices"
	"time"
)

// The range of an adaptive poll's interval.
const (
	ShortestInterval = 500 * time.Millisecond
	LongestInterval  = 5 * time.Second
)

// quietBytes is how little a counter may move between two polls for the next to come later.
const quietBytes = 10_000

// A Poll reads one byte counter. The zero value adapts its interval, and is due at once.
type Poll struct {
	Fixed time.Duration // the interval, if it is not to adapt

	interval time.Duration
	due      time.Time
	bytes    uint64
	age      time.Duration // of the counter at the last reading; 0 before the first
}

// Due returns when the next request should leave.
func (p *Poll) Due() time.Time { return p.due }

// Ready reports whether the request may leave now, if a little early, to share a message with another.
func (p *Poll) Ready(now time.Time) bool { return !p.due.After(now.Add(p.interval / 5)) }

// Asked notes a request. If no answer comes, it is repeated after the interval.
func (p *Poll) Asked(now time.Time) {
	if p.interval = max(p.interval, ShortestInterval); p.Fixed > 0 {
		p.interval = p.Fixed
	}
	p.due = now.Add(p.interval)
}

// Read takes a reading, and returns the bytes a second since the last. Time is
// the counter's own age, so delay on the way to the controller does not distort the rate.
func (p *Poll) Read(bytes uint64, age time.Duration) (rate float64, known bool) {
	moved, elapsed := bytes-p.bytes, age-p.age
	known = p.age > 0 && elapsed > 0 && bytes >= p.bytes // or the counter is a new one
	if p.bytes, p.age = bytes, age; !known {
		return 0, false
	}
	if asked := p.due.Add(-p.interval); p.Fixed == 0 {
		if moved < quietBytes {
			p.interval = min(2*p.interval, LongestInterval)
		} else {
			p.interval = max(p.interval/6, ShortestInterval)
		}
		p.due = asked.Add(p.interval)
	}
	return float64(moved) / elapsed.Seconds(), true
}

// HistoryLength bounds a History.
const HistoryLength = 120

// A History holds the latest samples. The zero value is empty.
type History[T any] struct {
	samples []T
	oldest  int
}

// Add forgets the oldest sample if there is no room.
func (h *History[T]) Add(sample T) {
	if len(h.samples) < HistoryLength {
		h.samples = append(h.samples, sample)
		return
	}
	h.samples[h.oldest], h.oldest = sample, (h.oldest+1)%HistoryLength
}

// Latest returns the newest sample for reading or changing, or nil.
func (h *History[T]) Latest() *T {
	if len(h.samples) == 0 {
		return nil
	}
	return &h.samples[(h.oldest+len(h.samples)-1)%len(h.samples)]
}

// All returns a copy, oldest first.
func (h *History[T]) All() []T {
	return append([]T{}, slices.Concat(h.samples[h.oldest:], h.samples[:h.oldest])...)
}
