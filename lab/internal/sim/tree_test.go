package sim

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"meshflow/lab/internal/topology"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

// Router 0 has the controller, and nobody floods. Links come and go, and lose packets.
func TestTheControllerTreeNeverLoopsAndRecovers(t *testing.T) {
	for seed := range uint64(8) {
		g, random := topology.Grid(5, 5), rand.New(rand.NewPCG(seed, 1))
		delivery := 1 - 0.2*float64(seed%2)
		for i := range g.Links {
			g.Links[i].AtoB, g.Links[i].BtoA = delivery, delivery
		}
		s := New(g, olsr.DefaultConfig(), seed)
		for _, r := range s.Routers {
			r.AwaitController(s.now)
			r.SetControlled(true, s.now)
		}
		s.OnChange = func(node int) {
			if hops, _ := s.Walk(node, 0); hops > len(s.Routers) {
				t.Fatalf("seed %d: the upstream route from %d loops at %v", seed, node, s.now)
			}
		}
		beacons := func(n int) {
			for range n {
				s.Routers[0].SendBeacon(wire.Beacon{Port: 6653}, 6*time.Second, s.now)
				s.schedule(0)
				s.Run(2 * time.Second)
			}
		}
		joined := func() error {
			for node, hops := range g.Hops(0) {
				_, upstream := s.Walk(node, 0)
				if _, downstream := s.Walk(0, node); hops > 0 && (upstream != nil || downstream != nil) {
					return fmt.Errorf("up: %w, down: %w", upstream, downstream)
				}
			}
			return s.Errors
		}
		s.Run(5 * time.Second)
		beacons(1)
		if delivery == 1 && joined() != nil {
			t.Fatalf("seed %d, after one beacon: %v", seed, joined())
		}
		for round := range 6 {
			for i := range g.Links {
				g.Links[i].AtoB, g.Links[i].BtoA = delivery, delivery
				if random.IntN(6) == 0 {
					g.Links[i].AtoB, g.Links[i].BtoA = 0, 0
				}
			}
			beacons(15) // without probes, a silent link lasts 20 s
			for waited := 0; joined() != nil; waited++ {
				beacons(1)
				if waited == 20 || delivery == 1 {
					t.Fatalf("seed %d, round %d: %v", seed, round, joined())
				}
			}
		}
	}
}
