package olsr

import (
	"net/netip"
	"testing"
	"time"

	"meshflow/internal/testenv"
	"meshflow/olsr/wire"
)

// An olsrd interface in Mode "ether" relays messages of TTL 1 unchanged.
func TestOneHopMessagesCountOnlyFromTheirOriginator(t *testing.T) {
	const neighbor, behindIt = 2, 7
	database := wire.Packet{Messages: []wire.Message{tc(2, 1, 1, 1, 3), tc(3, 1, 1, 2)}}.Append(nil)
	join := wire.Join{Seq: 1, NextHop: addr(1), Controller: addr(9), Addresses: []netip.Addr{addr(3)}}.Encode()
	learned := func(b *testRouter) bool { return b.reaches(3) }
	answered := func(b *testRouter) bool { return len(only(typeSyncReply, b.wait(time.Second))) > 0 }
	for _, c := range []struct {
		kind     wire.Type
		body     []byte
		accepted func(*testRouter) bool
	}{
		{typeSyncRequest, addr(1).AsSlice(), answered},
		{typeSyncReply, database, learned},
		{typeSyncUpdate, database, learned},
		{wire.TypeJoin, join, learned},
	} {
		for _, originator := range []int{neighbor, behindIt} {
			b := newTestRouter(t, nil)
			if c.kind == wire.TypeJoin {
				b.AwaitController(b.clock)
			}
			b.hello(neighbor, WillDefault, wire.NeighborMPR)
			testenv.Check(t, b.send(neighbor, tc(8, 1, 1, 2), beacon(1, 1)))
			m := message(c.kind, originator, 5, c.body)
			m.TTL = 1
			testenv.Check(t, b.send(neighbor, m))
			if got := c.accepted(b); got != (originator == neighbor) {
				t.Errorf("type %d from originator %d: accepted is %v", c.kind, originator, got)
			}
		}
	}
}
