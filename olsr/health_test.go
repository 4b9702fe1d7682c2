package olsr

import (
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"meshflow/internal/testenv"
	"meshflow/olsr/wire"
)

// triangle makes 2 and 3 neighbours of ours and of each other, with 4 behind 2.
func triangle(t *testing.T) *bench {
	b := newBench(t, nil)
	for range 20 {
		b.hello(2, WillDefault, wire.NeighborMPR, 3, 4)
		b.hello(3, WillDefault, wire.NeighborSymmetric, 2)
		b.wait(2 * time.Second)
	}
	testenv.Check(t, b.send(2, tc(2, 1, 1, 1, 3, 4), tc(3, 1, 1, 1, 2), tc(4, 1, 1, 2)))
	b.wait(time.Second)
	return b
}

func (b *bench) wayTo4() string {
	route, _ := routeTo(b.Router, "10.0.0.4")
	return route.Gateway.String()
}

func TestAFailedLinkGivesWayToTheAlternateBeforeAnyComputation(t *testing.T) {
	b := triangle(t)
	b.SetFailed("w0", addr(2), true, b.clock)
	if b.wayTo4() != "10.0.0.3" {
		t.Errorf("routes %v", b.Routes())
	}
	if tcs := only(wire.TypeLQTC, b.wait(alarmJitter)); len(tcs) != 1 || len(tcs[0].Body) != 4+8 {
		t.Errorf("the TCs were %v", tcs)
	}
}

func TestALinkThatFailsButIsHeardIsTheLastResort(t *testing.T) {
	b := triangle(t)
	b.SetFailed("w0", addr(2), true, b.clock)
	b.hello(2, WillDefault, wire.NeighborMPR, 3, 4)
	b.wait(time.Second)
	withChoice := b.wayTo4()
	b.SetFailed("w0", addr(3), true, b.clock)
	if b.wait(time.Second); withChoice != "10.0.0.3" || b.wayTo4() != "10.0.0.2" {
		t.Errorf("via %s, and then via %s", withChoice, b.wayTo4())
	}
}

func TestSavedStateOfVersion1Resumes(t *testing.T) {
	state, err := os.ReadFile("testdata/saved-version1.json")
	testenv.Check(t, err)
	b := newBench(t, nil)
	testenv.Check(t, b.Resume(state, 2*time.Second, b.clock))
	if links := b.Links(); b.wayTo4() != "10.0.0.2" || len(links) != 2 || links[0].LQ != 1 || !b.Neighbors()[0].Selector {
		t.Errorf("routes %v, links %v", b.Routes(), links)
	}
	old := newBench(t, nil)
	if err := old.Resume(state, time.Hour, old.clock); err != nil || len(old.Links()) != 0 || old.messageSeq != b.messageSeq {
		t.Errorf("from old state: %v, links %v", err, old.Links())
	}
	for _, bad := range []string{string(state[:50]), strings.Replace(string(state), `"version":1`, `"version":9`, 1)} {
		if b := newBench(t, nil); b.Resume([]byte(bad), 0, b.clock) == nil {
			t.Errorf("accepted %s", bad)
		}
	}
}

func TestSequenceNumbersThatInterleaveAndWrapAreRelayedOnce(t *testing.T) {
	b := triangle(t)
	before := b.Stats().Relayed
	for i := range uint16(20) {
		for range 3 {
			testenv.Check(t, b.send(2, message(130, 9, 0xfff8+i, nil), message(130, 9, 30000+i, nil)))
		}
	}
	if relayed := b.Stats().Relayed - before; relayed != 40 {
		t.Errorf("relayed %d times", relayed)
	}
}

func TestNoAnnouncementCapturesARoutersAddressOrAGatewaysUplink(t *testing.T) {
	b := triangle(t)
	b.SetNetworks(parseAll(t, netip.ParsePrefix, "0.0.0.0/0"), b.clock)
	testenv.Check(t, b.send(3, message(wire.TypeHNA, 3, 2, wire.EncodeHNA(parseAll(t, netip.ParsePrefix, "10.0.0.4/32", "128.0.0.0/1")))))
	if got := b.table(); got != "10.0.0.2/32>2 10.0.0.3/32>3 10.0.0.4/32>4" {
		t.Error(got)
	}
}

func TestAClockThatJumpsBackChangesNothing(t *testing.T) {
	b := triangle(t)
	if _, changed := b.Tick(b.clock.Add(-24 * time.Hour)); changed || !b.reaches(4) {
		t.Errorf("changed: %v; routes %v", changed, b.Routes())
	}
}

func TestASummaryNeverUndoesWhatWeKnow(t *testing.T) {
	b := triangle(t)
	testenv.Check(t, b.send(2, tc(4, 9, 2, 2, 5)))
	summary := message(typeSummary, 3, 1, wire.Packet{Messages: []wire.Message{tc(4, 5, 1, 2), tc(5, 1, 1, 4), tc(1, 1, 1, 9)}}.Append(nil))
	summary.TTL = 1
	if testenv.Check(t, b.send(3, summary)); !b.reaches(5) {
		t.Errorf("routes %v", b.Routes())
	}
}
