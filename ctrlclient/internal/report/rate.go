package report

import (
	"math"
	"time"

	of "meshflow/openflow"
)

// Thresholds say how much a rate must change to be reported: by more than both.
type Thresholds struct{ Percent, BytesPerSecond uint32 }

func (t Thresholds) at(rate float64) float64 {
	return max(rate*float64(t.Percent)/100, float64(t.BytesPerSecond))
}

// A Rate detects step changes in a counter's rate. It cuts the samples into runs of
// steady rate. The sample that ends a run holds some of the old level and some
// of the new, and belongs to neither: a step is reported once, from the run after it.
type Rate struct {
	last       of.Counter
	lastTime   time.Time
	packetSize float64 // the mean packet size in the latest sample

	run    average
	excess float64 // bytes by which the latest samples have left the run's level
	// bursty covers the samples since the last steady run, for sources that have no steady level.
	bursty average

	reported     float64
	everReported bool
}

// An average is a mean rate over samples. Beyond 30 samples it is an exponentially weighted one.
type average struct {
	samples        int
	bytes, seconds float64
}

func (s *average) add(bytes, seconds float64) {
	const memory = 30
	if s.samples < memory {
		s.samples++
	} else {
		s.bytes, s.seconds = s.bytes*(memory-1)/memory, s.seconds*(memory-1)/memory
	}
	s.bytes += bytes
	s.seconds += seconds
}

func (s *average) level() float64 { return s.bytes / s.seconds }

const (
	// The timing error, in seconds, that is assumed of a steady source's packets: typical, rare and worst case.
	usualJitter, rareJitter, worstJitter = 0.01, 0.025, 0.05
	// Numbers of samples: before a run is reported, before it counts as steady, and before a source without one counts as bursty.
	shortestRun, steadyRun, burstyAfter = 2, 5, 10
)

// Sample takes a reading of the counter. They should be evenly spaced.
func (r *Rate) Sample(c of.Counter, now time.Time) {
	last, lastTime := r.last, r.lastTime
	r.last, r.lastTime = c, now
	if lastTime.IsZero() || !now.After(lastTime) || c.Bytes < last.Bytes || c.Packets < last.Packets { // a flow has gone
		return
	}
	bytes, seconds := float64(c.Bytes-last.Bytes), now.Sub(lastTime).Seconds()
	if c.Packets > last.Packets {
		r.packetSize = bytes / float64(c.Packets-last.Packets)
	}
	if r.run.samples >= steadyRun {
		r.bursty = average{}
	} else {
		r.bursty.add(bytes, seconds)
	}
	if r.run.samples > 0 {
		const decay = 0.9
		r.excess = decay*r.excess + bytes - r.run.level()*seconds
		if math.Abs(r.excess) > 2*r.packetSize+r.run.level()*rareJitter {
			r.run, r.excess = average{}, 0
			return
		}
	}
	r.run.add(bytes, seconds)
}

// Report returns the rate in bytes a second and whether it has changed enough to be sent. If so, it counts as sent.
func (r *Rate) Report(t Thresholds) (rate uint64, changed bool) {
	var level float64
	switch {
	case !r.everReported && r.run.samples > 0:
		level = r.run.level()
		changed = true
	case r.bursty.samples >= burstyAfter:
		level = r.bursty.level()
		changed = r.differs(level, t, 2*level/float64(r.bursty.samples))
	case r.run.samples >= shortestRun:
		const longestWait = 2 // seconds, after which a source with few packets is reported anyway
		level = r.run.level()
		uncertainty := (r.packetSize + level*usualJitter) / r.run.seconds
		exact := level == 0 || uncertainty <= max(t.at(level), level/10) || r.run.seconds >= longestWait
		changed = exact && r.differs(level, t, (r.packetSize+max(level, r.reported)*worstJitter)/r.run.seconds)
	}
	if changed {
		r.reported, r.everReported = level, true
	}
	return uint64(math.Round(level)), changed
}

// differs reports whether level differs from the reported rate by more than the threshold and the uncertainty.
func (r *Rate) differs(level float64, t Thresholds, uncertainty float64) bool {
	return math.Abs(level-r.reported) > t.at(r.reported)+uncertainty
}
