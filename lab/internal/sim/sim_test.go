package sim

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"meshflow/internal/testenv"
	"meshflow/lab/internal/topology"
	"meshflow/olsr"
)

func wantShortest(t *testing.T, s *Sim) {
	t.Helper()
	testenv.Check(t, s.Errors)
	for from := range s.Routers {
		for to, want := range s.Graph.Hops(from) {
			if got, err := s.Walk(from, to); want >= 0 && (err != nil || got != want) {
				t.Fatalf("from %d to %d: %d hops, %v; want %d", from, to, got, err, want)
			} else if _, has := s.Route(from, to); want < 0 && has {
				t.Fatalf("%d keeps a route to %d, which is out of reach", from, to)
			}
		}
	}
}

func TestEveryMetricFindsTheShortestPaths(t *testing.T) {
	for _, metric := range []olsr.Metric{olsr.MetricETX, olsr.MetricETXEther, olsr.MetricHops} {
		t.Run(string(metric), func(t *testing.T) {
			config := olsr.DefaultConfig()
			config.Metric, config.Hysteresis, config.MPRCoverage = metric, metric == olsr.MetricHops, 1
			s := New(topology.Random(40, 1), config, 1)
			s.Run(time.Minute)
			wantShortest(t, s)
		})
	}
}

func TestTwoGoodLinksBeatOneBad(t *testing.T) {
	g := topology.New(3, [2]int{1, 2}, [2]int{2, 3}, [2]int{1, 3})
	g.Links[2].AtoB, g.Links[2].BtoA = 0.4, 0.4
	s := New(g, olsr.DefaultConfig(), 1)
	s.Run(time.Minute)
	if hops, err := s.Walk(0, 2); hops != 2 {
		t.Errorf("%d hops, %v", hops, err)
	}
}

func TestAOneWayLinkCarriesNoRoute(t *testing.T) {
	g := topology.Grid(2, 1)
	g.Links[0].BtoA = 0
	s := New(g, olsr.DefaultConfig(), 1)
	s.Run(time.Minute)
	wantShortest(t, s)
	if len(s.Routers[1].Links()) != 1 {
		t.Errorf("the hearing end has the links %v", s.Routers[1].Links())
	}
}

func TestALeavingRouterIsRoutedAroundAtOnce(t *testing.T) {
	s := New(topology.Grid(3, 3), olsr.DefaultConfig(), 1)
	s.Run(time.Minute)
	s.Stop(4)
	s.Graph.Links = slices.DeleteFunc(s.Graph.Links, func(l topology.Link) bool { return l.A == 4 || l.B == 4 })
	s.Run(600 * time.Millisecond)
	wantShortest(t, s)
}

func TestRandomChurnAlwaysConverges(t *testing.T) {
	for seed := range uint64(4) {
		r := rand.New(rand.NewPCG(seed, 0))
		s := New(topology.Random(20, seed), olsr.DefaultConfig(), seed)
		for range 30 {
			switch link := &s.Graph.Links[r.IntN(len(s.Graph.Links))]; r.IntN(3) {
			case 0:
				s.Start(link.A)
			case 1:
				link.AtoB = float64(r.IntN(2))
			default:
				link.B, link.AtoB = (link.A+1+r.IntN(19))%20, 1
			}
			s.Run(time.Duration(r.Int64N(int64(10 * time.Second))))
		}
		s.Run(2 * time.Minute)
		wantShortest(t, s)
	}
}

func TestALossyRealMeshConverges(t *testing.T) {
	g, err := topology.Parse(testenv.Shared(t, "topologies/ninux-roma.json"))
	testenv.Check(t, err)
	s := New(g, olsr.DefaultConfig(), 1)
	for seconds := 0; s.Converged() != nil; seconds += 5 {
		s.Run(5 * time.Second)
		if seconds > 120 {
			t.Fatal(s.Converged())
		}
	}
}

func TestASeedFixesTheRun(t *testing.T) {
	run := func() (stats []olsr.Stats) {
		g := topology.Random(15, 3)
		for i := range g.Links {
			g.Links[i].AtoB = 0.7
		}
		s := New(g, olsr.DefaultConfig(), 9)
		s.Run(time.Minute)
		for _, r := range s.Routers {
			stats = append(stats, r.Stats())
		}
		return stats
	}
	if a, b := run(), run(); !reflect.DeepEqual(a, b) {
		t.Errorf("runs differ:\n%v\n%v", a, b)
	}
}
