package traffic

import (
	"cmp"
	"slices"
	"time"
)

// Policies says which are at work. Reservations always are.
type Policies struct {
	Relief     bool `json:"relief"`
	Contention bool `json:"contention"`
	Balancing  bool `json:"balancing"`
}

// A Flow is traffic as routers have seen it. One pair can be several flows, of which at most one is not Fixed.
type Flow struct {
	Pair
	From, To Node
	Kbps     float64
	Seen     []Node // the routers that report it
	Leaves   bool   // by To's uplink
	Gateways []Node // that a flow which leaves may be sent to
	Fixed    bool   // it is only a load
	Meters   bool   // From can limit it
}

// A Move is a flow's route, where that is not OLSR's.
type Move struct {
	Route
	Leaves bool
	Policy string // relief or contention
	Reason string
	At     time.Time
}

const (
	// A flow that has been moved stays for this long, and each further move doubles that.
	firstHold, longestHold = 5 * time.Second, 160 * time.Second
	// reviewInterval is how often a flow looks for quieter air, or for room that was not there.
	reviewInterval = 3 * time.Second
	// linger keeps a flow's route through a pause.
	linger = 10 * time.Second
	// maxSearches bounds the time that one plan takes. The next goes on where it stopped.
	maxSearches = 128
	// margin is by what share of its own rate a flow must lower the strain to be moved.
	margin = 0.03
)

// memory is what the planner keeps of a pair.
type memory struct {
	move                 *Move
	hold                 time.Duration
	heldUntil, lastSeen  time.Time
	nextRelief, nextLook time.Time
	lookedAtLoad         float64
}

// A Planner keeps its decisions from one plan to the next. The zero value is ready.
type Planner struct {
	pairs  map[Pair]*memory
	grants map[string]Route
	given  Plan
	balancer
}

// A Plan is what routers should do now.
type Plan struct {
	Moves  map[Pair]*Move
	Grants map[string]Grant
	Limits map[Pair]Limit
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

// A placed flow is one in the model.
type placed struct {
	Flow
	*memory // nil if it is fixed
	route   Route
	footprint
}

// A pass is one plan in the making.
type pass struct {
	*model
	flows    []*placed // largest first
	reserved []*placed // those of them that stand for reservations
	now      time.Time
	searches int
}

// Plan looks at the mesh as it is now. Reservations come in the order of their admission.
func (p *Planner) Plan(m *Mesh, flows []Flow, reservations []Reservation, policies Policies, now time.Time) Plan {
	p.follow(m, now)
	plan := Plan{Moves: map[Pair]*Move{}, Grants: p.grant(m, reservations)}
	s := &pass{model: newModel(m), now: now}
	p.recall(m, flows, policies, now)
	s.place(p, flows, reservations, plan.Grants)
	if policies.Relief {
		s.relieve()
	}
	if policies.Contention {
		s.avoidContention()
	}
	for pair, kept := range p.pairs {
		if kept.move != nil {
			plan.Moves[pair] = kept.move
		}
	}
	plan.Loads, plan.Congested, plan.Limits = s.loads, s.congested(), s.limits()
	p.balance(m, policies.Balancing, now)
	p.overrule(m, plan, reservations)
	return plan
}

// recall forgets pairs that have ended, and moves that no longer hold.
func (p *Planner) recall(m *Mesh, flows []Flow, policies Policies, now time.Time) {
	for _, f := range flows {
		if f.Fixed {
			continue
		}
		kept := cmp.Or(p.pairs[f.Pair], new(memory))
		if move := kept.move; move != nil && (move.From != f.From || move.Leaves != f.Leaves || !slices.Contains(f.ends(), move.To)) {
			kept = new(memory)
		}
		p.pairs[f.Pair], kept.lastSeen = kept, now
	}
	for pair, kept := range p.pairs {
		move := kept.move
		switch {
		case now.Sub(kept.lastSeen) > linger:
			delete(p.pairs, pair)
		case move != nil && (m.Reach(move.Route) == nil || move.Policy == "relief" && !policies.Relief || move.Policy == "contention" && !policies.Contention):
			*kept = memory{lastSeen: kept.lastSeen}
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
	var reserved []Pair
	for _, r := range reservations {
		if g := grants[r.ID]; g.Routed {
			reserved = append(reserved, r.Pair)
			s.flows = append(s.flows, &placed{Flow: Flow{Kbps: r.Kbps, Fixed: true}, route: g.Route})
		}
	}
	s.reserved = slices.Clone(s.flows)
	for _, f := range flows {
		one := &placed{Flow: f, route: Route{From: f.From, To: f.To}}
		if slices.ContainsFunc(reserved, func(r Pair) bool { return r.Covers(f.Pair) }) {
			delete(p.pairs, f.Pair)
			continue
		}
		if !f.Fixed {
			if one.memory = p.pairs[f.Pair]; one.move != nil {
				one.route, one.Seen = one.move.Route, nil // reports lag, and none tells of a tunnel
			}
		}
		s.flows = append(s.flows, one)
	}
	slices.SortStableFunc(s.flows, func(a, b *placed) int { return cmp.Compare(b.Kbps, a.Kbps) })
	s.measureQueues()
	s.addRest()
	for _, f := range s.flows {
		f.footprint = s.footprint(f.route, f.Seen, f.Leaves)
		s.add(f.footprint, f.Kbps)
	}
}

// measureQueues takes what a queueing router sends as all that it can. A flow
// that is alone there is overlooked: it would build the same queue on any path.
func (s *pass) measureQueues() {
	s.queues = map[Node]float64{}
	if !slices.ContainsFunc(s.Routers, func(r Router) bool { return r.Queueing }) {
		return
	}
	kbps, flows := map[Node]float64{}, map[Node]int{}
	for _, f := range s.flows {
		for _, at := range s.Path(f.route, f.Seen) {
			if at != f.route.To && s.Routers[at].Queueing {
				if kbps[at], flows[at] = kbps[at]+f.Kbps, flows[at]+1; flows[at] > 1 {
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
				listed[r], all = true, append(all, Congestion{r, load, capitalise(s.describe(r)) + " is at " + percent(load) + "."})
			}
		}
	}
	slices.SortStableFunc(all, func(a, b Congestion) int { return cmp.Compare(b.Load, a.Load) })
	return all
}

// strain is what all flows suffer together, in kbit/s.
func (s *pass) strain() (sum float64) {
	for _, f := range s.flows {
		_, load := s.peak(f.footprint)
		sum += f.Kbps * suffering(load)
	}
	return sum
}

// shift gives a flow another footprint, and returns the old one.
func (s *pass) shift(f *placed, to footprint) footprint {
	old := f.footprint
	s.add(old, -f.Kbps)
	s.add(to, f.Kbps)
	f.footprint = to
	return old
}

// try returns what the strain, and a flow's own peak, would be with the flow on a route.
func (s *pass) try(f *placed, r Route) (strain, peak float64) {
	defer s.shift(f, s.shift(f, s.footprint(r, nil, f.Leaves)))
	_, peak = s.peak(f.footprint)
	return s.strain(), peak
}

// find searches as if the flow were not there.
func (s *pass) find(f *placed, to Node, cost func(Node, *Link) float64) (Route, bool) {
	defer s.shift(f, s.shift(f, footprint{}))
	s.searches++
	return s.search(f.From, to, cost)
}

func (s *pass) movable(f *placed) bool {
	return !f.Fixed && !s.Routers[f.From].Foreign && !s.now.Before(f.heldUntil) && s.searches < maxSearches
}

func (s *pass) move(f *placed, r Route, policy, reason string) {
	if s.now.Sub(f.heldUntil) > 2*f.hold {
		f.hold = firstHold / 2
	}
	f.hold = min(2*f.hold, longestHold)
	f.route, f.Seen, f.heldUntil = r, nil, s.now.Add(f.hold)
	if f.move = (&Move{r, f.Leaves, policy, reason, s.now}); !f.Leaves && len(r.Steer) == 0 {
		f.move = nil // back to OLSR
	}
	s.shift(f, s.footprint(r, nil, f.Leaves))
}

// byLoad returns where a flow may end, the gateway with the emptiest uplink first.
func (s *pass) byLoad(f *placed) []Node {
	return slices.SortedStableFunc(slices.Values(f.ends()), func(a, b Node) int {
		return cmp.Compare(s.loads[Resource{Kind: Exit, Router: a}], s.loads[Resource{Kind: Exit, Router: b}])
	})
}
