package sim

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"meshflow/internal/echo"
	"meshflow/internal/testenv"
	"meshflow/lab/internal/topology"
	"meshflow/olsr"
)

func diamond() *topology.Graph {
	return topology.New(4, [2]int{1, 2}, [2]int{1, 3}, [2]int{2, 4}, [2]int{3, 4})
}

func (s *Sim) setDelivery(a, b int, delivery float64) {
	for i, l := range s.Graph.Links {
		if l.A == a && l.B == b || l.A == b && l.B == a {
			s.Graph.Links[i].AtoB, s.Graph.Links[i].BtoA = delivery, delivery
		}
	}
}

func (s *Sim) next(from, to int) int {
	if route, ok := s.Route(from, to); ok {
		return nodeOf(route.Gateway)
	}
	return -1
}

func TestASilentCutIsRoutedAroundWithin300Milliseconds(t *testing.T) {
	for seed := range uint64(20) {
		s := New(diamond(), olsr.DefaultConfig(), seed)
		s.Run(time.Minute)
		path := []int{0, s.next(0, 3), 3}
		from, to := path[seed%2], path[seed%2+1]
		s.Probe(from, to)
		s.Run(5*time.Second + time.Duration(seed)*7*time.Millisecond)
		s.setDelivery(from, to, 0)
		s.Run(300 * time.Millisecond)
		if hops, err := s.Walk(0, 3); hops != 2 || s.next(0, 3) == path[1] {
			t.Errorf("seed %d: via %d in %d hops, %v", seed, s.next(0, 3), hops, err)
		}
	}
}

func TestAnOnlyLinkKeepsItsRoutesInAFaultAndGetsItsCostBackAtOnce(t *testing.T) {
	for seed := range uint64(40) {
		s := New(topology.Grid(6, 1), olsr.DefaultConfig(), seed)
		s.Probe(2, 3)
		s.Run(3*time.Second + time.Duration(seed)*100*time.Millisecond) // the start has made the routers back off
		s.setDelivery(2, 3, 0)
		s.Run(400 * time.Millisecond)
		route, kept := s.Route(0, 5)
		s.setDelivery(2, 3, 1)
		s.Run(time.Second)
		if after, _ := s.Route(0, 5); !kept || route.Cost.ETX() < 100 || after.Cost.ETX() > 20 || s.Converged() != nil {
			t.Errorf("seed %d: during the fault %+v, and after it %+v, %v", seed, route, after, s.Converged())
		}
	}
}

func TestALossyLinkDoesNotFlapInAnHour(t *testing.T) {
	for seed := range uint64(5) {
		s := New(topology.Grid(2, 1), olsr.DefaultConfig(), seed)
		s.setDelivery(0, 1, 0.7)
		probes := []*Probe{s.Probe(0, 1), s.Probe(1, 0)}
		s.Run(30 * time.Second)
		s.OnChange = func(node int) {
			if l := s.Routers[node].Links(); len(l) != 1 || l[0].Cost.ETX() > 50 {
				t.Fatalf("seed %d, at %v: %+v", seed, s.Now().UTC(), l)
			}
		}
		s.Run(time.Hour)
		// It is not that the probes have given up: a real cut is still noticed.
		s.OnChange = nil
		s.setDelivery(0, 1, 0)
		s.Run(time.Second)
		if probes[0].State() != echo.Failed || s.Routers[0].Links()[0].Cost.ETX() < 100 {
			t.Errorf("seed %d: a second after a cut the probes are %v", seed, probes[0].State())
		}
	}
}

func TestAFlappingLinkBecomesTheLastResortForAWhile(t *testing.T) {
	s := New(diamond(), olsr.DefaultConfig(), 1)
	s.Probe(0, 1)
	s.Run(time.Minute)
	for range 4 {
		s.setDelivery(0, 1, 0)
		s.Run(1500 * time.Millisecond)
		s.setDelivery(0, 1, 1)
		s.Run(3 * time.Second)
	}
	if s.next(0, 1) != 2 || s.next(1, 0) != 3 || !s.Routers[0].Links()[0].Damped {
		t.Errorf("after four flaps the ends go via %d and %d: %+v", s.next(0, 1), s.next(1, 0), s.Routers[0].Links())
	}
	s.Stop(2)
	s.Run(time.Second)
	if s.next(0, 3) != 1 {
		t.Errorf("with no other path left, it goes via %d", s.next(0, 3))
	}
	s.Start(2)
	s.Run(90 * time.Second)
	if s.next(0, 1) != 1 || s.Routers[0].Links()[0].Damped {
		t.Errorf("the stable link is still avoided: %+v", s.Routers[0].Links())
	}
}

func TestAGridStartsInThreeSecondsWithoutAStorm(t *testing.T) {
	for seed := range uint64(10) {
		s := New(topology.Grid(5, 5), olsr.DefaultConfig(), seed)
		s.Run(3 * time.Second)
		testenv.Check(t, s.Converged())
		for node, r := range s.Routers {
			if stats := r.Stats(); stats.PacketsSent > 60 || stats.BytesSent > 16<<10 {
				t.Errorf("seed %d: router %d has sent %+v", seed, node, stats)
			}
		}
	}
}

// By then fisheye has begun, and distant routers are heard every 40 s.
const fisheyeStarted = 4 * time.Minute

func TestDatabaseSyncServesMergedPartitionsAndANewRouterAtOnce(t *testing.T) {
	for seed := range uint64(10) {
		s := New(topology.Grid(30, 1), olsr.DefaultConfig(), seed)
		s.setDelivery(14, 15, 0)
		s.Run(fisheyeStarted)
		s.setDelivery(14, 15, 1)
		s.Run(5 * time.Second) // up to two pass before the first HELLO
		wantShortest(t, s)
		s.Run(time.Minute)
		s.Start(0)
		s.Run(2 * time.Second)
		wantShortest(t, s)
	}
}

func TestAResumedRouterGoesUnnoticed(t *testing.T) {
	s := New(topology.Grid(4, 4), olsr.DefaultConfig(), 1)
	s.Run(fisheyeStarted)
	var before [][]olsr.Route
	for _, r := range s.Routers {
		before = append(before, r.Routes())
	}
	s.OnChange = func(node int) {
		if !slices.Equal(s.Routers[node].Routes(), before[node]) {
			t.Fatalf("the routes of %d changed from\n%v to\n%v", node, before[node], s.Routers[node].Routes())
		}
	}
	testenv.Check(t, s.Restart(5, 2*time.Second))
	s.OnChange(5)
	s.Run(time.Minute)
}

func TestRestartsWithoutStateCauseNoFlood(t *testing.T) {
	s := New(topology.Grid(3, 3), olsr.DefaultConfig(), 1)
	s.Run(time.Minute)
	for range 200 { // enough for old and new sequence numbers to meet
		before := s.Routers[0].Stats().PacketsSent
		s.Start(4)
		s.Run(3 * time.Second)
		testenv.Check(t, s.Converged())
		if s.Routers[0].Stats().PacketsSent-before > 60 {
			t.Fatalf("a neighbour sent %d packets", s.Routers[0].Stats().PacketsSent-before)
		}
		s.Run(5 * time.Second)
	}
}

func TestAGatewayIsKeptUntilAnotherIsClearlyBetterOrItWithdraws(t *testing.T) {
	everything := []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}
	s := Weighted(topology.Grid(5, 1), olsr.DefaultConfig(), 1)
	chosen := func(westCost float64) int {
		s.Routers[1].Configure(olsr.DefaultConfig(), olsr.Policy{Costs: []olsr.CostRule{{Neighbor: Address(0), Value: westCost}}}, s.now)
		s.schedule(1)
		s.Run(6 * time.Second)
		return nodeOf(s.Routers[2].Routes()[0].Originator)
	}
	announce := func(node int, networks []netip.Prefix) {
		s.Routers[node].SetNetworks(networks, s.now)
		s.schedule(node)
	}
	announce(0, everything)
	chosen(1)
	s.Run(time.Minute)
	announce(4, everything)
	if got := []int{chosen(1), chosen(1.5), chosen(2.5), chosen(1)}; !slices.Equal(got, []int{0, 0, 4, 4}) {
		t.Errorf("the gateways were %v", got)
	}
	announce(4, nil)
	s.Run(time.Second)
	if s.Routers[2].Routes()[0].Originator != Address(0) {
		t.Errorf("a second after the withdrawal: %+v", s.Routers[2].Routes()[0])
	}
}

func TestANewRouterDoesNotStayWithTheGatewayThatItHeardOfFirst(t *testing.T) {
	s := New(topology.Grid(8, 1), olsr.DefaultConfig(), 1)
	for _, gateway := range []int{0, 7} {
		s.Routers[gateway].SetNetworks([]netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}, s.now)
		s.schedule(gateway)
		s.Run(10 * time.Second)
	}
	s.Run(time.Minute)
	if route := s.Routers[4].Routes()[0]; route.Originator != Address(7) {
		t.Errorf("three hops from one gateway and four from the other: %+v", route)
	}
}

func TestDatabaseSyncSendsOnlyWhatDiffers(t *testing.T) {
	const leaf = 100
	g := topology.Grid(10, 10)
	g.Names = append(g.Names, "leaf")
	g.Links = append(g.Links, topology.Link{A: 0, B: leaf, AtoB: 1, BtoA: 1})
	s := New(g, olsr.DefaultConfig(), 1)
	s.Run(fisheyeStarted)
	sentWhile := func(leafReturns func()) uint64 {
		for len(s.Routers[leaf].Routes()) > 0 || s.next(0, leaf) >= 0 {
			s.Run(time.Second)
		}
		leafReturns()
		for len(s.Routers[leaf].Links()) == 0 || s.Routers[leaf].Links()[0].Cost == olsr.Unusable {
			s.Run(10 * time.Millisecond)
		}
		before := s.Routers[0].Stats().BytesSent
		s.Run(2 * time.Second)
		testenv.Check(t, s.Converged())
		return s.Routers[0].Stats().BytesSent - before
	}
	s.setDelivery(0, leaf, 0)
	afterOutage := sentWhile(func() { s.setDelivery(0, leaf, 1) })
	s.Run(time.Minute)
	s.Stop(leaf)
	s.Start(leaf)
	s.setDelivery(0, leaf, 0)
	if whenNew := sentWhile(func() { s.setDelivery(0, leaf, 1) }); afterOutage > whenNew/2 {
		t.Errorf("%d bytes after an outage, and %d for a router that knows nothing", afterOutage, whenNew)
	}
}

func TestBerlinFindsItsShortestPaths(t *testing.T) {
	if testing.Short() {
		t.Skip("takes too long for -short")
	}
	g, err := topology.Parse(testenv.Shared(t, "topologies/freifunk-berlin.json"))
	testenv.Check(t, err)
	s := Weighted(g, olsr.DefaultConfig(), 1)
	for seconds := 0; s.Shortest() != nil; seconds++ {
		s.Run(time.Second)
		if seconds > 10 {
			t.Fatal(s.Shortest())
		}
	}
}

func TestAnAlternateNeverSendsPacketsBack(t *testing.T) {
	for seed := range uint64(5) {
		g, random := topology.Random(40, seed), rand.New(rand.NewPCG(seed, 0))
		for i := range g.Links {
			g.Links[i].AtoB = 0.3 + 0.7*random.Float64()
		}
		s, alternates := Weighted(g, olsr.DefaultConfig(), seed), 0
		s.Run(10 * time.Second)
		testenv.Check(t, s.Shortest())
		for from, r := range s.Routers {
			for _, route := range r.Routes() {
				if route.Alternate == (olsr.Hop{}) {
					continue
				}
				alternates++
				for at, to := nodeOf(route.Alternate.Gateway), nodeOf(route.Originator); at != to; at = s.next(at, to) {
					if at == from || route.Alternate.Gateway == route.Gateway {
						t.Fatalf("seed %d: router %d has %+v", seed, from, route)
					}
				}
			}
		}
		if alternates < 40*39/2 {
			t.Errorf("seed %d: only %d routes have an alternate", seed, alternates)
		}
	}
}

// A mobileMesh has links between the nodes that are near each other.
type mobileMesh struct {
	*Sim
	random *rand.Rand
	x, y   []float64
}

func (w *mobileMesh) connect(loss float64, partitioned bool) {
	const radioRange = 0.35
	w.Graph.Links = nil
	for a := range w.x {
		for b := range a {
			if math.Hypot(w.x[a]-w.x[b], w.y[a]-w.y[b]) < radioRange && (!partitioned || w.x[a] < 0.5 == (w.x[b] < 0.5)) {
				link := topology.Link{A: a, B: b, AtoB: 1 - loss*w.random.Float64(), BtoA: 1 - loss*w.random.Float64()}
				w.Graph.Links = append(w.Graph.Links, link)
			}
		}
	}
}

func (w *mobileMesh) churn(t *testing.T) {
	for range 12 {
		node := w.random.IntN(len(w.x))
		switch w.random.IntN(4) {
		case 0:
			w.Start(node)
		case 1:
			testenv.Check(t, w.Restart(node, time.Duration(w.random.Int64N(int64(5*time.Second)))))
		default:
			w.x[node], w.y[node] = w.random.Float64(), w.random.Float64()
		}
		w.connect(w.random.Float64(), w.random.IntN(4) == 0)
		w.Run(time.Duration(w.random.Int64N(int64(8 * time.Second))))
	}
	w.connect(0, false)
	w.Run(3 * time.Minute)
}

func liveHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // a sync.Pool lets go only at the second
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

func TestLossPartitionRestartsAndMobilityAlwaysConvergeWithFlatMemory(t *testing.T) {
	if testing.Short() {
		t.Skip("takes too long for -short")
	}
	const nodes, rounds = 16, 8
	for seed := range uint64(3) {
		empty := liveHeap()
		w := &mobileMesh{Sim: New(topology.New(nodes), olsr.DefaultConfig(), seed), random: rand.New(rand.NewPCG(seed, 0))}
		for range nodes {
			w.x, w.y = append(w.x, w.random.Float64()), append(w.y, w.random.Float64())
		}
		var held []float64 // for each link, since their number varies
		for range rounds {
			w.churn(t)
			wantShortest(t, w.Sim)
			held = append(held, (liveHeap()-empty)/float64(nodes+len(w.Graph.Links)))
		}
		if held[rounds-1] > 1.5*slices.Max(held[:2]) {
			t.Errorf("seed %d: bytes held after each round: %.0f", seed, held)
		}
	}
}
