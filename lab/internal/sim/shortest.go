package sim

import (
	"fmt"
	"math"
	"slices"

	"meshflow/lab/internal/topology"
	"meshflow/olsr"
)

// Weighted starts a mesh that loses no packet, but in which cost rules hold each
// link at its ETX in g. So its shortest paths are known, which under loss they are not.
func Weighted(g *topology.Graph, config olsr.Config, seed uint64) *Sim {
	lossless, policies := &topology.Graph{Names: g.Names}, make([]olsr.Policy, len(g.Names))
	var weights []float64
	for _, l := range g.Links {
		if !l.Usable() {
			continue
		}
		etx := 255 / max(25, math.Round(255*l.AtoB*l.BtoA)) // the nearest that one byte can encode
		lossless.Links = append(lossless.Links, topology.Link{A: l.A, B: l.B, AtoB: 1, BtoA: 1})
		weights = append(weights, etx)
		for _, ends := range [][2]int{{l.A, l.B}, {l.B, l.A}} {
			policies[ends[0]].Costs = append(policies[ends[0]].Costs, olsr.CostRule{Neighbor: Address(ends[1]), Value: etx})
		}
	}
	s := New(lossless, config, seed)
	s.weights = weights
	for node, r := range s.Routers {
		r.Configure(config, policies[node], s.now)
		s.schedule(node)
	}
	return s
}

// distances uses Bellman-Ford, so that the check shares no algorithm with the routers.
func (s *Sim) distances(to int) []float64 {
	distance := slices.Repeat([]float64{math.Inf(1)}, len(s.Routers))
	distance[to] = 0
	for changed := true; changed; {
		changed = false
		for i, l := range s.Graph.Links {
			for _, ends := range [][2]int{{l.A, l.B}, {l.B, l.A}} {
				if d := distance[ends[0]] + s.weights[i]; d < distance[ends[1]] {
					distance[ends[1]], changed = d, true
				}
			}
		}
	}
	return distance
}

// Shortest fails unless, in a Weighted mesh, every route leads to a next hop on a shortest path.
func (s *Sim) Shortest() error {
	const rounding = 0.001 // routers count in 1024ths
	weight := map[[2]int]float64{}
	for i, l := range s.Graph.Links {
		weight[[2]int{l.A, l.B}], weight[[2]int{l.B, l.A}] = s.weights[i], s.weights[i]
	}
	for to := range s.Routers {
		distance := s.distances(to)
		for from, want := range distance {
			route, has := s.Route(from, to)
			if has != (from != to && !math.IsInf(want, 1)) {
				return fmt.Errorf("%s has a route to %s: %v; the distance is %.3f", s.Graph.Names[from], s.Graph.Names[to], has, want)
			} else if !has {
				continue
			}
			next := nodeOf(route.Gateway)
			got := weight[[2]int{from, next}] + distance[next]
			if max(got-want, math.Abs(route.Cost.ETX()-want)) > rounding*want {
				return fmt.Errorf("the path from %s to %s costs %.3f, is thought to cost %.3f, and could cost %.3f",
					s.Graph.Names[from], s.Graph.Names[to], got, route.Cost.ETX(), want)
			}
		}
	}
	return s.Errors
}
