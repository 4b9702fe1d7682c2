package control

import (
	"errors"
	"iter"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshflow/internal/testenv"
	"meshflow/olsr/internal/timer"
	"meshflow/olsr/internal/valid"
	"meshflow/olsr/wire"
)

const self, root = 1, 9

func addr(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, byte(n >> 8), byte(n)}) }
func linkTo(n int) Link     { return Link{"w0", addr(n)} }

// A fakeHost is router 1, with links of cost 100 to routers 2 and 3. It records what the protocol asks of it.
type fakeHost struct {
	*Protocol
	t       *testing.T
	now     timer.Instant
	costs   map[int]uint32
	beacons []wire.Beacon
	joins   []wire.Join
	events  []Event
	sweepAt timer.Instant
}

func newHost(t *testing.T) *fakeHost {
	h := &fakeHost{t: t, now: time.Hour, costs: map[int]uint32{2: 100, 3: 100}}
	h.Protocol = New(h, addr(self), rand.New(rand.NewPCG(1, 0)))
	return h
}

func newControllerOnly(t *testing.T) *fakeHost {
	h := newHost(t)
	h.AwaitController(h.now)
	return h
}

func (h *fakeHost) Addresses() []netip.Addr { return []netip.Addr{addr(self)} }
func (h *fakeHost) SweepAt(t timer.Instant) { h.sweepAt = t }
func (h *fakeHost) Notify(e Event)          { h.events = append(h.events, e) }

func (h *fakeHost) Links() iter.Seq2[Link, uint32] {
	return func(yield func(Link, uint32) bool) {
		_ = yield(linkTo(2), h.costs[2]) && yield(linkTo(3), h.costs[3])
	}
}

func (h *fakeHost) NewMessage(t wire.Type, validity time.Duration, ttl uint8, body []byte) wire.Message {
	return wire.Message{Type: t, Validity: wire.TimeOf(validity), Originator: addr(self), TTL: ttl, Body: body}
}

func (h *fakeHost) Broadcast(m wire.Message, _ bool) {
	b, err := m.Beacon()
	testenv.Check(h.t, err)
	h.beacons = append(h.beacons, b)
}

func (h *fakeHost) Send(_ Link, m wire.Message, _ bool) {
	j, err := m.Join()
	testenv.Check(h.t, err)
	h.joins = append(h.joins, j)
}

func (h *fakeHost) wait(d time.Duration) {
	end := h.now + d
	h.Tick(h.now)
	for h.Next() <= end {
		h.now = h.Next()
		h.Tick(h.now)
	}
	h.now = end
}

func (h *fakeHost) hearBeacon(from, controller int, b wire.Beacon) Relay {
	m := h.NewMessage(wire.TypeBeacon, time.Hour, 9, b.Encode())
	m.Originator = addr(controller)
	relay, err := h.ReceiveBeacon(linkTo(from), &m, false, h.now)
	testenv.Check(h.t, err)
	return relay
}

func (h *fakeHost) hearJoin(from int, seq uint16, joiner netip.Addr) error {
	j := wire.Join{Seq: seq, NextHop: addr(self), Controller: addr(root), Addresses: []netip.Addr{joiner}}
	m := h.NewMessage(wire.TypeJoin, joinValidity, 1, j.Encode())
	return h.ReceiveJoin(linkTo(from), addr(self), &m, h.now)
}

// wantRoute checks the next hop to a router. Via 0 means no route.
func (h *fakeHost) wantRoute(to, via int) {
	h.t.Helper()
	routes := h.TreeRoutes()
	at := slices.IndexFunc(routes, func(r TreeRoute) bool { return r.To == addr(to) })
	if (at >= 0) != (via != 0) || at >= 0 && routes[at].Via != linkTo(via) {
		h.t.Errorf("want the route to %d via %d; the routes are %v", to, via, routes)
	}
}

func TestOnlyTheFirstBeaconOfAControllerIsUrgent(t *testing.T) {
	h := newHost(t)
	h.SendBeacon(wire.Beacon{}, time.Minute, h.now)
	h.SendBeacon(wire.Beacon{}, time.Minute, h.now)
	if len(h.beacons) != 2 || !h.beacons[0].Urgent || h.beacons[1].Urgent || h.beacons[1].Seq != h.beacons[0].Seq+1 {
		t.Errorf("sent %+v", h.beacons)
	}
	var got []Relay
	for _, seq := range []uint16{1000, 1001, 1} { // the last follows a restart
		got = append(got, h.hearBeacon(2, root, wire.Beacon{Seq: seq}))
	}
	if !slices.Equal(got, []Relay{{Urgent: true}, {}, {Urgent: true}}) {
		t.Errorf("relayed as %+v", got)
	}
}

func TestAControllerMayRestartWhileTheTableIsFull(t *testing.T) {
	h := newControllerOnly(t)
	for n := range maxControllers {
		h.hearBeacon(2, 100+n, wire.Beacon{Seq: 1000})
	}
	h.SendBeacon(wire.Beacon{}, time.Minute, h.now) // the router's own goes beyond the limit
	if relay := h.hearBeacon(2, 100, wire.Beacon{Seq: 1}); relay.Suppress {
		t.Error("the beacon is not relayed")
	}
}

func TestANewNeighborGetsTheLatestBeaconUntilThatExpires(t *testing.T) {
	h := newHost(t)
	h.hearBeacon(2, root, wire.Beacon{Seq: 2})
	h.hearBeacon(3, root, wire.Beacon{Seq: 1})
	h.NeighborUp(h.now)
	h.wait(MaxBeaconValidity + beaconGrace)
	h.NeighborUp(h.now)
	h.wait(time.Minute)
	if !slices.Equal(h.beacons, []wire.Beacon{{Seq: 2}, {Seq: 2}, {Seq: 2}}) || h.Next() != timer.Never {
		t.Errorf("resent %+v; the next work is at %v", h.beacons, h.Next())
	}
}

func TestTheParentChangesOnlyForAClearlyBetterPath(t *testing.T) {
	h := newControllerOnly(t)
	if relay := h.hearBeacon(2, root, wire.Beacon{Seq: 1, Cost: 300}); !relay.Suppress || h.beacons[0].Cost != 400 {
		t.Errorf("relayed as %+v, forwarded as %+v", relay, h.beacons)
	}
	h.hearBeacon(3, root, wire.Beacon{Seq: 1, Cost: 250})
	h.wantRoute(root, 2)
	h.hearBeacon(3, root, wire.Beacon{Seq: 1, Cost: 150})
	h.wantRoute(root, 3)
	h.wait(time.Millisecond)
	if len(h.joins) != 1 || h.joins[0].NextHop != addr(3) {
		t.Errorf("joined by %+v", h.joins)
	}
}

func TestAnOfferThatMightLoopWaitsForANewerBeacon(t *testing.T) {
	h := newControllerOnly(t)
	h.hearBeacon(2, root, wire.Beacon{Seq: 1})
	h.hearBeacon(3, root, wire.Beacon{Seq: 1, Cost: 200}) // perhaps through this router
	h.LinkRemoved(linkTo(2))
	h.wait(time.Second)
	h.wantRoute(root, 0)
	if last := h.beacons[len(h.beacons)-1]; last.Cost != Unusable {
		t.Errorf("the last beacon is no retraction: %+v", last)
	}
	h.hearBeacon(3, root, wire.Beacon{Seq: 2, Cost: 200})
	h.wantRoute(root, 3)
}

func TestDownstreamRoutesFollowTheNewestJoinAndExpire(t *testing.T) {
	h := newControllerOnly(t)
	h.hearBeacon(2, root, wire.Beacon{Seq: 1})
	testenv.Check(t, errors.Join(h.hearJoin(3, 8, addr(5)), h.hearJoin(2, 7, addr(5))))
	h.wantRoute(5, 3)
	if len(h.joins) != 1 || h.joins[0].NextHop != addr(2) || h.joins[0].Hops != 1 {
		t.Errorf("forwarded %+v", h.joins)
	}
	h.costs[3] = Unusable
	h.wantRoute(5, 0)
	h.costs[3] = 100
	h.Sweep(h.sweepAt - 1)
	h.wantRoute(5, 3)
	h.Sweep(h.sweepAt)
	h.wantRoute(5, 0)
}

func TestJoinsAreValidatedAndBounded(t *testing.T) {
	h := newControllerOnly(t)
	h.hearBeacon(2, root, wire.Beacon{Seq: 1})
	if h.hearJoin(3, 1, netip.MustParseAddr("127.0.0.1")) == nil {
		t.Error("a loopback address has joined")
	}
	for n := range maxDownstreamRoutes {
		testenv.Check(t, h.hearJoin(3, 1, addr(100+n)))
	}
	if err := h.hearJoin(3, 1, addr(5)); !errors.Is(err, valid.ErrLimit) {
		t.Errorf("with a full table: %v", err)
	}
}

func TestFloodingStartsWhenTheWaitEndsOrTheControllerIsLost(t *testing.T) {
	h := newControllerOnly(t)
	h.ExpectController()
	h.wait(controllerTimeout - 1)
	if !h.Quiet() {
		t.Error("the wait has ended early")
	}
	h.wait(1)
	h.SetControlled(true, h.now)
	h.SetControlled(false, h.now)
	if !slices.Equal(h.events, []Event{FloodingStarted, FloodingStopped, FloodingStarted}) || h.Quiet() {
		t.Errorf("the events were %v", h.events)
	}
}

func TestALostControllersRoutesLastUntilReplacedOrExpired(t *testing.T) {
	h := newControllerOnly(t)
	replaced, kept := netip.PrefixFrom(addr(7), 32), netip.PrefixFrom(addr(8), 32)
	none := func(netip.Prefix) bool { return false }
	h.SetControlled(true, h.now)
	h.SetNextHops(true, []NextHop{{replaced, addr(2)}, {kept, addr(3)}})
	h.SetControlled(false, h.now)
	h.NextHops(func(p netip.Prefix) bool { return p == replaced })
	if current, stale := h.NextHops(none); len(current) != 0 || len(stale) != 1 || stale[kept] != addr(3) {
		t.Errorf("current %v, stale %v", current, stale)
	}
	h.wait(staleTime)
	if _, stale := h.NextHops(none); len(stale) != 0 {
		t.Errorf("%v have not expired", stale)
	}
}
