package traffic

import (
	"fmt"
	"slices"
	"strings"
)

func capitalise(text string) string { return strings.ToUpper(text[:1]) + text[1:] }

// relieve moves flows off each congested resource, largest first, to the first path that they do not overload.
func (s *pass) relieve() {
	for _, c := range s.congested() {
		for _, f := range s.flows {
			if s.loads[c.Resource] > Threshold && slices.Contains(f.needs, c.Resource) && s.movable(f) && !s.now.Before(f.nextRelief) {
				f.nextRelief = s.now.Add(reviewInterval)
				s.evict(f, c.Resource)
			}
		}
	}
}

func (s *pass) evict(f *placed, from Resource) {
	before := s.strain()
	for _, end := range s.byLoad(f) {
		route, found := s.find(f, end, func(at Node, l *Link) float64 {
			if s.overloads(at, l, f.Kbps, Threshold) {
				return dropped
			}
			return l.ETX
		})
		if !found {
			continue
		}
		// Each link has room, but on a radio they also hear each other.
		if strain, peak := s.try(f, route); peak <= Threshold && strain < before-margin*f.Kbps {
			s.move(f, route, "relief", fmt.Sprintf("%s was at %s. %s", capitalise(s.describe(from)), percent(s.loads[from]), s.outcome(f, route, peak)))
			return
		}
	}
}

func (s *pass) outcome(f *placed, r Route, peak float64) string {
	if r.To != f.route.To {
		return fmt.Sprintf("By the gateway %v, nothing on its way is above %s.", s.Routers[r.To].Address, percent(peak))
	}
	return fmt.Sprintf("Nothing on this path is above %s.", percent(peak))
}

// airCost is that of entering a router: all that it and its neighbours transmit makes it dearer.
// A light load hardly counts, and a full one as much as nine quiet hops.
func (s *pass) airCost(from Node, l *Link) float64 {
	load := s.loads[Resource{Cable, from, l.To}]
	if l.Radio {
		load = s.loads[Resource{Kind: Air, Router: l.To}]
	}
	return l.ETX * (1 + 8*load*load)
}

// avoidContention gives each new flow the quietest path, and looks at the others now and then, or when their way fills up.
func (s *pass) avoidContention() {
	const quiet, maxEnds = 0.25, 4
	for _, f := range s.flows {
		if !s.movable(f) {
			continue
		}
		// Where OLSR has a choice it may change its mind, so such a flow counts as on both ways if that is worse.
		fullest, load := s.peak(f.footprint)
		unsure := s.footprint(f.route, nil, f.Leaves)
		if other, otherLoad := s.peak(unsure); otherLoad > load {
			fullest, load = other, otherLoad
		}
		if load < quiet && f.move == nil || s.now.Before(f.nextLook) && load < f.lookedAtLoad+quiet {
			continue
		}
		f.nextLook, f.lookedAtLoad = s.now.Add(reviewInterval), load
		least, _ := s.try(f, f.route)
		least = max(least, s.strain()) - margin*f.Kbps
		var best Route
		var reason string
		ends := s.byLoad(f)
		for _, end := range ends[:min(len(ends), maxEnds)] {
			route, found := s.find(f, end, s.airCost)
			if !found || route.equal(f.route) {
				continue
			}
			if strain, peak := s.try(f, route); strain < least {
				best, least = route, strain
				reason = fmt.Sprintf("%s was at %s. %s", capitalise(s.describe(fullest)), percent(load), s.outcome(f, route, peak))
			}
		}
		if reason != "" {
			s.move(f, best, "contention", reason)
		}
	}
}
