package traffic

import (
	"fmt"
	"math"
	"slices"

	"meshflow/controller/internal/inet"
)

const (
	// reservable is how much of a resource can be reserved.
	reservable = 0.7
	// ceiling is what other traffic may fill a reserved resource up to. Queues grow quickly beyond it.
	ceiling = 0.85
	// minLimitKbps keeps a limited flow's connections alive.
	minLimitKbps = 32
)

// A Reservation asks for a rate between two routers.
type Reservation struct {
	ID string
	inet.Pair
	From, To   Node
	Kbps       float64
	MaxDelayMs float64 // 0 for any
}

// A Grant is what a reservation gets.
type Grant struct {
	Route
	Routed  bool // Route is valid, and has the rate
	DelayMs float64
	Problem string // why the reservation is not met
}

// A Limit is the rate that a router lets a flow have, so that a reservation keeps its own.
type Limit struct {
	At   Node
	Kbps float64
}

// Admit returns what one more reservation would get, and changes nothing.
func (p *Planner) Admit(m *Mesh, granted []Reservation, r Reservation) Grant {
	trial := Planner{grants: p.grants}
	return trial.grant(m, append(slices.Clone(granted), r))[r.ID]
}

// An admission is a model of the mesh that carries only reservations.
type admission struct {
	*model
	granted []footprint
}

// grant keeps each reservation on its route for as long as that route meets it.
func (p *Planner) grant(m *Mesh, reservations []Reservation) map[string]Grant {
	l := admission{model: newModel(m)}
	grants, old := map[string]Grant{}, p.grants
	p.grants = map[string]Route{}
	for _, r := range reservations {
		g := l.choose(r, old[r.ID])
		grants[r.ID] = g
		if g.Routed {
			p.grants[r.ID] = g.Route
			f := l.footprint(g.Route, nil, false)
			l.granted = append(l.granted, f)
			l.add(f, r.Kbps)
		}
	}
	return grants
}

// choose returns the first route that meets the reservation, or else the one that comes nearest.
func (l *admission) choose(r Reservation, old Route) Grant {
	var best Grant
	try := func(route Route, found bool) bool {
		if !found {
			return false
		}
		const clearlyFaster = 0.7 // than the best route so far, or noise in the delays would move it
		g := l.evaluate(r, route)
		if g.Problem == "" || best.Problem == "" || g.Routed && (!best.Routed || g.DelayMs < clearlyFaster*best.DelayMs) {
			best = g
		}
		return best.Problem == ""
	}
	withRoom := func(cost func(*Link) float64) (Route, bool) {
		return l.search(r.From, r.To, func(from Node, link *Link) float64 {
			if link.Kbps == 0 || l.overloads(from, link, r.Kbps, reservable) {
				return excluded
			}
			return cost(link)
		})
	}
	airtime := func(link *Link) float64 { return link.ETX / link.Kbps * 1e6 }
	unsteered := Route{From: r.From, To: r.To}
	switch {
	case try(old, old.From == r.From && old.To == r.To && l.Reach(old) != nil):
	case try(withRoom(airtime)):
	case try(withRoom(delayMs)):
	case try(unsteered, l.Reach(unsteered) != nil): // so that the problem names what is in the way
	case best.Problem == "":
		best.Problem = fmt.Sprintf("no way leads from %v to %v", l.Routers[r.From].Address, l.Routers[r.To].Address)
	}
	return best
}

// delayMs allows for a full frame, and for two ahead of it.
func delayMs(l *Link) float64 {
	const frameBits, frames = 12000, 3
	return l.DelayMs + frames*frameBits*l.ETX/l.Kbps
}

func (l *admission) evaluate(r Reservation, route Route) Grant {
	g, delays := Grant{Route: route}, map[Node]float64{}
	for _, at := range l.Reach(route) {
		if at == route.To {
			continue
		}
		for _, next := range l.Next(route, at) {
			link := l.link(at, next)
			if link.Kbps == 0 {
				g.Problem = fmt.Sprintf("the capacity of %s is unknown: see --capacity", l.describe(Resource{Cable, at, next}))
				return g
			}
			delays[at] = max(delays[at], delays[next]+delayMs(link))
		}
	}
	own := l.footprint(route, nil, false)
	l.add(own, r.Kbps)
	defer l.add(own, -r.Kbps)
	for _, f := range append([]footprint{own}, l.granted...) {
		if fullest, load := l.peak(f); load > reservable+1e-9 {
			const format = "reservations would take %s of %s, where %s is the limit"
			g.Problem = fmt.Sprintf(format, percent(load), l.describe(fullest), percent(reservable))
			return g
		}
	}
	g.Routed = true
	g.DelayMs = delays[route.From]
	if r.MaxDelayMs > 0 && g.DelayMs > r.MaxDelayMs {
		g.Problem = fmt.Sprintf("the quickest path with room takes %.1f ms, more than %v", g.DelayMs, r.MaxDelayMs)
	}
	return g
}

// limits shares out what reservations leave of the resources that they need.
func (s *pass) limits() map[inet.Pair]Limit {
	limits, done := map[inet.Pair]Limit{}, map[Resource]bool{}
	for _, reservation := range s.reserved {
		for _, r := range reservation.needs {
			if done[r] || r.Kind == Queue {
				continue
			}
			done[r] = true
			competitors := slices.DeleteFunc(slices.Clone(s.flows), func(f *modelFlow) bool { return !f.Meterable || f.uses[r] == 0 })
			for i, kbps := range fairShares(competitors, r, ceiling-s.loads[r]) {
				if old, has := limits[competitors[i].Pair]; !has || kbps < old.Kbps {
					limits[competitors[i].Pair] = Limit{competitors[i].From, kbps}
				}
			}
		}
	}
	return limits
}

// fairShares returns a max-min fair rate for each flow, given largest first, such that they
// fill the room that is left, or give up what is missing. The largest lose first.
func fairShares(flows []*modelFlow, r Resource, room float64) []float64 {
	var weight, demand float64
	for _, f := range flows {
		weight += f.uses[r]
		demand += f.uses[r] * f.Kbps
	}
	spare := max(0, room) / weight
	level, budget := math.Inf(1), demand+room
	for i := len(flows) - 1; i >= 0 && room < 0; i-- {
		level = budget / weight
		if flows[i].Kbps > level {
			break
		}
		weight -= flows[i].uses[r]
		budget -= flows[i].uses[r] * flows[i].Kbps
	}
	shares := make([]float64, len(flows))
	for i, f := range flows {
		shares[i] = max(minLimitKbps, level)
		if room >= 0 {
			shares[i] = f.Kbps + spare
		}
	}
	return shares
}
