package scenario

import "slices"

// samples are one quantity, measured once in each round.
type samples []float64

func (s samples) median() float64 { return slices.Sorted(slices.Values(s))[len(s)/2] }

func (s samples) mean() (mean float64) {
	for _, v := range s {
		mean += v / float64(len(s))
	}
	return mean
}

// over divides round by round, so that changes in the machine's load cancel out.
func (s samples) over(other samples) (ratios samples) {
	for i := range s {
		ratios = append(ratios, s[i]/other[i])
	}
	return ratios
}

// results holds the samples of several quantities, by name.
type results map[string]samples

func (r results) add(name string, value float64) { r[name] = append(r[name], value) }

// requireEach requires each round's result to lie in a range.
func (r *Run) requireEach(all results, name string, least, most float64) {
	r.require(slices.Min(all[name]) >= least, "%s was once %.3g, below %.4g", name, slices.Min(all[name]), least)
	r.require(slices.Max(all[name]) <= most, "%s was once %.3g, above %.4g", name, slices.Max(all[name]), most)
}

// spread prints the median with the range.
func (r *Run) spread(name string, s samples) {
	low, high := slices.Min(s), slices.Max(s)
	r.figures[name] = map[string]float64{"median": s.median(), "min": low, "max": high}
	format := "%-44s %7.2f  (%.2f to %.2f)"
	if high >= 100 {
		format = "%-44s %7.0f  (%.0f to %.0f)"
	}
	r.say(format, name, s.median(), low, high)
}

// atLeast and atMost print a quantity, and hold its median to a limit.
func (r *Run) atLeast(name string, s samples, limit float64) {
	r.spread(name, s)
	r.require(s.median() >= limit, "%s is %.2f, below %v", name, s.median(), limit)
}

func (r *Run) atMost(name string, s samples, limit float64) {
	r.spread(name, s)
	r.require(s.median() <= limit, "%s is %.2f, above %v", name, s.median(), limit)
}
