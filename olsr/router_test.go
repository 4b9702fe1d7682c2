package olsr

import (
	"bytes"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshflow/internal/testenv"
	"meshflow/olsr/wire"
)

func addr(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, byte(n >> 8), byte(n)}) }

var good = wire.Quality{255, 255}

// A testRouter is router 1, with scripted neighbours.
type testRouter struct {
	*testing.T
	*Router
	clock time.Time
	seqs  map[int]uint16
}

func newTestRouter(t *testing.T, change func(*Config)) *testRouter {
	config := DefaultConfig()
	if change != nil {
		change(&config)
	}
	b := &testRouter{T: t, clock: time.Unix(1000, 0), seqs: map[int]uint16{}}
	b.Router = New(config, addr(1), 1, b.clock)
	b.SetInterfaces([]Interface{{Name: "w0", Addr: addr(1), MTU: 1500}}, b.clock)
	return b
}

func (b *testRouter) wait(d time.Duration) []wire.Message {
	b.clock = b.clock.Add(d)
	return runUntil(b, b.Router, b.clock)
}

func (b *testRouter) send(from int, messages ...wire.Message) error {
	b.seqs[from]++
	return b.Receive("w0", addr(from), wire.Packet{Seq: b.seqs[from], Messages: messages}.Append(nil), b.clock)
}

func message(t wire.Type, from int, seq uint16, body []byte) wire.Message {
	return wire.Message{Type: t, Validity: wire.TimeOf(20 * time.Second), Originator: addr(from), TTL: 9, Seq: seq, Body: body}
}

// hello has a neighbour say what we are to it, and list further neighbours.
func (b *testRouter) hello(from int, willingness uint8, us wire.NeighborType, others ...int) {
	h := wire.Hello{Interval: wire.TimeOf(2 * time.Second), Willingness: willingness}
	h.Links = []wire.Link{{Entry: wire.Entry{Addr: addr(1), Quality: good}, Type: wire.LinkSymmetric, Neighbor: us}}
	for _, n := range others {
		entry := wire.Entry{Addr: addr(n), Quality: good}
		h.Links = append(h.Links, wire.Link{Entry: entry, Type: wire.LinkSymmetric, Neighbor: wire.NeighborSymmetric})
	}
	testenv.Check(b, b.send(from, message(b.helloType(), from, 0, h.Encode(b.helloType()))))
}

func tc(from int, seq, ansn uint16, neighbors ...int) wire.Message {
	body := wire.TC{ANSN: ansn, Lower: wire.OpenBorder, Upper: wire.OpenBorder}
	for _, n := range neighbors {
		body.Neighbors = append(body.Neighbors, wire.Entry{Addr: addr(n), Quality: good})
	}
	return message(wire.TypeLQTC, from, seq, body.Encode(wire.TypeLQTC))
}

func only(t wire.Type, messages []wire.Message) []wire.Message {
	return slices.DeleteFunc(messages, func(m wire.Message) bool { return m.Type != t })
}

func (b *testRouter) reaches(n int) bool {
	b.wait(time.Second)
	_, ok := routeTo(b.Router, addr(n).String())
	return ok
}

func TestUnknownMessagesAreRelayedOnceAndOnlyForSelectors(t *testing.T) {
	b := newTestRouter(t, nil)
	b.hello(2, WillDefault, wire.NeighborMPR)
	b.hello(3, WillDefault, wire.NeighborSymmetric)
	m := message(130, 9, 7, []byte("name"))
	testenv.Check(t, b.send(3, m))
	if got := only(130, b.wait(2*time.Second)); len(got) != 0 {
		t.Fatalf("relayed for a router that did not choose us: %v", got)
	}
	testenv.Check(t, errors.Join(b.send(2, m), b.send(2, m)))
	got := only(130, b.wait(2*time.Second))
	if len(got) != 1 || got[0].TTL != 8 || got[0].Hops != 1 || got[0].Seq != 7 || !bytes.Equal(got[0].Body, m.Body) {
		t.Errorf("relayed as %+v", got)
	}
}

func TestMPRSelectionHonoursWillingness(t *testing.T) {
	b := newTestRouter(t, func(c *Config) { c.Metric, c.MPRCoverage = MetricHops, 1 })
	b.hello(2, WillNever, wire.NeighborSymmetric, 10, 11, 12)
	b.hello(3, 2, wire.NeighborSymmetric, 10, 11)
	b.hello(4, 6, wire.NeighborSymmetric, 10)
	b.hello(5, 6, wire.NeighborSymmetric, 11)
	b.hello(6, WillAlways, wire.NeighborSymmetric)
	b.wait(time.Second)
	var chosen []netip.Addr
	for _, n := range b.Neighbors() {
		if n.MPR {
			chosen = append(chosen, n.Addr)
		}
	}
	if want := []netip.Addr{addr(4), addr(5), addr(6)}; !slices.Equal(chosen, want) || b.reaches(12) || !b.reaches(11) {
		t.Errorf("MPRs %v, want %v; routes %v", chosen, want, b.Routes())
	}
}

func TestHysteresisAdmitsAndDropsALink(t *testing.T) {
	b := newTestRouter(t, func(c *Config) { c.Metric, c.Hysteresis = MetricHops, true })
	var history []bool
	for range 3 {
		b.hello(2, WillDefault, wire.NeighborSymmetric)
		history = append(history, b.reaches(2))
	}
	b.wait(2 * time.Second) // one HELLO missed
	history = append(history, b.reaches(2))
	b.wait(time.Second) // two
	history = append(history, b.reaches(2))
	if !slices.Equal(history, []bool{false, false, true, true, false}) {
		t.Errorf("the link was usable as %v", history)
	}
}

func TestAnEdgeNeedsBothEnds(t *testing.T) {
	b := newTestRouter(t, nil)
	b.hello(2, WillDefault, wire.NeighborSymmetric, 3)
	testenv.Check(t, b.send(2, tc(2, 1, 1, 1, 3)))
	oneSided := b.reaches(3)
	testenv.Check(t, b.send(2, tc(3, 1, 1, 2)))
	if oneSided || !b.reaches(3) {
		t.Errorf("reached with one end: %v; routes with both: %v", oneSided, b.Routes())
	}
}

func TestAnOvertakenTCIsIgnoredButARestartIsNot(t *testing.T) {
	b := newTestRouter(t, nil)
	b.hello(2, WillDefault, wire.NeighborSymmetric)
	testenv.Check(t, b.send(2, tc(3, 1, 1, 2), tc(2, 100, 50, 1), tc(2, 99, 49, 1, 3)))
	if b.reaches(3) {
		t.Error("an overtaken TC brought an edge back")
	}
	testenv.Check(t, b.send(2, tc(2, 40000, 0, 1, 3)))
	if !b.reaches(3) {
		t.Error("the first TC after a restart was ignored")
	}
}

func TestFisheyeFollowsOlsrdsScheduleUntilNothingChanges(t *testing.T) {
	for stable, cycle := range map[bool][]uint8{false: {2, 8, 2, 16, 2, 8, 2, 255}, true: {2, 2, 2, 2, 2, 2, 2, 255}} {
		b := newTestRouter(t, nil)
		var ttls []uint8
		for len(ttls) < 60 {
			if !stable {
				b.Configure(b.config, Policy{Costs: []CostRule{{Value: float64(1 + len(ttls)%2)}}}, b.clock)
			}
			b.hello(2, WillDefault, wire.NeighborSymmetric)
			for _, m := range only(wire.TypeLQTC, b.wait(2*time.Second)) {
				ttls = append(ttls, m.TTL)
			}
		}
		if start := slices.Index(ttls, 2); start < 32 || !slices.Equal(ttls[start:start+16], slices.Repeat(cycle, 2)) {
			t.Errorf("stable %v: TTLs %v", stable, ttls)
		}
	}
}

func TestLongMessagesAreSplitToFit(t *testing.T) {
	b := newTestRouter(t, nil)
	b.SetInterfaces([]Interface{{Name: "w0", Addr: addr(1), MTU: 128}}, b.clock)
	for n := 2; n <= 21; n++ {
		b.hello(n, WillDefault, wire.NeighborSymmetric)
	}
	messages := b.wait(300 * time.Millisecond)
	for _, m := range messages {
		if m.Size() > 128-20-8-4 {
			t.Errorf("a message of type %d has %d bytes", m.Type, m.Size())
		}
	}
	var borders []uint8
	for _, m := range only(wire.TypeLQTC, messages) {
		body, _ := m.TC()
		borders = append(borders, body.Lower, body.Upper)
	}
	// Ten fit in one. 10.0.0.11 and 10.0.0.12 first differ in bit 3.
	if want := []uint8{0xff, 3, 3, 0xff}; !slices.Equal(borders, want) {
		t.Errorf("borders %v, want %v", borders, want)
	}
}

func TestFaultyAnnouncementsDoNotAffectOthers(t *testing.T) {
	b := newTestRouter(t, nil)
	b.hello(2, WillDefault, wire.NeighborSymmetric)
	err := b.send(2, message(wire.TypeHNA, 2, 1, []byte{
		192, 168, 5, 77, 255, 255, 255, 0, // host bits
		127, 0, 0, 0, 255, 0, 0, 0,
		10, 0, 0, 1, 255, 255, 255, 255, // our own address
		0, 0, 0, 0, 0, 7, 0x42, 0x43, // a smart gateway
	}))
	b.wait(time.Second)
	var got []string
	for _, route := range b.Routes() {
		got = append(got, route.Prefix.String())
	}
	if want := []string{"0.0.0.0/0", "10.0.0.2/32", "192.168.5.0/24"}; err == nil || !slices.Equal(got, want) {
		t.Errorf("routes %v, want %v; error %v", got, want, err)
	}
}

func TestMalformedInputIsCountedAndNotRelayed(t *testing.T) {
	b := newTestRouter(t, nil)
	b.hello(2, WillDefault, wire.NeighborMPR)
	whole := wire.Packet{Messages: []wire.Message{tc(2, 1, 1, 1, 3)}}.Append(nil)
	for n := range len(whole) {
		if b.Receive("w0", addr(2), whole[:n], b.clock) == nil {
			t.Errorf("a packet cut to %d bytes was accepted", n)
		}
	}
	err := b.send(2, message(wire.TypeLQTC, 3, 1, make([]byte, 8)))
	b.wait(2 * time.Second)
	if stats := b.Stats(); err == nil || int(stats.Malformed) != len(whole)+1 || stats.Relayed != 0 || !b.reaches(2) {
		t.Errorf("error %v, stats %+v, routes %v", err, stats, b.Routes())
	}
}

func TestTooManyOriginatorsEvictNobodyAndExpire(t *testing.T) {
	b := newTestRouter(t, nil)
	b.hello(2, WillDefault, wire.NeighborSymmetric)
	testenv.Check(t, b.send(2, tc(2, 1, 1, 1, 3), tc(3, 1, 1, 2)))
	for n := range maxRouters + 98 {
		_ = b.send(2, tc(1000+n, 1, 1, 2)) // the counter below tells
	}
	if b.Stats().OverLimit != 100 || !b.reaches(3) {
		t.Errorf("stats %+v, routes %v", b.Stats(), b.Routes())
	}
	b.wait(3 * time.Minute)
	if len(b.routers)+b.tuples+len(b.links)+len(b.Routes()) != 0 {
		t.Errorf("left over: %d routers, %d tuples, %d links", len(b.routers), b.tuples, len(b.links))
	}
}

func TestWireTimes(t *testing.T) {
	times := map[time.Duration]wire.Time{2 * time.Second: 0x05, 6 * time.Second: 0x86, 20 * time.Second: 0x48, 288 * time.Second: 0x2c}
	for d, want := range times {
		if got := wire.TimeOf(d); got != want || got.Duration() != d {
			t.Errorf("%v is %#x, which is %v; want %#x", d, got, got.Duration(), want)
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
	networks := wire.EncodeHNA(parseAll(t, netip.ParsePrefix, "10.0.0.4/32", "128.0.0.0/1"))
	testenv.Check(t, b.send(3, message(wire.TypeHNA, 3, 2, networks)))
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

func TestDatabaseSyncNeverReplacesNewerData(t *testing.T) {
	b := triangle(t)
	testenv.Check(t, b.send(2, tc(4, 9, 2, 2, 5)))
	dump := wire.Packet{Messages: []wire.Message{tc(4, 5, 1, 2), tc(5, 1, 1, 4), tc(1, 1, 1, 9)}}
	reply := message(typeSyncReply, 3, 1, dump.Append(nil))
	reply.TTL = 1
	testenv.Check(t, b.send(3, reply))
	if !b.reaches(5) {
		t.Errorf("routes %v", b.Routes())
	}
}
