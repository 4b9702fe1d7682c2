package sim

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"meshflow/babel"
	"meshflow/internal/testenv"
	"meshflow/lab/internal/topology"
)

// forbidLoops fails the test at the first instant at which the routers' next hops make a loop.
func forbidLoops(t *testing.T, s *Babel) (changes *int) {
	changes = new(int)
	next := make([][]int, len(s.Routers))
	for node := range next {
		next[node] = s.NextHops(node)
	}
	s.OnEvent = func(node int) {
		old := next[node]
		next[node] = s.NextHops(node)
		for to, at := range next[node] {
			if at == old[to] {
				continue
			}
			*changes++
			for ; at >= 0; at = next[at][to] {
				if at == node {
					t.Fatalf("at %v, the way from %d to %d loops", s.Now().Sub(time.Unix(0, 0)), node, to)
				}
			}
		}
	}
	return changes
}

func wantAllPaths(t *testing.T, s *Babel) (pairs, hops int) {
	t.Helper()
	pairs, hops, faults := s.Paths()
	if len(faults) > 0 {
		t.Fatalf("%d of %d pairs have no path: %v", len(faults), pairs, faults[0])
	}
	testenv.Check(t, s.Errors)
	return pairs, hops
}

func wantShortestPaths(t *testing.T, s *Babel) {
	t.Helper()
	least := 0
	for node := range s.Routers {
		for _, distance := range s.Graph.Hops(node) {
			least += max(distance, 0)
		}
	}
	if _, hops := wantAllPaths(t, s); hops != least {
		t.Fatalf("the paths take %d hops, where %d would do", hops, least)
	}
}

// A field has routers that move, and links between those that are near each other.
type field struct {
	*rand.Rand
	x, y []float64
}

func (f *field) links(loss float64, isSplit bool) (links []topology.Link) {
	for a := range f.x {
		for b := range a {
			if math.Hypot(f.x[a]-f.x[b], f.y[a]-f.y[b]) < 0.4 && (!isSplit || a%2 == b%2) {
				links = append(links, topology.Link{A: a, B: b, AtoB: 1 - loss*f.Float64(), BtoA: 1 - loss*f.Float64()})
			}
		}
	}
	return links
}

func (f *field) move(step float64) {
	for node := range f.x {
		f.x[node] = min(max(f.x[node]+step*f.NormFloat64(), 0), 1)
		f.y[node] = min(max(f.y[node]+step*f.NormFloat64(), 0), 1)
	}
}

func newField(nodes int, seed uint64) *field {
	f := &field{Rand: rand.New(rand.NewPCG(seed, 1))}
	for range nodes {
		f.x, f.y = append(f.x, f.Float64()), append(f.y, f.Float64())
	}
	return f
}

// disturb runs a schedule of loss, partition, motion, drains, and verdicts on links that need not be true.
func (f *field) disturb(s *Babel, rounds int, eachRound func()) {
	for range rounds {
		f.move(0.05)
		s.Graph.Links = f.links([]float64{0, 0.3, 0.8}[f.IntN(3)], f.IntN(6) == 0)
		for range 6 {
			s.Routers[f.IntN(len(f.x))].SetLinkState(BabelHop(f.IntN(len(f.x))), babel.LinkState(f.IntN(3)), s.Now())
		}
		s.Routers[f.IntN(len(f.x))].SetTransitCost(f.IntN(2)*f.IntN(5000), s.Now())
		eachRound()
		s.Run(time.Duration(f.Int64N(int64(12 * time.Second))))
	}
	s.Graph.Links = f.links(0, false)
	for _, r := range s.Routers {
		r.SetTransitCost(0, s.Now())
		for other := range s.Routers {
			r.SetLinkState(BabelHop(other), babel.Working, s.Now())
		}
	}
}

func TestBabelNeverLoopsUnderLossPartitionAndMotion(t *testing.T) {
	t.Parallel()
	for seed := range uint64(12) {
		f, s := newField(14, seed), NewBabel(topology.New(14), seed)
		changes := forbidLoops(t, s)
		f.disturb(s, 50, func() {})
		s.Run(5 * time.Minute)
		wantShortestPaths(t, s)
		if *changes < 1000 {
			t.Fatalf("seed %d has changed only %d routes", seed, *changes)
		}
	}
}

func TestBabelSettlesAfterRestarts(t *testing.T) {
	t.Parallel()
	for seed := range uint64(12) {
		f, s := newField(14, seed), NewBabel(topology.New(14), seed)
		crashing, savedAt, state := 0, s.Now(), s.Routers[0].Save()
		f.disturb(s, 30, func() {
			testenv.Check(t, s.Resume(crashing, s.Routers[crashing].ID(), state, s.Now().Sub(savedAt)))
			s.Start(f.IntN(14))
			crashing = f.IntN(14)
			savedAt, state = s.Now(), s.Routers[crashing].Save()
		})
		s.Run(90 * time.Second)
		wantAllPaths(t, s)
		s.Run(4 * time.Minute)
		wantShortestPaths(t, s)
	}
}

func TestABabelRouterThatResumesChangesNoRoute(t *testing.T) {
	for seed := range uint64(10) {
		s := NewBabel(topology.Grid(4, 1), seed)
		s.Run(time.Minute)
		relay := s.Routers[1]
		state, age := relay.Save(), time.Duration(seed)*6*time.Second
		s.Run(age)
		changes := forbidLoops(t, s)
		s.Routers[1] = nil
		s.Run(2 * time.Second)
		testenv.Check(t, s.Resume(1, relay.ID(), state, age+2*time.Second))
		s.Run(3 * time.Minute)
		if *changes > 0 {
			t.Fatalf("seed %d: %d routes have changed", seed, *changes)
		}
	}
}

func TestBabelRoutesAroundAFailedLinkAtOnce(t *testing.T) {
	ring := topology.Grid(8, 1)
	ring.Links = append(ring.Links, topology.Link{A: 7, B: 0, AtoB: 1, BtoA: 1})
	for _, g := range []*topology.Graph{ring, topology.Grid(4, 4)} {
		for cut, l := range g.Links {
			s := NewBabel(&topology.Graph{Names: g.Names, Links: g.Links}, uint64(cut))
			s.Run(time.Minute)
			forbidLoops(t, s)
			s.Graph.Links = slices.Delete(slices.Clone(g.Links), cut, cut+1)
			s.Routers[l.A].SetLinkState(BabelHop(l.B), babel.Failed, s.Now())
			s.Routers[l.B].SetLinkState(BabelHop(l.A), babel.Failed, s.Now())
			s.Run(150 * time.Millisecond)
			wantAllPaths(t, s)
			if slices.Contains(s.NextHops(l.A), l.B) || slices.Contains(s.NextHops(l.B), l.A) {
				t.Fatalf("the link from %d to %d is still in use", l.A, l.B)
			}
		}
	}
}

func TestAFadeOfTheOnlyBabelLinkRetractsNothing(t *testing.T) {
	s := NewBabel(topology.Grid(5, 1), 1)
	s.Run(time.Minute)
	changes := forbidLoops(t, s)
	for _, state := range []babel.LinkState{babel.Silent, babel.Failed, babel.Working} {
		s.Routers[2].SetLinkState(BabelHop(3), state, s.Now())
		s.Run(time.Second)
	}
	s.Run(time.Minute)
	if *changes > 0 {
		t.Fatalf("%d routes have changed", *changes)
	}
}

func TestADrainedBabelRouterKnowsWhoDependsOnIt(t *testing.T) {
	// A square, and a tail of two routers that hangs on its first corner.
	s := NewBabel(topology.New(6, [2]int{1, 2}, [2]int{2, 3}, [2]int{3, 4}, [2]int{4, 1}, [2]int{1, 5}, [2]int{5, 6}), 1)
	s.Run(time.Minute)
	forbidLoops(t, s)
	for node, want := range map[int][]netip.Addr{0: {Address(4), Address(5)}, 1: nil, 5: nil} {
		s.Routers[node].SetTransitCost(8192, s.Now())
		s.Run(2 * time.Second)
		wantAllPaths(t, s)
		var got []netip.Addr
		for _, route := range s.Routers[node].CutOff() {
			got = append(got, route.Prefix.Addr())
		}
		slices.SortFunc(got, netip.Addr.Compare)
		if !slices.Equal(got, want) {
			t.Errorf("%v depend on router %d, not %v", got, node, want)
		}
		s.Routers[node].SetTransitCost(0, s.Now())
		s.Run(time.Minute)
	}
	wantShortestPaths(t, s)
}

func TestBabelConvergesOnBerlin(t *testing.T) {
	if testing.Short() {
		t.Skip("it simulates 617 routers")
	}
	t.Parallel()
	g, err := topology.Parse(filepath.Join(testenv.Shared(t, "topologies"), "freifunk-berlin.json"))
	testenv.Check(t, err)
	lossless, good := &topology.Graph{Names: g.Names}, &topology.Graph{Names: g.Names}
	for _, l := range g.Links {
		if l.AtoB*l.BtoA >= 0.25 {
			good.Links = append(good.Links, l)
		}
		if l.Usable() {
			lossless.Links = append(lossless.Links, topology.Link{A: l.A, B: l.B, AtoB: 1, BtoA: 1})
		}
	}
	s := NewBabel(lossless, 1)
	s.Run(5 * time.Second)
	wantAllPaths(t, s)

	// With its real loss, the worst links come and go. A link's quality is known after 16 Hellos, which take 64 s.
	s = NewBabel(g, 1)
	s.Run(100 * time.Second)
	if pairs, _, faults := s.Paths(); len(faults) > pairs/50 {
		t.Fatalf("%d of %d pairs have no path: %v", len(faults), pairs, faults[0])
	}
	// Links with an ETX of at most 4 must serve all whom they join.
	s.Graph = good
	wantAllPaths(t, s)
}
