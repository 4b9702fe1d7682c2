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

// A Rate finds the steps in a counter's growth. It cuts the samples into runs of
// steady growth. The sample that ends a run holds some of the old level and some
// of the new, and belongs to neither: a step is reported once, from the run after it.
type Rate struct {
	last     of.Counter
	lastTime time.Time
	packet   float64 // the latest mean size

	run    stretch
	excess float64 // bytes by which the latest samples have left the run's level
	// restless covers the samples since the last run that lasted, for sources that have no steady level.
	restless stretch

	told     float64
	everTold bool
}

// A stretch sums samples. Beyond some seconds' worth, old ones fade.
type stretch struct {
	samples        int
	bytes, seconds float64
}

func (s *stretch) add(bytes, seconds float64) {
	const memory = 30
	if s.samples++; s.samples > memory {
		s.samples, s.bytes, s.seconds = memory, s.bytes*(memory-1)/memory, s.seconds*(memory-1)/memory
	}
	s.bytes, s.seconds = s.bytes+bytes, s.seconds+seconds
}

func (s *stretch) level() float64 { return s.bytes / s.seconds }

const (
	// A steady source is taken to be this many seconds early or late as a rule, now and then, and at worst.
	usualJitter, rareJitter, worstJitter = 0.01, 0.025, 0.05
	// Samples that make a run, that prove a run's level steady, and that prove a source restless.
	shortestRun, lastingRun, restlessAfter = 2, 5, 10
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
		r.packet = bytes / float64(c.Packets-last.Packets)
	}
	if r.run.samples >= lastingRun {
		r.restless = stretch{}
	} else {
		r.restless.add(bytes, seconds)
	}
	if r.run.samples > 0 {
		const fading = 0.9
		r.excess = fading*r.excess + bytes - r.run.level()*seconds
		if math.Abs(r.excess) > 2*r.packet+r.run.level()*rareJitter {
			r.run, r.excess = stretch{}, 0
			return
		}
	}
	r.run.add(bytes, seconds)
}

// Report returns the rate in bytes a second if it is news, and takes it as told.
func (r *Rate) Report(t Thresholds) (rate uint64, isNews bool) {
	var level float64
	switch {
	case !r.everTold && r.run.samples > 0:
		level, isNews = r.run.level(), true
	case r.restless.samples >= restlessAfter:
		level = r.restless.level()
		isNews = r.differs(level, t, 2*level/float64(r.restless.samples))
	case r.run.samples >= shortestRun:
		const longestWait = 2 // seconds, for a source whose packets are few
		level = r.run.level()
		doubt := (r.packet + level*usualJitter) / r.run.seconds
		exact := level == 0 || doubt <= max(t.at(level), level/10) || r.run.seconds >= longestWait
		isNews = exact && r.differs(level, t, (r.packet+max(level, r.told)*worstJitter)/r.run.seconds)
	}
	if isNews {
		r.told, r.everTold = level, true
	}
	return uint64(math.Round(level)), isNews
}

// differs holds only if it would with an error as large as doubt.
func (r *Rate) differs(level float64, t Thresholds, doubt float64) bool {
	return math.Abs(level-r.told) > t.at(r.told)+doubt
}
