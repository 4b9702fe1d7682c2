package olsr

import (
	"bytes"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshflow/internal/testenv"
	"meshflow/olsr/internal/valid"
	"meshflow/olsr/wire"
)

// beacon is that of the controller at address 9, as a neighbour passes it on.
func beacon(seq uint16, etx uint32) wire.Message {
	return message(wire.TypeBeacon, 9, seq, wire.Beacon{ID: 7, Port: 6653, Seq: seq, Cost: 1024 * etx}.Encode())
}

func newControllerOnly(t *testing.T) *testRouter {
	b := newTestRouter(t, func(c *Config) { c.Metric = MetricHops })
	b.AwaitController(b.clock)
	b.SetNetworks([]netip.Prefix{netip.MustParsePrefix("192.168.1.0/24")}, b.clock)
	b.hello(2, WillDefault, wire.NeighborSymmetric)
	b.hello(3, WillDefault, wire.NeighborSymmetric)
	return b
}

func (b *testRouter) wantRoute(to, via int, source Source) {
	b.Helper()
	b.wait(300 * time.Millisecond)
	if route, ok := routeTo(b.Router, addr(to).String()); ok != (via != 0) || ok && (route.Gateway != addr(via) || route.Source != source) {
		b.Errorf("the route to %d is %+v, want one via %d from %v", to, route, via, source)
	}
}

func floods(messages []wire.Message) []wire.Message {
	return slices.DeleteFunc(messages, func(m wire.Message) bool {
		return m.Type == wire.TypeHello || m.Type == wire.TypeBeacon || m.Type == wire.TypeJoin
	})
}

func TestTheLayoutsOfBeaconAndJoin(t *testing.T) {
	b := wire.Beacon{ID: 0x0102030405060708, Port: 6653, TLS: true, Seq: 9, Path: 10, Cost: 1024}
	m := message(wire.TypeBeacon, 9, 0, b.Encode())
	layout := []byte{1, 2, 3, 4, 5, 6, 7, 8, 0x19, 0xfd, 1, 0, 0, 9, 0, 10, 0, 0, 4, 0}
	if got, err := m.Beacon(); err != nil || got != b || !bytes.Equal(m.Body, layout) {
		t.Errorf("%x reads as %+v, %v", m.Body, got, err)
	}
	join := wire.Join{Seq: 5, Hops: 2, NextHop: addr(1), Controller: addr(9), Addresses: []netip.Addr{addr(4)}}
	m = message(wire.TypeJoin, 2, 0, join.Encode())
	if !bytes.Equal(m.Body, []byte{0, 5, 2, 0, 10, 0, 0, 1, 10, 0, 0, 9, 10, 0, 0, 4}) {
		t.Errorf("the join is %x", m.Body)
	}
	receiver := newControllerOnly(t)
	for _, short := range []wire.Message{message(wire.TypeBeacon, 9, 0, m.Body), message(wire.TypeJoin, 2, 1, m.Body[:12])} {
		short.TTL = 1
		if receiver.send(2, short) == nil {
			t.Errorf("a short message of type %d was taken", short.Type)
		}
	}
}

func TestOnlyANewControllersBeaconIsRelayedAtOnce(t *testing.T) {
	b := newTestRouter(t, func(c *Config) { c.HelloInterval, c.HelloValidity = time.Minute, time.Hour })
	b.hello(2, WillDefault, wire.NeighborMPR)
	b.wait(6 * time.Second)
	relayed := func(m wire.Message) int {
		testenv.Check(t, b.send(2, m))
		defer b.wait(urgentPeriod)
		return len(only(wire.TypeBeacon, b.wait(50*time.Millisecond)))
	}
	if first, routine := relayed(beacon(1, 0)), relayed(beacon(2, 0)); first != 1 || routine != 0 {
		t.Errorf("%d of the first and %d of the second were relayed at once", first, routine)
	}
	b.hello(3, WillDefault, wire.NeighborSymmetric)
	resent := only(wire.TypeBeacon, b.wait(2*time.Second))
	if len(resent) == 0 || resent[len(resent)-1].Seq != 2 || resent[len(resent)-1].Validity.Duration() > 15*time.Second {
		t.Errorf("a new neighbour was sent %+v", resent)
	}
}

func TestForgedBeaconsFillNoTable(t *testing.T) {
	b := newControllerOnly(t)
	testenv.Check(t, b.send(2, beacon(1, 1)))
	for n := range 100 {
		forged := beacon(1, 1)
		forged.Originator = addr(100 + n)
		testenv.Check(t, b.send(3, forged))
	}
	b.wantRoute(9, 2, FromTrail)
	const neighbors, controllers = 2, 16
	if len(b.Routes()) != neighbors+controllers {
		t.Errorf("%d routes", len(b.Routes()))
	}
}

func TestTheUpstreamRouteIsStableAndDownstreamRoutesFollowJoins(t *testing.T) {
	b := newControllerOnly(t)
	testenv.Check(t, b.send(2, beacon(1, 4)))
	joins := only(wire.TypeJoin, b.wait(100*time.Millisecond))
	if j, _ := joins[0].Join(); j.NextHop != addr(2) || j.Controller != addr(9) || j.Addresses[0] != addr(1) {
		t.Errorf("joined by %+v", j)
	}
	const parentLag = 3
	for seq := range uint16(parentLag) {
		b.wantRoute(9, 2, FromTrail)
		testenv.Check(t, b.send(3, beacon(2+seq, 4)))
	}
	b.wantRoute(9, 3, FromTrail)

	join := func(seq uint16) wire.Message {
		j := wire.Join{Seq: seq, NextHop: addr(1), Controller: addr(9), Addresses: []netip.Addr{addr(5), addr(6)}}
		m := message(wire.TypeJoin, 2, seq, j.Encode())
		m.TTL = 1
		return m
	}
	testenv.Check(t, errors.Join(b.send(2, join(8)), b.send(3, join(7))))
	if !slices.ContainsFunc(only(wire.TypeJoin, b.wait(10*time.Millisecond)), func(m wire.Message) bool {
		j, _ := m.Join()
		return j.Addresses[0] == addr(5) && j.NextHop == addr(3) && j.Hops == 1
	}) {
		t.Error("the join was not passed up")
	}
	b.wantRoute(6, 2, FromTrail)
}

func TestFloodingFollowsTheController(t *testing.T) {
	b := newControllerOnly(t)
	const beaconTimeout = 5 * time.Second
	early := floods(b.wait(beaconTimeout - time.Millisecond))
	late := floods(b.wait(time.Second))
	if len(early) > 0 || len(late) == 0 {
		t.Errorf("%d messages while waiting, and %d after", len(early), len(late))
	}
	b.SetControlled(true, b.clock)
	final := only(wire.TypeTC, b.wait(100*time.Millisecond))
	if len(final) == 0 || final[len(final)-1].Validity.Duration() > finalValidity {
		t.Errorf("its last TCs were %+v", final)
	}
	b.hello(4, WillDefault, wire.NeighborSymmetric)
	request := message(typeSyncRequest, 4, 1, addr(1).AsSlice())
	request.TTL = 1
	testenv.Check(t, b.send(4, request))
	if sent := floods(b.wait(10 * time.Second)); len(sent) > 0 || !b.Quiet() {
		t.Errorf("under a controller it sent %+v", sent)
	}
	b.SetControlled(false, b.clock)
	if sent := only(wire.TypeHNA, b.wait(150*time.Millisecond)); len(sent) == 0 || b.Quiet() {
		t.Error("it does not flood when the controller is lost")
	}
}

func TestTheControllersRoutesComeFirstAndGoLast(t *testing.T) {
	b := newControllerOnly(t)
	hops := []NextHop{{host(addr(9)), addr(3)}, {host(addr(7)), addr(2)}, {host(addr(8)), addr(2)}, {host(addr(1)), addr(2)}}
	if b.CheckNextHops(true, hops) == nil {
		t.Error("routes are taken with no controller in charge")
	}
	b.SetControlled(true, b.clock)
	if b.CheckNextHops(false, []NextHop{{netip.MustParsePrefix("127.0.0.0/8"), addr(2)}}) == nil {
		t.Error("a route to loopback is taken")
	}
	testenv.Check(t, errors.Join(b.send(2, beacon(1, 1)), b.CheckNextHops(true, hops)))
	b.SetNextHops(true, hops, b.clock)
	b.wantRoute(9, 3, FromController)
	b.wantRoute(3, 3, FromOLSR)
	b.wantRoute(1, 0, 0)
	b.SetFailed("w0", addr(3), true, b.clock)
	b.wantRoute(9, 2, FromTrail)

	b.SetControlled(false, b.clock)
	b.wantRoute(7, 2, FromLostController)
	b.hello(2, WillDefault, wire.NeighborSymmetric, 7)
	b.wantRoute(7, 2, FromOLSR)
	for range 6 {
		b.wantRoute(8, 2, FromLostController)
		b.wait(10 * time.Second)
		b.hello(2, WillDefault, wire.NeighborSymmetric)
	}
	b.wantRoute(8, 0, 0)
	b.wantRoute(7, 0, 0)
}

func FuzzBeaconsAndJoins(f *testing.F) {
	join := message(wire.TypeJoin, 3, 1, wire.Join{NextHop: addr(1), Controller: addr(9), Addresses: []netip.Addr{addr(5)}}.Encode())
	join.TTL = 1
	f.Add(wire.Packet{Messages: []wire.Message{beacon(2, 0), join, beacon(40000, 9)}}.Append(nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		b := newControllerOnly(t)
		testenv.Check(t, b.send(2, beacon(1, 1)))
		_ = b.Receive("w0", addr(3), data, b.clock) // any answer will do
		b.wait(time.Second)
		for _, route := range b.Routes() {
			if route.Prefix == host(addr(1)) || !route.Gateway.IsValid() || !valid.Destination(route.Prefix) {
				t.Errorf("bad route %+v", route)
			}
		}
		b.wait(MaxBeaconValidity + 5*time.Second)
		if b.control.Next() != never { // a known controller always has a time to expire
			t.Error("a beacon has outlasted its limit")
		}
	})
}
