package traffic

import (
	"fmt"
	"math"
	"slices"
)

const (
	// reservable is how much of a resource can be promised.
	reservable = 0.7
	// ceiling is what other traffic may fill a reserved resource up to. Queues grow quickly beyond it.
	ceiling = 0.85
	// leastLimit keeps any flow alive.
	leastLimit = 32
)

// A Reservation asks for a rate between two routers.
type Reservation struct {
	ID string
	Pair
	From, To   Node
	Kbps       float64
	MaxDelayMs float64 // 0 for any
}

// A Grant is what a reservation gets.
type Grant struct {
	Route
	Routed  bool // Route is valid, and has the rate
	DelayMs float64
	Problem string // why the promise does not hold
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

// A ledger is a mesh that carries only reservations.
type ledger struct {
	*model
	promised []footprint
}

// grant keeps each reservation on its route for as long as that will do.
func (p *Planner) grant(m *Mesh, reservations []Reservation) map[string]Grant {
	l, grants, old := ledger{model: newModel(m)}, map[string]Grant{}, p.grants
	p.grants = map[string]Route{}
	for _, r := range reservations {
		g := l.choose(r, old[r.ID])
		if grants[r.ID] = g; g.Routed {
			p.grants[r.ID], l.promised = g.Route, append(l.promised, l.footprint(g.Route, nil, false))
			l.add(l.promised[len(l.promised)-1], r.Kbps)
		}
	}
	return grants
}

// choose returns the first route that keeps the promise, or else the one that comes nearest.
func (l *ledger) choose(r Reservation, old Route) Grant {
	var best Grant
	keeps := func(route Route, found bool) bool {
		if !found {
			return false
		}
		const clearlySooner = 0.7 // than a route that it has, or noise in the delays would move it
		if g := l.judge(r, route); g.Problem == "" || best.Problem == "" || g.Routed && (!best.Routed || g.DelayMs < clearlySooner*best.DelayMs) {
			best = g
		}
		return best.Problem == ""
	}
	withRoom := func(cost func(*Link) float64) (Route, bool) {
		return l.search(r.From, r.To, func(from Node, link *Link) float64 {
			if link.Kbps == 0 || l.overloads(from, link, r.Kbps, reservable) {
				return dropped
			}
			return cost(link)
		})
	}
	airtime := func(link *Link) float64 { return link.ETX / link.Kbps * 1e6 }
	usual := Route{From: r.From, To: r.To}
	switch {
	case keeps(old, old.From == r.From && old.To == r.To && l.Reach(old) != nil):
	case keeps(withRoom(airtime)):
	case keeps(withRoom(delayMs)):
	case keeps(usual, l.Reach(usual) != nil): // which says what is in the way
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

func (l *ledger) judge(r Reservation, route Route) Grant {
	g, delays := Grant{Route: route}, map[Node]float64{}
	for _, at := range l.Reach(route) {
		if at == route.To {
			continue
		}
		for _, next := range l.Next(route, at) {
			link := l.link(at, next)
			if link.Kbps == 0 {
				g.Problem = fmt.Sprintf("the capacity of the link from %v to %v is unknown: see --capacity", l.Routers[at].Address, l.Routers[next].Address)
				return g
			}
			delays[at] = max(delays[at], delays[next]+delayMs(link))
		}
	}
	own := l.footprint(route, nil, false)
	l.add(own, r.Kbps)
	defer l.add(own, -r.Kbps)
	for _, f := range append([]footprint{own}, l.promised...) {
		if fullest, load := l.peak(f); load > reservable+1e-9 {
			g.Problem = fmt.Sprintf("reservations would take %s of %s, where %s is the limit", percent(load), l.describe(fullest), percent(reservable))
			return g
		}
	}
	if g.Routed, g.DelayMs = true, delays[route.From]; r.MaxDelayMs > 0 && g.DelayMs > r.MaxDelayMs {
		g.Problem = fmt.Sprintf("the quickest path with room takes %.1f ms, more than %v", g.DelayMs, r.MaxDelayMs)
	}
	return g
}

// limits shares out what reservations leave of the resources that they need.
func (s *pass) limits() map[Pair]Limit {
	limits, done := map[Pair]Limit{}, map[Resource]bool{}
	for _, reservation := range s.reserved {
		for _, r := range reservation.needs {
			if done[r] || r.Kind == Queue {
				continue
			}
			done[r] = true
			rivals := slices.DeleteFunc(slices.Clone(s.flows), func(f *placed) bool { return !f.Meters || f.uses[r] == 0 })
			for i, kbps := range fairShares(rivals, r, ceiling-s.loads[r]) {
				if old, has := limits[rivals[i].Pair]; !has || kbps < old.Kbps {
					limits[rivals[i].Pair] = Limit{rivals[i].From, kbps}
				}
			}
		}
	}
	return limits
}

// fairShares returns a rate for each flow, given largest first, such that they
// fill the room that is left, or give up what is missing. The largest lose first.
func fairShares(flows []*placed, r Resource, room float64) []float64 {
	var weight, demand float64
	for _, f := range flows {
		weight, demand = weight+f.uses[r], demand+f.uses[r]*f.Kbps
	}
	spare, level, budget := max(0, room)/weight, math.Inf(1), demand+room
	for i := len(flows) - 1; i >= 0 && room < 0; i-- {
		if level = budget / weight; flows[i].Kbps > level {
			break
		}
		weight, budget = weight-flows[i].uses[r], budget-flows[i].uses[r]*flows[i].Kbps
	}
	shares := make([]float64, len(flows))
	for i, f := range flows {
		if shares[i] = max(leastLimit, level); room >= 0 {
			shares[i] = f.Kbps + spare
		}
	}
	return shares
}
