package gatewaycheck

import (
	"net/netip"
	"testing"
	"time"

	"meshflow/olsr/wire"
)

func TestAVerdictChangesOnlyAfterFiveRoundsInARow(t *testing.T) {
	var v verdict
	const answers, want = "----+-----++++-+++++", "wwwwwwwwwffffffffffw"
	for at, answer := range answers {
		v = v.after(answer == '+')
		if v.failing != (want[at] == 'f') || v.known != (at >= 4) {
			t.Fatalf("after %s: %+v", answers[:at+1], v)
		}
	}
}

func TestAGatewayFailsOnlyIfItWorksForNoNeighbor(t *testing.T) {
	gateway, now := netip.MustParseAddr("10.0.0.9"), time.Unix(0, 0)
	listener := verdicts{heard: map[heardKey]heardVerdict{}}
	tell := func(checker string, failing bool) {
		sender, from := verdicts{own: map[netip.Addr]verdict{gateway: {known: true, failing: failing}}}, netip.MustParseAddr(checker)
		body := sender.encode([]netip.Addr{gateway}, from)
		listener.hear(wire.Message{Originator: from, Validity: wire.TimeOf(time.Hour), Body: body}, now)
	}
	wantFailing := func(want int) {
		t.Helper()
		if _, failing := listener.judge(now); len(failing) != want {
			t.Errorf("failing: %v", failing)
		}
	}
	tell("10.0.0.1", true)
	wantFailing(1)
	tell("10.0.0.2", false)
	wantFailing(0)
	tell("10.0.0.2", true)
	wantFailing(1)
	now = now.Add(validity + time.Second)
	wantFailing(0)
}
