package olsr

import (
	"testing"
	"time"

	"meshflow/internal/testenv"
	"meshflow/olsr/wire"
)

// triangle makes 2 and 3 neighbours of ours and of each other, with 4 behind 2.
func triangle(t *testing.T) *testRouter {
	b := newTestRouter(t, nil)
	for range 20 {
		b.hello(2, WillDefault, wire.NeighborMPR, 3, 4)
		b.hello(3, WillDefault, wire.NeighborSymmetric, 2)
		b.wait(2 * time.Second)
	}
	testenv.Check(t, b.send(2, tc(2, 1, 1, 1, 3, 4), tc(3, 1, 1, 1, 2), tc(4, 1, 1, 2)))
	b.wait(time.Second)
	return b
}

func (b *testRouter) nextHopTo4() string {
	route, _ := routeTo(b.Router, "10.0.0.4")
	return route.Gateway.String()
}

func TestRoutesFailOverToTheAlternateBeforeAnyComputation(t *testing.T) {
	b := triangle(t)
	b.SetFailed("w0", addr(2), true, b.clock)
	if b.nextHopTo4() != "10.0.0.3" {
		t.Errorf("routes %v", b.Routes())
	}
	if tcs := only(wire.TypeLQTC, b.wait(failoverJitter)); len(tcs) != 1 || len(tcs[0].Body) != 4+8 {
		t.Errorf("the TCs were %v", tcs)
	}
}

func TestALinkThatFailsButIsHeardIsTheLastResort(t *testing.T) {
	b := triangle(t)
	b.SetFailed("w0", addr(2), true, b.clock)
	b.hello(2, WillDefault, wire.NeighborMPR, 3, 4)
	b.wait(time.Second)
	withChoice := b.nextHopTo4()
	b.SetFailed("w0", addr(3), true, b.clock)
	b.wait(time.Second)
	if withChoice != "10.0.0.3" || b.nextHopTo4() != "10.0.0.2" {
		t.Errorf("via %s, and then via %s", withChoice, b.nextHopTo4())
	}
}
