package sim

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshflow/internal/testenv"
	"meshflow/lab/internal/topology"
	"meshflow/olsr"
)

// duplicate is an address that no node has by itself.
var duplicate = Address(999)

func (s *Sim) reportsConflict(node int) bool {
	conflicts := s.Routers[node].Conflicts()
	return len(conflicts) == 1 && conflicts[0].Address == duplicate
}

func (s *Sim) anyConflict() error {
	for node, r := range s.Routers {
		if r != nil && len(r.Conflicts()) > 0 {
			return fmt.Errorf("node %d reports %+v", node, r.Conflicts())
		}
	}
	return nil
}

// othersReachEachOther walks the routes between all nodes but those with the duplicate address.
func (s *Sim) othersReachEachOther(duplicates []int) error {
	for from := range s.Routers {
		for to := range s.Routers {
			if slices.Contains(duplicates, from) || slices.Contains(duplicates, to) {
				continue
			}
			if _, err := s.Walk(from, to); err != nil {
				return err
			}
		}
	}
	return nil
}

func TestADuplicateAddressIsReportedHarmsNobodyElseAndClears(t *testing.T) {
	layouts := map[string]struct {
		width, height int
		duplicates    []int
	}{
		"alone together":          {2, 1, []int{0, 1}},
		"around one neighbour":    {3, 1, []int{0, 2}},
		"three hops apart":        {4, 1, []int{0, 3}},
		"distant":                 {12, 1, []int{0, 11}},
		"the only relays":         {8, 1, []int{2, 5}},
		"neighbours in a grid":    {4, 4, []int{5, 6}},
		"a common neighbour":      {5, 3, []int{6, 8}},
		"across a grid":           {5, 4, []int{6, 13}},
		"three from one firmware": {5, 4, []int{0, 8, 16}},
	}
	kinds := map[string]func(s *Sim, node int, first bool){
		"all addresses": func(s *Sim, node int, _ bool) { s.Readdress(node, duplicate, duplicate) },
		"main address":  func(s *Sim, node int, _ bool) { s.Readdress(node, duplicate, Address(node)) },
		"alias":         func(s *Sim, node int, _ bool) { s.Readdress(node, Address(node), duplicate) },
		"main and alias": func(s *Sim, node int, first bool) {
			if first {
				s.Readdress(node, duplicate, duplicate)
			} else {
				s.Readdress(node, Address(node), duplicate)
			}
		},
	}
	for layoutName, layout := range layouts {
		for kindName, readdress := range kinds {
			t.Run(layoutName+"/"+kindName, func(t *testing.T) {
				s := New(topology.Grid(layout.width, layout.height), olsr.DefaultConfig(), 1)
				for i, node := range layout.duplicates {
					readdress(s, node, i == 0)
				}
				s.Run(time.Minute)
				for range 10 {
					s.Run(2 * time.Second)
					testenv.Check(t, s.othersReachEachOther(layout.duplicates))
				}
				for _, duplicateNode := range layout.duplicates {
					for node, hops := range s.Graph.Hops(duplicateNode) {
						if hops <= 1 && !s.reportsConflict(node) {
							t.Errorf("node %d reports %+v", node, s.Routers[node].Conflicts())
						}
					}
				}
				for _, node := range layout.duplicates[1:] {
					s.Readdress(node, Address(node), Address(node))
				}
				s.Run(2 * time.Minute) // the longest that a conflict is held where it was rarely heard
				testenv.Check(t, s.anyConflict())
				testenv.Check(t, s.othersReachEachOther(layout.duplicates[:1]))
				for node, r := range s.Routers {
					for _, l := range r.Links() {
						if l.Cost != olsr.Unusable && l.Cost.ETX() > 2 {
							t.Errorf("node %d still avoids %+v", node, l)
						}
					}
				}
			})
		}
	}
}

func TestRoutersInConflictAreAvoidedWhereThereIsAnotherPath(t *testing.T) {
	s := New(topology.Grid(5, 2), olsr.DefaultConfig(), 1)
	s.Readdress(1, duplicate, Address(1))
	s.Readdress(3, duplicate, Address(3))
	s.Run(time.Minute)
	if hops, err := s.Walk(0, 4); hops != 6 {
		t.Errorf("%d hops, %v", hops, err)
	}
}

func TestRoutersInConflictKeepTheirOwnNetworks(t *testing.T) {
	for _, metric := range []olsr.Metric{olsr.MetricETX, olsr.MetricHops} {
		config := olsr.DefaultConfig()
		config.Metric = metric
		s := New(topology.Grid(7, 1), config, 1)
		for _, duplicateNode := range []int{0, 6} {
			s.Readdress(duplicateNode, duplicate, duplicate)
			s.Routers[duplicateNode].SetNetworks([]netip.Prefix{netip.PrefixFrom(Address(duplicateNode), 32)}, s.Now())
		}
		s.Run(time.Minute)
		for range 20 {
			s.Run(time.Second)
			if err := s.othersReachEachOther(nil); err != nil {
				t.Fatalf("%s: %v", metric, err)
			}
		}
	}
}

func TestARouterThatLeavesEndsTheConflictAtOnce(t *testing.T) {
	s := New(topology.Grid(6, 2), olsr.DefaultConfig(), 1)
	network := netip.PrefixFrom(Address(0), 32)
	s.Readdress(0, duplicate, duplicate)
	s.Routers[0].SetNetworks([]netip.Prefix{network}, s.Now())
	s.Readdress(5, duplicate, duplicate)
	s.Run(time.Minute)
	testenv.Check(t, s.othersReachEachOther([]int{0, 5}))
	if !s.reportsConflict(0) {
		t.Fatal("no conflict to end")
	}
	s.OnChange = func(node int) {
		if _, ok := s.Route(node, 0); !ok && node != 0 {
			t.Errorf("node %d has lost the network of the router that stays", node)
		}
	}
	s.Stop(5)
	s.Run(2 * time.Second)
	testenv.Check(t, s.anyConflict())
}

func TestAConflictStaysReportedUnderFisheye(t *testing.T) {
	s := New(topology.Grid(8, 1), olsr.DefaultConfig(), 1)
	s.Run(4 * time.Minute)
	s.Readdress(0, duplicate, duplicate)
	s.Readdress(7, duplicate, duplicate)
	s.Run(time.Minute)
	for range 300 {
		s.Run(time.Second)
		for node := range s.Routers {
			if !s.reportsConflict(node) {
				t.Fatalf("node %d reports %+v", node, s.Routers[node].Conflicts())
			}
		}
	}
}

func TestRestartsAndMovingAddressesAreNoConflict(t *testing.T) {
	for seed := range uint64(3) {
		random := rand.New(rand.NewPCG(seed, 0))
		g := topology.Grid(6, 2)
		for i := range g.Links {
			g.Links[i].AtoB, g.Links[i].BtoA = 0.7, 0.7
		}
		s := New(g, olsr.DefaultConfig(), seed)
		watch := func(seconds int) {
			for range seconds {
				s.Run(time.Second)
				testenv.Check(t, s.anyConflict())
			}
		}
		watch(20)
		for range 20 {
			node := random.IntN(2)
			if random.IntN(2) == 0 {
				s.Start(node)
			} else {
				testenv.Check(t, s.Restart(node, time.Second))
			}
			watch(1 + random.IntN(12))
		}
		holder := 2
		for _, next := range []int{3, 11, 3} { // to a neighbour, far away, and back
			s.Readdress(holder, Address(holder), Address(holder))
			s.Readdress(next, Address(next), duplicate)
			holder = next
			watch(30)
		}
	}
}
