package babel

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"meshflow/babel/internal/wire"
	"meshflow/internal/testenv"
)

// These tests play the neighbours of one router. Whole meshes run in the lab's simulator.

var (
	network = Destination{Prefix: netip.MustParsePrefix("2001:db8:1::/48")}
	farID   = RouterID{7: 9}
)

func linkLocal(n int) netip.Addr {
	return netip.AddrFrom16([16]byte{0xfe, 0x80, 14: byte(n >> 8), byte(n)})
}

type sentMessage struct {
	to netip.Addr
	wire.Message
}

// A bench is a router with one interface and the address fe80::1.
type bench struct {
	*Router
	t      *testing.T
	clock  time.Time
	seqnos map[int]uint16 // of each neighbour's Hellos
	sent   []sentMessage
}

func newBench(t *testing.T, settings Interface, neighbors ...int) *bench {
	b := &bench{t: t, clock: time.Unix(1e9, 0), seqnos: map[int]uint16{}}
	b.Router = New(RouterID{7: 1}, 1, b.clock)
	settings.LinkLocal = linkLocal(1)
	b.SetInterfaces([]Interface{settings}, b.clock)
	for range 3 {
		for _, n := range neighbors {
			b.hello(n, settings.RxCost)
		}
	}
	b.wait(time.Second)
	return b
}

func newRadioBench(t *testing.T) *bench { return newBench(t, NewInterface("w0", Wireless), 2, 3) }

func (b *bench) receive(from int, messages ...wire.Message) error {
	w := wire.Writer{MaxSize: 1200}
	for _, m := range messages {
		w.Add(m)
	}
	return b.Receive("w0", linkLocal(from), w.Packets()[0], b.clock)
}

// hello states an interval that outlasts most tests.
func (b *bench) hello(from, txCost int) {
	b.seqnos[from]++
	hello := wire.Hello{Seqno: b.seqnos[from], Interval: time.Minute}
	testenv.Check(b.t, b.receive(from, hello, wire.IHU{RxCost: uint16(txCost), Interval: 3 * time.Minute}))
}

func newTestUpdate(d Destination, seqno, metric uint16) wire.Update {
	return wire.Update{Destination: wire.Destination(d), RouterID: farID, Seqno: seqno, Metric: metric, Interval: 16 * time.Second}
}

func (b *bench) update(from int, seqno, metric uint16) {
	testenv.Check(b.t, b.receive(from, newTestUpdate(network, seqno, metric)))
}

// wait runs the timers, and keeps in sent what the router sends meanwhile.
func (b *bench) wait(d time.Duration) {
	end := b.clock.Add(d)
	b.sent = nil
	for !b.Next().After(end) {
		b.clock = slices.MaxFunc([]time.Time{b.clock, b.Next()}, time.Time.Compare)
		packets, _ := b.Tick(b.clock)
		for _, p := range packets {
			messages, err := wire.Decode(p.Data)
			testenv.Check(b.t, err)
			for _, m := range messages {
				b.sent = append(b.sent, sentMessage{p.To, m})
			}
		}
	}
	b.clock = end
}

// lastSent returns the last message of a type, and to whom it went.
func lastSent[M wire.Message](b *bench) (last M, to netip.Addr) {
	for _, s := range b.sent {
		if m, ok := s.Message.(M); ok {
			last, to = m, s.to
		}
	}
	return last, to
}

// wantRoute takes "NEXTHOP METRIC", "unreachable" or "".
func (b *bench) wantRoute(want string) {
	b.t.Helper()
	var got string
	for _, r := range b.Routes() {
		got += strings.Replace(fmt.Sprint(r.NextHop, " ", r.Metric), "invalid IP 65535", "unreachable", 1)
	}
	if got != want {
		b.t.Fatalf("the route is %q, want %q", got, want)
	}
}

func TestTheCostOfALinkFollowsItsType(t *testing.T) {
	for kind, want := range map[LinkType][2]int{Wired: {96, 96}, Wireless: {256, 320}} {
		b := newBench(t, NewInterface("w0", kind), 2)
		lossless := b.Links()[0].Cost
		b.seqnos[2]++ // one of five is lost
		b.hello(2, want[0])
		if got := [2]int{lossless, b.Links()[0].Cost}; got != want {
			t.Errorf("%s: got %v, want %v", kind, got, want)
		}
	}
}

func TestATunnelCostsMoreWithItsRoundTripTime(t *testing.T) {
	for rtt, want := range map[time.Duration]int{5 * time.Millisecond: 96, 65 * time.Millisecond: 144, time.Second: 192} {
		b := newBench(t, NewInterface("w0", Tunnel), 2)
		const held = 3000 // microseconds, by the neighbour's clock
		sentAt := uint32(b.clock.Add(-rtt).UnixMicro()) - held
		testenv.Check(t, b.receive(2,
			wire.Hello{Seqno: 4, Interval: time.Minute, Timestamped: true, Sent: 500 + held},
			wire.IHU{RxCost: 96, Interval: time.Minute, Timestamped: true, HelloSent: sentAt, HelloReceived: 500}))
		if l := b.Links()[0]; l.RTT != rtt || l.Cost != want {
			t.Errorf("at %v: %+v, want the cost %d", rtt, l, want)
		}
	}
}

func TestAnUnfeasibleRouteWaitsForANewSeqno(t *testing.T) {
	b := newRadioBench(t)
	b.update(2, 5, 100)
	b.wait(time.Second)
	b.update(3, 5, 356) // it may lead back through this router
	b.update(2, 5, Infinity)
	b.wait(time.Second)
	b.wantRoute("unreachable")
	if request, to := lastSent[wire.SeqnoRequest](b); request.Seqno != 6 || to != linkLocal(3) {
		t.Errorf("%+v went to %v", request, to)
	}
	b.update(3, 6, 356)
	b.wantRoute("fe80::3 612")
}

func TestASlightlyBetterRouteMustLast(t *testing.T) {
	b := newRadioBench(t)
	b.update(2, 5, 100)
	b.update(3, 5, 90)
	b.wait(switchDelay - time.Second)
	b.wantRoute("fe80::2 356")
	b.wait(2 * time.Second)
	b.wantRoute("fe80::3 346")
}

func TestARouteIsAskedForBeforeItExpires(t *testing.T) {
	b := newRadioBench(t)
	b.update(2, 5, 100)
	b.wait(50 * time.Second)
	b.wantRoute("fe80::2 356")
	if request, to := lastSent[wire.RouteRequest](b); Destination(request.Destination) != network || to != linkLocal(2) {
		t.Errorf("%+v went to %v", request, to)
	}
	b.wait(10 * time.Second)
	b.wantRoute("unreachable")
	b.wait(unreachableTime)
	b.wantRoute("")
}

func TestAnOriginRaisesItsSeqnoByOneForARequest(t *testing.T) {
	b := newRadioBench(t)
	b.SetOrigins([]Origin{{Destination: network}}, b.clock)
	b.wait(time.Second)
	before, _ := lastSent[wire.Update](b)
	request := wire.SeqnoRequest{Destination: before.Destination, RouterID: b.ID(), Seqno: before.Seqno + 100, HopCount: 5}
	testenv.Check(t, b.receive(2, request))
	b.wait(time.Second)
	if after, _ := lastSent[wire.Update](b); after.Seqno != before.Seqno+1 || after.Metric != 0 {
		t.Errorf("%+v follows %+v", after, before)
	}
}

func TestSplitHorizonRepeatsNoRouteWhereItWasLearned(t *testing.T) {
	for kind, want := range map[LinkType]uint16{Wired: Infinity, Wireless: 356} {
		b := newBench(t, NewInterface("w0", kind), 2, 3)
		b.update(2, 5, 100)
		b.wait(time.Second)
		if u, _ := lastSent[wire.Update](b); u.Metric != want {
			t.Errorf("%s: %+v", kind, u)
		}
	}
}

func TestNewFiltersApplyToTheRoutesThatAreKnown(t *testing.T) {
	b := newRadioBench(t)
	b.update(2, 5, 100)
	adding := func(metric int) Filter { return func(Destination, RouterID, Hop) int { return metric } }
	b.SetFilters(adding(10), adding(1000), b.clock)
	b.wait(time.Second)
	b.wantRoute("fe80::2 366")
	if u, _ := lastSent[wire.Update](b); u.Metric != 1366 {
		t.Errorf("%+v", u)
	}
	b.SetFilters(nil, adding(Infinity), b.clock)
	b.wait(time.Second)
	if u, _ := lastSent[wire.Update](b); u.Metric != Infinity {
		t.Errorf("a route that is now denied is not retracted: %+v", u)
	}
}

func TestBadInputIsCountedAndChangesNoRoute(t *testing.T) {
	b := newRadioBench(t)
	b.update(2, 5, 100)
	multicast := Destination{Prefix: netip.MustParsePrefix("ff02::/16")}
	for fault, err := range map[string]error{
		"no Babel packet":  b.Receive("w0", linkLocal(2), []byte("hello"), b.clock),
		"not link-local":   b.Receive("w0", network.Prefix.Addr(), []byte{42, 2, 0, 0}, b.clock),
		"cannot be routed": b.receive(2, newTestUpdate(multicast, 5, 0)),
	} {
		if !strings.Contains(fmt.Sprint(err), fault) {
			t.Errorf("got %v, want %q", err, fault)
		}
	}
	b.wantRoute("fe80::2 356")
	if s := b.Stats(); s.Malformed != 2 {
		t.Errorf("%+v", s)
	}
}

func TestFullTablesRefuseWhatIsNew(t *testing.T) {
	b := newRadioBench(t)
	for limit, add := range map[int]func(int) error{
		maxPerInterface: func(i int) error { return b.receive(i+2, wire.Hello{Unicast: true}) },
		maxDestinations: func(i int) error {
			host := netip.AddrFrom16([16]byte{0xfd, 14: byte(i >> 8), byte(i)})
			return b.receive(2, newTestUpdate(Destination{Prefix: netip.PrefixFrom(host, 128)}, 1, 1))
		},
	} {
		for i := range limit {
			testenv.Check(t, add(i))
		}
		if err := add(limit); !strings.Contains(fmt.Sprint(err), fmt.Sprint("the limit is ", limit)) || add(0) != nil {
			t.Errorf("past %d: %v", limit, err)
		}
	}
	if s := b.Stats(); s.OverLimit != 2 {
		t.Errorf("%+v", s)
	}
}

// The format is released: this text must always open.
const savedVersion1 = `{"version":1,"seqno":7,"interfaces":[{"name":"w0","link_local":"fe80::1","hello_seqno":9,"neighbors":[
{"address":"fe80::2","router_id":"00:00:00:00:00:00:00:02","arrived":7,"hellos":3,"hello_interval_ms":4000,"tx_cost":256}]}],
"entries":[{"prefix":"2001:db8:1::/48","sources":[{"router_id":"00:00:00:00:00:00:00:09","seqno":5,"metric":356}],"selected":
{"interface":"w0","neighbor":"fe80::2","router_id":"00:00:00:00:00:00:00:09","seqno":5,"metric":100,"next_hop":"fe80::2",
"interval_ms":16000}}]}`

func TestSavedStateGivesRoutesUnlessItIsOld(t *testing.T) {
	for age, want := range map[time.Duration]string{time.Second: "fe80::2 356", time.Hour: ""} {
		b := newBench(t, NewInterface("w0", Wireless))
		testenv.Check(t, b.Resume([]byte(savedVersion1), age, b.clock))
		b.wantRoute(want)
	}
}

func FuzzReceive(f *testing.F) {
	w := wire.Writer{MaxSize: 1200}
	w.Add(wire.Hello{Seqno: 4, Interval: time.Second, Timestamped: true})
	w.Add(wire.IHU{RxCost: 1, Interval: time.Second, Timestamped: true})
	w.Add(newTestUpdate(Destination{Prefix: network.Prefix, Source: network.Prefix}, 6, 0))
	w.Add(wire.SeqnoRequest{Destination: wire.Destination(network), RouterID: farID, Seqno: 6, HopCount: 2})
	f.Add(w.Packets()[0][4:])
	f.Fuzz(func(t *testing.T, body []byte) {
		b := newRadioBench(t)
		b.update(3, 5, 100)
		packet := append([]byte{42, 2, byte(len(body) >> 8), byte(len(body))}, body...)
		_ = b.Receive("w0", linkLocal(2), packet, b.clock) // any answer will do
		for _, d := range []time.Duration{time.Millisecond, 20 * time.Second} {
			b.wait(d) // checks that what it sends parses
			for _, r := range b.Routes() {
				if checkDestination(r.Destination) != nil || r.Prefix != r.Prefix.Masked() || r.NextHop.IsValid() != (r.Metric < Infinity) {
					t.Errorf("bad route %+v", r)
				}
			}
		}
	})
}
