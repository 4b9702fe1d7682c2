package traffic

import (
	"cmp"
	"slices"
	"time"

	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/settings"
)

// A Flow is traffic as routers have seen it. One pair can be several flows, of which at most one is not Fixed.
type Flow struct {
	inet.Pair
	From, To  Node
	Kbps      float64
	Seen      []Node // the routers that report it
	Leaves    bool   // by To's uplink
	Gateways  []Node // that a flow which leaves may be sent to
	Fixed     bool   // it loads the mesh, but cannot be moved
	Meterable bool   // From can limit its rate
}

// A Move is a flow's route, where that is not OLSR's.
type Move struct {
	Route
	Leaves bool
	Policy string // relief or contention
	Reason string
	At     time.Time
}

func (m *Move) isDisabled(p settings.Policies) bool {
	return m.Policy == "relief" && !p.Relief || m.Policy == "contention" && !p.Contention
}

const (
	// A flow that has been moved stays for this long, and each further move doubles that.
	minHoldDown, maxHoldDown = 5 * time.Second, 160 * time.Second
	// reviewInterval is how often a better path is sought for a flow.
	reviewInterval = 3 * time.Second
	// idleTimeout keeps a flow's route through a pause.
	idleTimeout = 10 * time.Second
	// maxSearches bounds the time that one plan takes. The next goes on where it stopped.
	maxSearches = 128
	// margin is by what share of its own rate a flow must lower the congestion cost to be moved.
	margin = 0.03
)

// pairState is what the planner keeps of a pair.
type pairState struct {
	move                   *Move
	holdDown               time.Duration
	heldUntil, lastSeen    time.Time
	nextRelief, nextReview time.Time
	reviewedLoad           float64
}

// A Planner keeps its decisions from one plan to the next. The zero value is ready.
type Planner struct {
	pairs  map[inet.Pair]*pairState
	grants map[string]Route
	remote Plan
	balancer
}

// A Plan is what routers should do now.
type Plan struct {
	Moves  map[inet.Pair]*Move
	Grants map[string]Grant
	Limits map[inet.Pair]Limit
	Loads  map[Resource]float64
	// Congested lists the resources past the threshold that some flow needs, fullest first.
	Congested []Congestion
}

// Congestion is a resource past the threshold.
type Congestion struct {
	Resource
	Load   float64
	Reason string
}

// A modelFlow is a flow with its route in the model.
type modelFlow struct {
	Flow
	*pairState // nil if it is fixed
	route      Route
	footprint
}

// A pass is one plan being made.
type pass struct {
	*model
	flows    []*modelFlow // largest first
	reserved []*modelFlow // those of them that stand for reservations
	now      time.Time
	searches int
}

// Plan looks at the mesh as it is now. Reservations come in the order of their admission.
func (p *Planner) Plan(m *Mesh, flows []Flow, reservations []Reservation, policies settings.Policies, now time.Time) Plan {
	p.adoptRemote(m, now)
	plan := Plan{Moves: map[inet.Pair]*Move{}, Grants: p.grant(m, reservations)}
	s := &pass{model: newModel(m), now: now}
	p.expire(m, flows, policies, now)
	s.place(p, flows, reservations, plan.Grants)
	if policies.Relief {
		s.relieve()
	}
	if policies.Contention {
		s.avoidContention()
	}
	for pair, state := range p.pairs {
		if state.move != nil {
			plan.Moves[pair] = state.move
		}
	}
	plan.Loads, plan.Congested, plan.Limits = s.loads, s.congested(), s.limits()
	p.balance(m, policies.Balancing, now)
	p.applyRemote(m, plan, reservations)
	return plan
}

// expire forgets pairs that have ended, and moves that are broken or whose policy is off.
func (p *Planner) expire(m *Mesh, flows []Flow, policies settings.Policies, now time.Time) {
	for _, f := range flows {
		if f.Fixed {
			continue
		}
		state := cmp.Or(p.pairs[f.Pair], new(pairState))
		if move := state.move; move != nil && (move.From != f.From || move.Leaves != f.Leaves || !slices.Contains(f.ends(), move.To)) {
			state = new(pairState)
		}
		state.lastSeen = now
		p.pairs[f.Pair] = state
	}
	for pair, state := range p.pairs {
		move := state.move
		switch {
		case now.Sub(state.lastSeen) > idleTimeout:
			delete(p.pairs, pair)
		case move != nil && (m.Reach(move.Route) == nil || move.isDisabled(policies)):
			*state = pairState{lastSeen: state.lastSeen}
		}
	}
}

// ends returns the routers that a flow's route may end at.
func (f *Flow) ends() []Node {
	if f.Leaves {
		return f.Gateways
	}
	return []Node{f.To}
}

// place puts all traffic into the model. A reservation stands in for the flows that it covers.
func (s *pass) place(p *Planner, flows []Flow, reservations []Reservation, grants map[string]Grant) {
	var reserved []inet.Pair
	for _, r := range reservations {
		if g := grants[r.ID]; g.Routed {
			reserved = append(reserved, r.Pair)
			s.flows = append(s.flows, &modelFlow{Flow: Flow{Kbps: r.Kbps, Fixed: true}, route: g.Route})
		}
	}
	s.reserved = slices.Clone(s.flows)
	for _, f := range flows {
		one := &modelFlow{Flow: f, route: Route{From: f.From, To: f.To}}
		if slices.ContainsFunc(reserved, func(r inet.Pair) bool { return r.Covers(f.Pair) }) {
			delete(p.pairs, f.Pair)
			continue
		}
		if !f.Fixed {
			one.pairState = p.pairs[f.Pair]
			if one.move != nil {
				one.route = one.move.Route
				one.Seen = nil // reports lag, and do not show a flow inside a tunnel
			}
		}
		s.flows = append(s.flows, one)
	}
	slices.SortStableFunc(s.flows, func(a, b *modelFlow) int { return cmp.Compare(b.Kbps, a.Kbps) })
	s.measureQueues()
	s.addRest()
	for _, f := range s.flows {
		f.footprint = s.footprint(f.route, f.Seen, f.Leaves)
		s.add(f.footprint, f.Kbps)
	}
}

// measureQueues takes what a queueing router sends as all that it can. A flow
// that is alone there is ignored: it would build the same queue on any path.
func (s *pass) measureQueues() {
	s.queues = map[Node]float64{}
	if !slices.ContainsFunc(s.Routers, func(r Router) bool { return r.Queueing }) {
		return
	}
	kbps, flows := map[Node]float64{}, map[Node]int{}
	for _, f := range s.flows {
		for _, at := range s.Path(f.route, f.Seen) {
			if at != f.route.To && s.Routers[at].Queueing {
				kbps[at] += f.Kbps
				flows[at]++
				if flows[at] > 1 {
					s.queues[at] = kbps[at]
				}
			}
		}
	}
}

func (s *pass) congested() (all []Congestion) {
	listed := map[Resource]bool{}
	for _, f := range s.flows {
		for _, r := range f.needs {
			if load := s.loads[r]; load > Threshold && !listed[r] {
				listed[r] = true
				all = append(all, Congestion{r, load, capitalize(s.describe(r)) + " is at " + percent(load) + "."})
			}
		}
	}
	slices.SortStableFunc(all, func(a, b Congestion) int { return cmp.Compare(b.Load, a.Load) })
	return all
}

// congestionCost is the sum of the loss estimates of all flows, in kbit/s.
func (s *pass) congestionCost() (sum float64) {
	for _, f := range s.flows {
		_, load := s.peak(f.footprint)
		sum += f.Kbps * lossEstimate(load)
	}
	return sum
}

// swapFootprint gives a flow another footprint, and returns the old one.
func (s *pass) swapFootprint(f *modelFlow, to footprint) footprint {
	old := f.footprint
	s.add(old, -f.Kbps)
	s.add(to, f.Kbps)
	f.footprint = to
	return old
}

// try returns what the congestion cost, and a flow's own peak, would be with the flow on a route.
func (s *pass) try(f *modelFlow, r Route) (cost, peak float64) {
	old := s.swapFootprint(f, s.footprint(r, nil, f.Leaves))
	defer s.swapFootprint(f, old)
	_, peak = s.peak(f.footprint)
	return s.congestionCost(), peak
}

// find searches as if the flow were not there.
func (s *pass) find(f *modelFlow, to Node, cost func(Node, *Link) float64) (Route, bool) {
	old := s.swapFootprint(f, footprint{})
	defer s.swapFootprint(f, old)
	s.searches++
	return s.search(f.From, to, cost)
}

func (s *pass) movable(f *modelFlow) bool {
	return !f.Fixed && !s.Routers[f.From].Remote && !s.now.Before(f.heldUntil) && s.searches < maxSearches
}

func (s *pass) move(f *modelFlow, r Route, policy, reason string) {
	if s.now.Sub(f.heldUntil) > 2*f.holdDown {
		f.holdDown = minHoldDown / 2
	}
	f.holdDown = min(2*f.holdDown, maxHoldDown)
	f.heldUntil = s.now.Add(f.holdDown)
	f.route = r
	f.Seen = nil
	f.move = &Move{r, f.Leaves, policy, reason, s.now}
	if !f.Leaves && len(r.Steer) == 0 {
		f.move = nil // back to OLSR
	}
	s.swapFootprint(f, s.footprint(r, nil, f.Leaves))
}

// endsByLoad returns where a flow may end, the gateway with the emptiest uplink first.
func (s *pass) endsByLoad(f *modelFlow) []Node {
	return slices.SortedStableFunc(slices.Values(f.ends()), func(a, b Node) int {
		return cmp.Compare(s.loads[Resource{Kind: Egress, Router: a}], s.loads[Resource{Kind: Egress, Router: b}])
	})
}
