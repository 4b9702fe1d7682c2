package traffic

import (
	"fmt"
	"slices"
	"strings"
)

func capitalize(text string) string { return strings.ToUpper(text[:1]) + text[1:] }

// relieve moves flows off each congested resource, largest first, to the first path that they do not overload.
func (s *pass) relieve() {
	for _, c := range s.congested() {
		for _, f := range s.flows {
			if s.loads[c.Resource] > Threshold && slices.Contains(f.needs, c.Resource) && s.movable(f) && !s.now.Before(f.nextRelief) {
				f.nextRelief = s.now.Add(reviewInterval)
				s.moveOff(f, c.Resource)
			}
		}
	}
}

func (s *pass) moveOff(f *modelFlow, from Resource) {
	before := s.congestionCost()
	for _, end := range s.endsByLoad(f) {
		route, found := s.find(f, end, func(at Node, l *Link) float64 {
			if s.overloads(at, l, f.Kbps, Threshold) {
				return excluded
			}
			return l.ETX
		})
		if !found {
			continue
		}
		// Each link has room, but on a radio they also hear each other.
		cost, peak := s.try(f, route)
		if peak <= Threshold && cost < before-margin*f.Kbps {
			s.move(f, route, "relief", s.cause(from, s.loads[from])+s.outcome(f, route, peak))
			return
		}
	}
}

func (s *pass) cause(r Resource, load float64) string {
	return fmt.Sprintf("%s was at %s. ", capitalize(s.describe(r)), percent(load))
}

func (s *pass) outcome(f *modelFlow, r Route, peak float64) string {
	if r.To != f.route.To {
		return fmt.Sprintf("By the gateway %v, nothing on its way is above %s.", s.Routers[r.To].Address, percent(peak))
	}
	return fmt.Sprintf("Nothing on this path is above %s.", percent(peak))
}

// airCost is the cost of a link, raised by the load around the router that it leads to.
// A light load hardly counts, and a full one as much as nine quiet hops.
func (s *pass) airCost(from Node, l *Link) float64 {
	load := s.loads[Resource{Cable, from, l.To}]
	if l.Radio {
		load = s.loads[Resource{Kind: Air, Router: l.To}]
	}
	return l.ETX * (1 + 8*load*load)
}

// avoidContention gives each new flow the quietest path, and reviews the others now and then, or when their path fills up.
func (s *pass) avoidContention() {
	const quiet, maxEnds = 0.25, 4
	for _, f := range s.flows {
		if !s.movable(f) {
			continue
		}
		// Where OLSR has equal paths it may switch, so such a flow counts as being on all of them if that is worse.
		fullest, load := s.peak(f.footprint)
		spread := s.footprint(f.route, nil, f.Leaves)
		if other, otherLoad := s.peak(spread); otherLoad > load {
			fullest, load = other, otherLoad
		}
		if load < quiet && f.move == nil || s.now.Before(f.nextReview) && load < f.reviewedLoad+quiet {
			continue
		}
		f.nextReview, f.reviewedLoad = s.now.Add(reviewInterval), load
		least, _ := s.try(f, f.route)
		least = max(least, s.congestionCost()) - margin*f.Kbps
		var best Route
		var reason string
		ends := s.endsByLoad(f)
		for _, end := range ends[:min(len(ends), maxEnds)] {
			route, found := s.find(f, end, s.airCost)
			if !found || route.equal(f.route) {
				continue
			}
			cost, peak := s.try(f, route)
			if cost < least {
				best, least = route, cost
				reason = s.cause(fullest, load) + s.outcome(f, route, peak)
			}
		}
		if reason != "" {
			s.move(f, best, "contention", reason)
		}
	}
}
