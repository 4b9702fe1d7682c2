package traffic

import (
	"maps"
	"math"
	"slices"

	"meshflow/controller/internal/routing"
	"meshflow/internal/pqueue"
)

// excluded is the cost of a link that a search must not use.
var excluded = math.Inf(1)

// search returns the cheapest route. A router that cannot be steered costs the
// most of all the hops that it may take. So the cost falls along every
// possible hop, and no tie-break makes a loop. Costs must be positive.
func (m *Mesh) search(from, to Node, cost func(from Node, l *Link) float64) (Route, bool) {
	route, found := m.searchAmong(from, to, cost, true)
	if m.IsGuess != nil && found && m.Reach(route) == nil { // it steers, and relies on a guess
		return m.searchAmong(from, to, cost, false)
	}
	return route, found
}

func (m *Mesh) searchAmong(from, to Node, cost func(from Node, l *Link) float64, takesGuesses bool) (Route, bool) {
	const steeringCost = 1e-3 // among equals, take the way that needs no flow
	type state struct {
		hops    []Node
		open    int // hops that have yet to be settled
		worst   float64
		next    Node
		settled bool
	}
	states := make([]state, len(m.Routers))
	queue := pqueue.Queue[candidate]{Items: []candidate{{node: to, next: routing.None}}}
	for queue.Len() > 0 && !states[from].settled {
		c := queue.Pop()
		if states[c.node].settled {
			continue
		}
		states[c.node].settled, states[c.node].next = true, c.next
		for _, back := range m.Routers[c.node].Links {
			at, s := back.To, &states[back.To]
			if s.settled {
				continue
			}
			if s.hops == nil && (takesGuesses || !m.isGuess(at, to)) {
				s.hops = m.Hops(at, to)
				s.open = len(s.hops)
			}
			l := m.link(at, c.node)
			through := c.cost + cost(at, l)
			if through == excluded {
				continue
			}
			if m.Routers[at].Steerable && l.Selectable {
				queue.Push(candidate{through + steeringCost, at, c.node})
			}
			if slices.Contains(s.hops, c.node) {
				s.worst = max(s.worst, through)
				s.open--
				if s.open == 0 {
					queue.Push(candidate{s.worst, at, routing.None})
				}
			}
		}
	}
	if !states[from].settled {
		return Route{}, false
	}
	everywhere, route := Route{from, to, map[Node]Node{}}, Route{from, to, map[Node]Node{}}
	for at, s := range states {
		if s.settled && s.next != routing.None {
			everywhere.Steer[Node(at)] = s.next
		}
	}
	trusting := *m
	trusting.IsGuess = nil // everywhere also steers routers that are not on the way
	for _, at := range trusting.Reach(everywhere) {
		if next, steered := everywhere.Steer[at]; steered {
			route.Steer[at] = next
		}
	}
	m.pinNextRouters(route)
	return route, true
}

// pinNextRouters gives a flow to each router that a route steers to, even if OLSR should take the same hop there.
// Full queues lose TCs, and a router with outdated costs could send the packets back.
func (m *Mesh) pinNextRouters(r Route) {
	for _, at := range slices.Collect(maps.Values(r.Steer)) {
		if at == r.To || !m.Routers[at].Steerable {
			continue
		}
		if hops := m.Next(r, at); len(hops) == 1 && hops[0] != r.To && m.link(at, hops[0]).Selectable {
			r.Steer[at] = hops[0]
		}
	}
}

type candidate struct {
	cost       float64
	node, next Node
}

func (c candidate) Before(other candidate) bool { return c.cost < other.cost }

// NextRound returns the routers to update next, to bring a traffic class onto a route. It returns none when that is done.
// isDone says whether a router has its hop of the route, and holders are those that have any flow for the class.
//
// A router changes after all that follow it on the route.
// So a packet follows old hops and then only new ones. Routers off the route come last.
func (m *Mesh) NextRound(r Route, isDone func(Node) bool, holders []Node) (round []Node) {
	ready := map[Node]bool{}
	order := m.Reach(r)
	for _, at := range order {
		prepared := at == r.To || !slices.ContainsFunc(m.Next(r, at), func(next Node) bool { return !ready[next] })
		ready[at] = prepared && isDone(at)
		if prepared && !ready[at] {
			round = append(round, at)
		}
	}
	if len(round) > 0 {
		return round
	}
	return slices.DeleteFunc(slices.Clone(holders), func(at Node) bool { return slices.Contains(order, at) })
}
