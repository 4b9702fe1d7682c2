package routing

import (
	"math/rand/v2"
	"slices"
	"testing"
)

// A model is a mesh that does as a Table tells it. It predicts OLSR by itself.
type model struct {
	*testing.T
	Table
	random *rand.Rand
	arcs   map[[2]Node]Arc
	role   []Role
	told   map[[2]Node]Node // by router and destination
}

func newModel(t *testing.T, seed uint64, nodes int) *model {
	random := rand.New(rand.NewPCG(seed, 0))
	m := &model{T: t, random: random, arcs: map[[2]Node]Arc{}, role: make([]Role, nodes), told: map[[2]Node]Node{}}
	for range nodes {
		m.Add()
	}
	return m
}

func (m *model) link(a, b Node, ab, ba Arc) {
	m.arcs[[2]Node{a, b}], m.arcs[[2]Node{b, a}] = ab, ba
	m.SetLink(a, b, ab, ba)
}

func (m *model) setRole(n Node, role Role) {
	if m.role[n] != role {
		for to := range m.role {
			delete(m.told, [2]Node{n, Node(to)})
		}
	}
	m.role[n] = role
	m.SetRole(n, role)
}

// fixpoint starts from nothing, and improves on values until none changes.
func (m *model) fixpoint(to Node, value func(n Node, values []uint32) uint32) []uint32 {
	values := slices.Repeat([]uint32{infinite}, len(m.role))
	values[to] = 0
	for changed := true; changed; {
		changed = false
		for n := range values {
			if v := value(Node(n), values); v < values[n] {
				values[n], changed = v, true
			}
		}
	}
	return values
}

// olsrHops returns every router's possible next hops.
func (m *model) olsrHops(to Node) [][]Node {
	through := func(n, next Node, distance []uint32) uint32 {
		if arc, ok := m.arcs[[2]Node{n, next}]; ok && m.role[n] != ControllerOnly && m.role[next] != ControllerOnly {
			return add(distance[next], arc.ETX)
		}
		return infinite
	}
	distance := m.fixpoint(to, func(n Node, distance []uint32) uint32 {
		best := uint32(infinite)
		for next := range distance {
			best = min(best, through(n, Node(next), distance))
		}
		return best
	})
	hops := make([][]Node, len(m.role))
	for ends := range m.arcs {
		n, next := ends[0], ends[1]
		if d := through(n, next, distance); d != infinite && d <= add(distance[n], tieSlack) && distance[next] < distance[n] {
			hops[n] = append(hops[n], next)
		}
	}
	return hops
}

// worst returns each router's cost as things stand, over all tie-breaks. A possible loop or dead end makes it infinite.
func (m *model) worst(to Node, olsr [][]Node, ideal bool) []uint32 {
	return m.fixpoint(to, func(n Node, cost []uint32) uint32 {
		over := func(hops ...Node) (worst uint32) {
			for _, next := range hops {
				worst = max(worst, add(cost[next], m.arcs[[2]Node{n, next}].Weight))
			}
			return worst - 1 + min(worst, 1) // infinite for no hop
		}
		// A flow to a port that is down leaves the packet to OLSR.
		if next, told := m.told[[2]Node{n, to}]; told && !ideal && m.arcs[[2]Node{n, next}].Weight > 0 {
			return over(next)
		}
		best := over(olsr[n]...)
		for next := range cost {
			if ideal && m.role[n] != Legacy && m.arcs[[2]Node{n, Node(next)}].Selectable {
				best = min(best, over(Node(next)))
			}
		}
		return best
	})
}

func (m *model) change() {
	a, b := Node(m.random.IntN(len(m.role))), Node(m.random.IntN(len(m.role)))
	arc := func() Arc { // few values, so that ties abound
		etx := 1024 + 512*m.random.Uint32N(3) + 100*m.random.Uint32N(2)
		return Arc{ETX: etx, Weight: 1 + m.random.Uint32N(4), Selectable: m.random.IntN(10) > 0}
	}
	switch kind := m.random.IntN(10); {
	case kind < 3 || a == b:
		m.setRole(a, []Role{Legacy, Legacy, Legacy, Steerable, Steerable, Steerable, Steerable, ControllerOnly}[m.random.IntN(8)])
	case kind < 6 && len(m.edges[a]) > 0:
		b = m.edges[a][m.random.IntN(len(m.edges[a]))].to
		delete(m.arcs, [2]Node{a, b})
		delete(m.arcs, [2]Node{b, a})
		m.RemoveLink(a, b)
	default:
		m.link(a, b, arc(), arc())
	}
}

// apply carries out up to some rounds, each in a random order. No step may make
// a router lose its way, although a change of the graph may have.
func (m *model) apply(rounds int) (steps int) {
	for round := m.Round(); len(round) > 0; round = m.Round() {
		m.random.Shuffle(len(round), func(i, j int) { round[i], round[j] = round[j], round[i] })
		for _, s := range round {
			olsr := m.olsrHops(s.Destination)
			before := m.worst(s.Destination, olsr, false)
			m.told[[2]Node{s.Router, s.Destination}] = s.Next
			if s.Next == None {
				delete(m.told, [2]Node{s.Router, s.Destination})
			}
			ideal := m.worst(s.Destination, olsr, true)
			for n, cost := range m.worst(s.Destination, olsr, false) {
				hasPath := ideal[n] != infinite && ideal[s.Router] != infinite
				if cost == infinite && hasPath && (before[n] != infinite || Node(n) == s.Router) {
					m.Fatalf("after %+v, packets from %d can loop or be dropped", s, n)
				}
			}
			steps++
		}
		rounds--
		if rounds == 0 {
			break
		}
	}
	return steps
}

func TestNoLoopDuringOrAfterAnyUpdate(t *testing.T) {
	steps := 0
	for seed := range uint64(50) {
		m := newModel(t, seed, 12)
		for range 40 {
			m.change()
		}
		for range 25 {
			for range 1 + m.random.IntN(3) {
				m.change()
				steps += m.apply(1) // and the next change comes in the midst of the update
			}
			steps += m.apply(-1)
			for to := range Node(12) {
				olsr := m.olsrHops(to)
				got, want := m.worst(to, olsr, false), m.worst(to, olsr, true)
				if !slices.Equal(got, want) || !slices.Equal(m.trees[to].cost, want) {
					t.Fatalf("seed %d: the costs to %d are %v, thought to be %v, and could be %v", seed, to, got, m.trees[to].cost, want)
				}
			}
		}
	}
	if steps < 5000 {
		t.Errorf("only %d steps were tried", steps)
	}
}

// detour has OLSR take 0-1-2-3, where 0-4-3 has fewer hops. 4 reaches 3 directly, or at equal ETX through 0.
func detour(t *testing.T, lastETX uint32) *model {
	m := newModel(t, 1, 5)
	for _, l := range [][3]uint32{{0, 1, 1024}, {1, 2, 1024}, {2, 3, 1024}, {0, 4, 1024}, {4, 3, lastETX}} {
		arc := Arc{ETX: l[2], Weight: 1, Selectable: true}
		m.link(Node(l[0]), Node(l[1]), arc, arc)
	}
	m.setRole(0, Steerable)
	m.apply(-1)
	return m
}

func TestARouterIsSteeredOnlyWhereOLSRWouldDoWorse(t *testing.T) {
	m := detour(t, 3*1024)
	if len(m.told) != 1 || m.Next(0, 3) != 4 || !slices.Equal(m.OLSRHops(0, 3), []Node{1}) {
		t.Errorf("told %v", m.told)
	}
	m.Suspend(3, true)
	m.apply(-1)
	if len(m.told) != 0 || m.Pending(3) {
		t.Errorf("suspended, but told %v", m.told)
	}
}

func TestALegacyRouterThatMightSendPacketsBackIsAvoided(t *testing.T) {
	m := detour(t, 4*1024)
	if m.Next(0, 3) != None {
		t.Errorf("told %v", m.told)
	}
	m.setRole(4, Steerable)
	first := m.Round()
	second := m.Round()
	if !slices.Contains(first, Step{4, 3, 3}) || slices.Contains(first, Step{0, 3, 4}) || !slices.Contains(second, Step{0, 3, 4}) {
		t.Errorf("the first round is %v", first)
	}
}
