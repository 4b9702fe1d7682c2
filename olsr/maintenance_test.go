package olsr

import (
	"testing"
	"time"

	"meshflow/internal/testenv"
	"meshflow/olsr/wire"
)

func TestATransitCostShowsInTCsAndNotInTheRoutersOwnRoutes(t *testing.T) {
	b := newTestRouter(t, nil)
	for range 40 {
		b.hello(2, WillDefault, wire.NeighborSymmetric)
		b.wait(time.Second)
	}
	before, _ := routeTo(b.Router, addr(2).String())
	b.SetTransitCost(3*1024, b.clock)
	sent := only(wire.TypeLQTC, b.wait(time.Second))
	if len(sent) == 0 {
		t.Fatal("no TC tells of the new cost")
	}
	body, err := sent[0].TC()
	testenv.Check(t, err)
	if etx := MetricETX.cost(MetricETX.decode(body.Neighbors[0].Quality)).ETX(); etx < 3.9 || etx > 4.2 {
		t.Errorf("the TC gives a perfect link the cost %v", etx)
	}
	if after, _ := routeTo(b.Router, addr(2).String()); after.Cost != before.Cost {
		t.Errorf("the router's own route cost %v, and now %v", before.Cost, after.Cost)
	}
}

func TestARouterCarriesOnFromTheNumbersOfTheDaemonThatItReplaces(t *testing.T) {
	b := newTestRouter(t, nil)
	b.hello(2, WillDefault, wire.NeighborSymmetric)
	b.Adopt("w0", wire.Packet{Seq: 500, Messages: []wire.Message{tc(1, 40000, 30000, 2)}}.Append(nil), b.clock)
	sent := only(wire.TypeLQTC, b.wait(6*time.Second))
	body, err := sent[0].TC()
	testenv.Check(t, err)
	if sent[0].Seq-40001 > 10 || body.ANSN-30000 > 10 {
		t.Errorf("its first TC has the number %d and the ANSN %d", sent[0].Seq, body.ANSN)
	}
}

func TestANeighborsOtherMetricIsKnownWhileItsHellosAreValid(t *testing.T) {
	b := newTestRouter(t, nil)
	b.hello(2, WillDefault, wire.NeighborSymmetric)
	plain := wire.Hello{Interval: wire.TimeOf(2 * time.Second), Willingness: WillDefault}
	_ = b.send(3, message(wire.TypeHello, 3, 1, plain.Encode(wire.TypeHello))) // it is refused
	if got := b.OtherMetrics(); len(got) != 1 || got[Hop{"w0", addr(3)}] != MetricHops {
		t.Errorf("the other metrics are %v", got)
	}
	b.wait(25 * time.Second)
	if got := b.OtherMetrics(); len(got) != 0 {
		t.Errorf("%v outlasts its HELLO", got)
	}
}
