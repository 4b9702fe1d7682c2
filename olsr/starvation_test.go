package olsr

import (
	"testing"
	"time"

	"meshflow/internal/testenv"
	"meshflow/olsr/wire"
)

// underChurn counts a router's work in 20 s, while a distant link comes and goes five times a second.
// Its owner gets CPU time once in each period.
func underChurn(t *testing.T, period time.Duration) (packets, changes int) {
	b := triangle(t)
	began, next := b.clock, b.clock
	for seq := uint16(2); b.clock.Sub(began) < 20*time.Second; b.clock = b.clock.Add(period) {
		for ; !next.After(b.clock); next, seq = next.Add(200*time.Millisecond), seq+1 {
			b.hello(2, WillDefault, wire.NeighborMPR, 3, 4)
			b.hello(3, WillDefault, wire.NeighborSymmetric, 2)
			neighbors := []int{1, 3, 4}[:2+seq%2]
			testenv.Check(t, b.send(2, tc(2, seq, seq, neighbors...), tc(4, seq, 1, 2)))
		}
		if !b.Next().After(b.clock) {
			sent, changed := b.Tick(b.clock)
			packets += len(sent)
			if changed {
				changes++
			}
		}
	}
	return packets, changes
}

func TestAStarvedRouterDoesLessThanItHasTurnsFor(t *testing.T) {
	const turns = 20 * time.Second / (200 * time.Millisecond)
	packets, changes := underChurn(t, time.Millisecond)
	starvedPackets, starvedChanges := underChurn(t, 200*time.Millisecond)
	if packets < int(turns) || changes < int(turns)*9/10 {
		t.Errorf("with time to spare: %d packets and %d route changes", packets, changes)
	}
	if starvedPackets > int(turns)/3 || starvedChanges > int(turns)/3 || starvedChanges == 0 {
		t.Errorf("starved: %d packets and %d route changes", starvedPackets, starvedChanges)
	}
}

func TestOneStallDoesNotSlowARouterDown(t *testing.T) {
	b := triangle(t)
	b.clock = b.clock.Add(5 * time.Second)
	b.Tick(b.clock)
	b.hello(2, WillDefault, wire.NeighborMPR, 3)
	b.wait(time.Second)
	testenv.Check(t, b.send(2, tc(2, 2, 2, 1, 3)))
	b.wait(100 * time.Millisecond)
	if route, found := routeTo(b.Router, "10.0.0.4"); found {
		t.Errorf("it still has %v", route)
	}
}
