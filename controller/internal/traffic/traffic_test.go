package traffic

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/settings"
)

var (
	start = time.Unix(1e9, 0)
	all   = settings.Policies{Relief: true, Contention: true, Balancing: true}
)

func address(n Node) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(n)}) }

func pair(from, to Node) inet.Pair {
	return inet.HostPair(address(from), address(to))
}

func flow(from, to Node, kbps float64) Flow {
	return Flow{Pair: pair(from, to), From: from, To: to, Kbps: kbps, Meterable: true}
}

// newMesh has steerable routers and links of 10 Mbit/s. OLSR takes any path with the fewest hops.
func newMesh(routers int, radio bool, links ...[2]Node) *Mesh {
	m := &Mesh{Routers: make([]Router, routers)}
	for n := range m.Routers {
		m.Routers[n] = Router{Address: address(Node(n)), Steerable: true}
	}
	for _, l := range links {
		for _, ends := range [][2]Node{l, {l[1], l[0]}} {
			if l[0] != l[1] && m.link(ends[0], ends[1]) == nil {
				link := Link{To: ends[1], ETX: 1, Kbps: 10000, DelayMs: 1, Radio: radio, Selectable: true}
				m.Routers[ends[0]].Links = append(m.Routers[ends[0]].Links, link)
			}
		}
	}
	m.Hops = func(from, to Node) (hops []Node) {
		distance := map[Node]int{to: 1}
		for queue := []Node{to}; len(queue) > 0; queue = queue[1:] {
			for _, l := range m.Routers[queue[0]].Links {
				if distance[l.To] == 0 {
					distance[l.To] = distance[queue[0]] + 1
					queue = append(queue, l.To)
				}
			}
		}
		for _, l := range m.Routers[from].Links {
			if distance[l.To] == distance[from]-1 {
				hops = append(hops, l.To)
			}
		}
		return hops
	}
	return m
}

// ring joins 0 to 2 through 1, and the long way through 3 and 4.
func ring() *Mesh {
	return newMesh(5, false, [2]Node{0, 1}, [2]Node{1, 2}, [2]Node{0, 3}, [2]Node{3, 4}, [2]Node{4, 2})
}

func TestReliefTriesTheNextFlowIfOneFitsNowhere(t *testing.T) {
	m := ring()
	m.link(3, 4).Kbps = 5000
	plan := new(Planner).Plan(m, []Flow{flow(0, 2, 6000), flow(0, 1, 3500)}, nil, settings.Policies{Relief: true}, start)
	move := plan.Moves[pair(0, 1)]
	const reason = "The link from 10.0.0.0 to 10.0.0.1 was at 95%"
	if len(plan.Moves) != 1 || move == nil || !strings.Contains(move.Reason, reason) || len(plan.Congested) > 0 {
		t.Fatalf("%+v", plan)
	}
	if path := m.Path(move.Route, nil); !slices.Equal(path, []Node{0, 3, 4, 2, 1}) {
		t.Error(path)
	}
}

func TestNoFlowIsSteeredPastARouterWhoseNextHopIsAGuess(t *testing.T) {
	for silent, wantMoves := range map[Node]int{1: 1, 4: 0} {
		m := ring()
		m.Routers[silent].Steerable = false
		m.IsGuess = func(from, _ Node) bool { return from == silent }
		flows := []Flow{flow(0, 2, 6000), flow(0, 1, 3500)}
		if plan := new(Planner).Plan(m, flows, nil, settings.Policies{Relief: true}, start); len(plan.Moves) != wantMoves {
			t.Errorf("with %d silent: %+v", silent, plan.Moves)
		}
	}
}

func TestTheRouterThatAFlowIsSteeredToCannotSendItBack(t *testing.T) {
	m := ring()
	route, _ := m.search(0, 2, func(_ Node, l *Link) float64 {
		if l.To == 1 {
			return excluded
		}
		return 1
	})
	if want := (map[Node]Node{0: 3, 3: 4}); !maps.Equal(route.Steer, want) {
		t.Errorf("steers %v, want %v", route.Steer, want)
	}
}

func TestCongestionThatCannotBeRelievedIsReported(t *testing.T) {
	for _, policies := range []settings.Policies{{}, {Relief: true}} {
		plan := new(Planner).Plan(ring(), []Flow{flow(0, 2, 9000)}, nil, policies, start)
		if len(plan.Moves) > 0 || len(plan.Congested) != 2 {
			t.Errorf("%+v", plan)
		}
	}
}

func TestAFlowAvoidsBusyAirAndReturnsWhenItsPathBreaks(t *testing.T) {
	links := [][2]Node{{0, 1}, {1, 3}, {4, 5}, {4, 1}, {0, 2}, {2, 3}}
	m, flows, p := newMesh(6, true, links...), []Flow{flow(4, 5, 5000), flow(0, 3, 1000)}, new(Planner)
	move := p.Plan(m, flows, nil, settings.Policies{Contention: true}, start).Moves[pair(0, 3)]
	if move == nil || !slices.Equal(m.Path(move.Route, nil), []Node{0, 2, 3}) || move.Policy != "contention" {
		t.Fatalf("%+v", move)
	}
	if plan := p.Plan(newMesh(6, true, links[:5]...), flows, nil, all, start.Add(time.Second)); len(plan.Moves) > 0 {
		t.Errorf("after the cut: %+v", plan.Moves[pair(0, 3)])
	}
}

func withUplinks(m *Mesh, gauges map[Node]Gauge) *Mesh {
	for at, g := range gauges {
		m.Routers[at].Uplink = &Uplink{Down: g, Up: Gauge{CapacityKbps: g.CapacityKbps}, TakesTunnels: true}
	}
	return m
}

func TestAFlowTakesTheEmptiestGateway(t *testing.T) {
	m := withUplinks(ring(), map[Node]Gauge{1: {0, 2000}, 2: {0, 2000}, 4: {0, 2000}})
	m.Routers[1].Uplink.RestKbps, m.Routers[2].Uplink.RestKbps = 1200, 300
	f := flow(0, 1, 1000)
	f.Leaves, f.Gateways = true, []Node{1, 2, 4}
	move := new(Planner).Plan(m, []Flow{f}, nil, all, start).Moves[f.Pair]
	if move == nil || move.To != 4 || !strings.Contains(move.Reason, "uplink of 10.0.0.1 was at 110%") {
		t.Errorf("%+v", move)
	}
}

func TestSharesFollowCapacityHoldStillAndEndWithTheLoad(t *testing.T) {
	p := new(Planner)
	at := func(seconds int, home, other float64) *Shares {
		m := withUplinks(ring(), map[Node]Gauge{1: {home, 1000}, 4: {other, 3000}})
		p.Plan(m, nil, nil, all, start.Add(time.Duration(seconds)*time.Second))
		return p.Shares(1)
	}
	if s := at(0, 700, 0); s != nil {
		t.Errorf("below the threshold: %+v", s)
	}
	first := at(1, 1000, 0)
	if first == nil || first.Of[1] != 0.25 || first.Of[4] != 0.75 {
		t.Fatalf("%+v", first)
	}
	if at(2, 1000, 100) != first || at(100, 950, 2400) != first || at(130, 100, 300) != first {
		t.Errorf("the shares changed to %+v", p.Shares(1))
	}
	if s := at(200, 100, 300); s != nil {
		t.Errorf("after a calm minute: %+v", s)
	}
}

func TestAReservationIsAdmittedOnlyIfAPathCarriesIt(t *testing.T) {
	ask := func(id string, kbps, delayMs float64) Reservation {
		return Reservation{ID: id, Pair: pair(0, 2), From: 0, To: 2, Kbps: kbps, MaxDelayMs: delayMs}
	}
	m, p := ring(), new(Planner)
	for _, c := range []struct {
		granted []Reservation
		asked   Reservation
		want    string
	}{
		{nil, ask("a", 7000, 10), "[0 1 2] "},
		{nil, ask("a", 7100, 0), "71% of the link"},
		{nil, ask("a", 1000, 5), "takes 9.2 ms, more than 5"},
		{[]Reservation{ask("a", 5000, 0)}, ask("b", 5000, 0), "[0 3 4 2] "},
		{[]Reservation{ask("a", 5000, 0)}, ask("b", 5000, 10), "takes 13.8 ms"},
	} {
		g := p.Admit(m, c.granted, c.asked)
		got := fmt.Sprint(m.Path(g.Route, nil), " ", g.Problem)
		if !strings.Contains(got, c.want) || strings.HasSuffix(c.want, " ") != (g.Problem == "") {
			t.Errorf("%+v: got %q, want %q", c.asked, got, c.want)
		}
	}
}

func TestOtherFlowsShareWhatAReservationLeaves(t *testing.T) {
	m := newMesh(4, false, [2]Node{0, 1}, [2]Node{2, 0}, [2]Node{3, 0})
	reservation := Reservation{ID: "a", Pair: pair(0, 1), From: 0, To: 1, Kbps: 4000}
	plan := new(Planner).Plan(m, []Flow{flow(2, 1, 9000), flow(3, 1, 500), flow(0, 1, 4000)}, []Reservation{reservation}, all, start)
	big, small := plan.Limits[pair(2, 1)], plan.Limits[pair(3, 1)]
	if len(plan.Limits) != 2 || big.At != 2 || int(big.Kbps+0.5) != 4000 || small.Kbps < 500 {
		t.Errorf("%+v", plan.Limits)
	}
}

func randomMesh(random *rand.Rand) (*Mesh, []Flow) {
	routers := 6 + random.IntN(20)
	node := func() Node { return Node(random.IntN(routers)) }
	var links [][2]Node
	for n := 1; n < routers; n++ {
		links = append(links, [2]Node{Node(n), Node(random.IntN(n))}, [2]Node{node(), node()})
	}
	m, flows := newMesh(routers, random.IntN(2) == 0, links[:len(links)-1]...), map[inet.Pair]Flow{}
	for n := range m.Routers {
		m.Routers[n].Steerable = random.IntN(3) > 0
	}
	for range 8 {
		if f := flow(node(), node(), 500+5000*random.Float64()); f.From != f.To {
			flows[f.Pair] = f
		}
	}
	return m, slices.SortedFunc(maps.Values(flows), func(a, b Flow) int { return int(a.Kbps - b.Kbps) })
}

// follow tells routers a route round by round. Within a round, they obey in any order.
func follow(t *testing.T, m *Mesh, told map[Node]Node, route Route, random *rand.Rand) {
	isTold := func(at Node) bool {
		want, steered := route.Steer[at]
		got, has := told[at]
		return steered == has && want == got
	}
	for round := []Node{0}; len(round) > 0; {
		round = m.NextRound(route, isTold, slices.Sorted(maps.Keys(told)))
		random.Shuffle(len(round), func(i, j int) { round[i], round[j] = round[j], round[i] })
		for _, at := range round {
			delete(told, at)
			if !isTold(at) {
				told[at] = route.Steer[at]
			}
			if m.Reach(Route{route.From, route.To, told}) == nil {
				t.Fatalf("on the way to %v, %v can loop", route, told)
			}
		}
	}
	if !maps.Equal(told, route.Steer) {
		t.Fatalf("the routers have %v, not %v", told, route.Steer)
	}
}

func TestMovesNeverLoopAndComeToAnEndDespiteNoise(t *testing.T) {
	var moves int
	for seed := range uint64(30) {
		random := rand.New(rand.NewPCG(seed, 0))
		m, flows := randomMesh(random)
		p, told, last := new(Planner), map[inet.Pair]map[Node]Node{}, map[inet.Pair]*Move{}
		for second := 0; second < 400; second += 4 {
			noisy := slices.Clone(flows)
			for i := range noisy {
				noisy[i].Kbps *= 0.995 + 0.01*random.Float64()
			}
			plan := p.Plan(m, noisy, nil, all, start.Add(time.Duration(second)*time.Second))
			for _, f := range flows {
				move := plan.Moves[f.Pair]
				if move == last[f.Pair] {
					continue
				}
				if second > 300 {
					t.Fatalf("seed %d: after %d s, %v still moves: %+v", seed, second, f.Pair, move)
				}
				route := Route{From: f.From, To: f.To}
				moves++
				last[f.Pair] = move
				if move != nil {
					route = move.Route
				}
				if told[f.Pair] == nil {
					told[f.Pair] = map[Node]Node{}
				}
				follow(t, m, told[f.Pair], route, random)
			}
		}
	}
	if moves < 30 {
		t.Errorf("only %d moves were tested", moves)
	}
}

func TestAPlannerLeavesAnotherDomainsFlowsAloneAndInheritsItsMoves(t *testing.T) {
	m, flows, p := ring(), []Flow{flow(0, 2, 6000), flow(0, 1, 3500)}, new(Planner)
	m.link(3, 4).Kbps = 5000
	theirs := new(Planner).Plan(m, flows, nil, all, start)
	m.Routers[0].Remote = true
	if plan := p.Plan(m, flows, nil, all, start); len(plan.Moves) > 0 || len(theirs.Moves) != 1 {
		t.Fatalf("it moves %v, and their master %v", plan.Moves, theirs.Moves)
	}
	for step, remote := range []bool{true, false} {
		m.Routers[0].Remote = remote
		p.Follow(theirs)
		plan := p.Plan(m, flows, nil, all, start.Add(time.Duration(step+1)*time.Second))
		if move := plan.Moves[pair(0, 1)]; move == nil || !move.At.Equal(start) || len(plan.Congested) > 0 {
			t.Errorf("remote: %v; %+v", remote, plan)
		}
	}
}
