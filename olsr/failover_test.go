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

func TestASilentLinkIsAvoidedWithoutTellingTheMesh(t *testing.T) {
	b := triangle(t)
	b.SetSilent("w0", addr(2), true, b.clock)
	tcs := only(wire.TypeLQTC, b.wait(200*time.Millisecond))
	whileSilent := b.nextHopTo4()
	b.SetSilent("w0", addr(2), false, b.clock)
	b.wait(time.Second)
	for _, m := range tcs {
		if m.Originator == addr(1) && len(m.Body) != 4+2*8 {
			t.Errorf("a TC lacks the link: %v", m)
		}
	}
	if whileSilent != "10.0.0.3" || b.nextHopTo4() != "10.0.0.2" {
		t.Errorf("via %s, and then via %s", whileSilent, b.nextHopTo4())
	}
}

func silenceReport(reporter, silent int, seq uint16, ttl uint8) wire.Message {
	m := message(typeSilence, reporter, seq, append(addr(silent).AsSlice(), addr(reporter).AsSlice()...))
	m.TTL = ttl
	return m
}

func TestASilenceReportCountsOnlyIfItHasNotCrossedItsLink(t *testing.T) {
	b := triangle(t)
	testenv.Check(t, b.send(2, silenceReport(2, 1, 10, 3)))
	testenv.Check(t, b.send(3, silenceReport(2, 1, 10, 2)))
	direct := b.Alerts()
	testenv.Check(t, b.send(3, silenceReport(2, 1, 11, 2)))
	if round := b.Alerts(); len(direct) != 0 || len(round) != 1 || round[0] != (Alert{Hop{"w0", addr(2)}, SilenceReported}) {
		t.Errorf("%v, and then %v", direct, round)
	}
}

func TestASilenceReportIsRelayedOnlyWhereItCanStillArrive(t *testing.T) {
	for ttl, relayed := range map[uint8]bool{2: false, 3: true} {
		b := triangle(t)
		testenv.Check(t, b.send(3, silenceReport(3, 4, 10, ttl))) // 3 has not chosen us as an MPR, and 4 is two hops away
		if got := only(typeSilence, b.wait(minPacketGap)); (len(got) > 0) != relayed {
			t.Errorf("TTL %d: %v", ttl, got)
		}
	}
}

func TestAShortSilenceReportIsRefused(t *testing.T) {
	b := triangle(t)
	if err := b.send(3, message(typeSilence, 3, 10, addr(1).AsSlice())); err == nil || b.Stats().Malformed != 1 {
		t.Errorf("%v, %+v", err, b.Stats())
	}
}
