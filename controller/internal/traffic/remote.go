package traffic

import (
	"time"

	"meshflow/controller/internal/inet"
)

// Follow gives the next plan the moves and grants of other planners. Those
// that begin at a router that is no longer remote become this planner's own.
func (p *Planner) Follow(remote Plan) { p.remote = remote }

// adoptRemote replaces this planner's moves and grants by those of the other planners.
func (p *Planner) adoptRemote(m *Mesh, now time.Time) {
	if p.pairs == nil {
		p.pairs, p.grants = map[inet.Pair]*pairState{}, map[string]Route{}
	}
	for _, state := range p.pairs {
		if state.move != nil && m.Routers[state.move.From].Remote {
			state.move = nil
		}
	}
	for pair, move := range p.remote.Moves {
		if state := p.pairs[pair]; state == nil || state.move == nil {
			p.pairs[pair] = &pairState{move: move, holdDown: minHoldDown, heldUntil: now.Add(minHoldDown), lastSeen: now}
		}
	}
	for id, g := range p.remote.Grants {
		if g.Routed {
			p.grants[id] = g.Route
		}
	}
}

// applyRemote puts the other planners' decisions into a plan, for the traffic that begins at their routers.
func (p *Planner) applyRemote(m *Mesh, plan Plan, reservations []Reservation) {
	for pair, move := range p.remote.Moves {
		if plan.Moves[pair] == nil && m.Routers[move.From].Remote {
			plan.Moves[pair] = move
		}
	}
	for _, r := range reservations {
		if m.Routers[r.From].Remote {
			plan.Grants[r.ID] = p.remote.Grants[r.ID]
		}
	}
}
