package monitor

import "time"

// The range of an adaptive poller's interval.
const shortestInterval, longestInterval = 500 * time.Millisecond, 5 * time.Second

// quietBytes is how little a counter must grow between two polls for the interval to double.
const quietBytes = 10_000

// A poller decides when to read one byte counter. The zero value adapts its interval, and is due at once.
type poller struct {
	fixed time.Duration // the interval, if it is not to adapt

	interval time.Duration
	due      time.Time
	bytes    uint64
	age      time.Duration // of the counter at the last reading; 0 before the first
}

// almostDue reports whether the request may leave now, a little early, to share a message with another.
func (p *poller) almostDue(now time.Time) bool { return !p.due.After(now.Add(p.interval / 5)) }

// requested notes a request. If no answer comes, it is repeated after the interval.
func (p *poller) requested(now time.Time) {
	p.interval = max(p.interval, shortestInterval)
	if p.fixed > 0 {
		p.interval = p.fixed
	}
	p.due = now.Add(p.interval)
}

// read takes a reading, and returns the bytes a second since the last. Time is
// the counter's own age, so delay on the way to the controller does not distort the rate.
func (p *poller) read(bytes uint64, age time.Duration) (rate float64, known bool) {
	growth, elapsed := bytes-p.bytes, age-p.age
	sameCounter := p.age > 0 && elapsed > 0 && bytes >= p.bytes
	p.bytes, p.age = bytes, age
	if !sameCounter {
		return 0, false
	}
	if p.fixed == 0 {
		requestedAt := p.due.Add(-p.interval)
		if growth < quietBytes {
			p.interval = min(2*p.interval, longestInterval)
		} else {
			p.interval = max(p.interval/6, shortestInterval)
		}
		p.due = requestedAt.Add(p.interval)
	}
	return float64(growth) / elapsed.Seconds(), true
}
