package traffic

import "time"

// Follow gives the next plan the moves and grants of other planners. Those
// that begin at a router that is no longer foreign become this planner's own.
func (p *Planner) Follow(given Plan) { p.given = given }

// follow makes the model agree with them.
func (p *Planner) follow(m *Mesh, now time.Time) {
	if p.pairs == nil {
		p.pairs, p.grants = map[Pair]*memory{}, map[string]Route{}
	}
	for _, kept := range p.pairs {
		if kept.move != nil && m.Routers[kept.move.From].Foreign {
			kept.move = nil
		}
	}
	for pair, move := range p.given.Moves {
		if kept := p.pairs[pair]; kept == nil || kept.move == nil {
			p.pairs[pair] = &memory{move: move, hold: firstHold, heldUntil: now.Add(firstHold), lastSeen: now}
		}
	}
	for id, g := range p.given.Grants {
		if g.Routed {
			p.grants[id] = g.Route
		}
	}
}

// overrule puts the others' word before this planner's guesses.
func (p *Planner) overrule(m *Mesh, plan Plan, reservations []Reservation) {
	for pair, move := range p.given.Moves {
		if plan.Moves[pair] == nil && m.Routers[move.From].Foreign {
			plan.Moves[pair] = move
		}
	}
	for _, r := range reservations {
		if m.Routers[r.From].Foreign {
			plan.Grants[r.ID] = p.given.Grants[r.ID]
		}
	}
}
