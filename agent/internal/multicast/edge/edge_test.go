package edge

import (
	"bytes"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"meshflow/internal/ippacket"
	of "meshflow/openflow"
)

var (
	group, host = netip.MustParseAddr("239.1.0.1"), netip.MustParseAddr("192.168.1.2")
	near, far   = netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2")
	rules       = []of.GroupRule{{Groups: netip.MustParsePrefix("239.1.0.0/16"), Kbps: 1000}}
)

// A bench is an Edge that keeps what it sends.
type bench struct {
	*Edge
	now                time.Time
	toClients, toOther [][]byte
}

func (*bench) Judge([]byte, string, string) Verdict { return Verdict{} }
func (*bench) RouterInterface(netip.Addr) string    { return "mesh0" }
func (*bench) TreeInterfaces(netip.Addr) []string   { return []string{"mesh0"} }

func (b *bench) ToClients(_ string, _ netip.Addr, packet []byte) error {
	b.toClients = append(b.toClients, slices.Clone(packet))
	return nil
}

func (b *bench) ToRouter(_ netip.Addr, _ uint8, datagram []byte) error {
	b.toOther = append(b.toOther, slices.Clone(datagram))
	return nil
}

func (b *bench) ToTree(tree netip.Addr, tos uint8, datagram []byte) error {
	return b.ToRouter(tree, tos, datagram)
}

func newBench() *bench {
	b := &bench{now: time.Unix(1, 0)}
	b.Edge = New(b, 1420, 1<<32-3) // the numbers wrap
	b.SetSegments([]Segment{{"lan", []netip.Prefix{netip.MustParsePrefix("192.168.1.1/24"), netip.MustParsePrefix("fe80::1/64")}}}, b.now)
	b.SetPlan(rules, nil, b.now)
	return b
}

func (b *bench) wait(d time.Duration) {
	for end := b.now.Add(d); b.now.Before(end); b.Tick(b.now) {
		b.now = b.now.Add(TickInterval)
	}
}

func (b *bench) play(to netip.Addr, ttl uint8, size int) {
	b.FromClient("lan", ippacket.Header{Source: host, Destination: to, TTL: ttl}.WrapUDP(1, 2, make([]byte, size)), b.now)
}

// report is of IGMP version 2.
func (b *bench) report(kind byte, about netip.Addr) {
	m := append([]byte{kind, 0, 0, 0}, about.AsSlice()...)
	be.PutUint16(m[2:], ippacket.Checksum(m))
	header := ippacket.Header{Source: host, Destination: about, Protocol: ippacket.IGMP, TTL: 1, RouterAlert: true}
	b.FromClient("lan", header.Wrap(m), b.now)
}

func (b *bench) pass(as netip.Addr, to *bench) {
	for _, datagram := range b.toOther {
		to.FromMesh(as, "mesh0", datagram, to.now)
	}
	b.toOther = nil
}

// pair has a receiver behind the second, and a plan for it at the first.
func pair() (from, to *bench) {
	from, to = newBench(), newBench()
	from.SetPlan(rules, []of.Delivery{{Group: group, Unicast: []netip.Addr{far}}}, from.now)
	to.wait(5 * time.Second)
	to.report(igmpV2Report, group)
	to.toClients = nil
	return from, to
}

func TestQueriesAreWellFormed(t *testing.T) {
	queries := newBench().toClients
	four, _ := gopacket.NewPacket(queries[0], layers.LayerTypeIPv4, gopacket.Default).Layer(layers.LayerTypeIGMP).(*layers.IGMP)
	if four == nil || four.Type != layers.IGMPMembershipQuery || !four.GroupAddress.Equal(net.IPv4zero) || four.RobustnessValue != 2 {
		t.Errorf("%x reads as %+v", queries[0], four)
	}
	decoded := gopacket.NewPacket(queries[1], layers.LayerTypeIPv6, gopacket.Default)
	six, _ := decoded.Layer(layers.LayerTypeMLDv2MulticastListenerQuery).(*layers.MLDv2MulticastListenerQueryMessage)
	if six == nil || six.MaximumResponseCode != 500 || six.QueriersQueryIntervalCode != 125 {
		t.Errorf("%x reads as %+v", queries[1], six)
	}
}

func TestAGroupLastsWhileAnyHostAnswersAndThenLingers(t *testing.T) {
	b := newBench()
	want := func(why string, groups ...of.JoinedGroup) {
		t.Helper()
		if joined, _ := b.Report(); !slices.Equal(joined, groups) {
			t.Errorf("%s: %v", why, joined)
		}
	}
	b.report(igmpV2Report, netip.MustParseAddr("224.0.0.251"))
	b.report(igmpV2Report, group)
	b.report(igmpLeave, group)
	b.wait(time.Second)
	b.report(igmpV2Report, group)
	b.wait(memberTimeout - time.Second)
	want("another has answered", of.JoinedGroup{Group: group})
	b.wait(time.Second)
	want("it has fallen silent", of.JoinedGroup{Group: group, Left: true})
	b.report(igmpV2Report, group)
	b.report(igmpLeave, group)
	b.wait(2 * time.Second)
	want("the last has left", of.JoinedGroup{Group: group, Left: true})
	b.wait(leaveDelay)
	want("long after")
}

func TestALargePacketArrivesWholeAndOnceInAnyOrder(t *testing.T) {
	from, to := pair()
	from.SetPlan(rules, []of.Delivery{{Group: group, Tree: group, OnTree: []netip.Addr{far}, Unicast: []netip.Addr{far}}}, from.now)
	for range 5 {
		from.play(group, 3, 1472)
	}
	if slices.ContainsFunc(from.toOther, func(d []byte) bool { return 28+len(d) > from.MTU }) {
		t.Error("a copy exceeds the MTU")
	}
	random := rand.New(rand.NewPCG(1, 0))
	random.Shuffle(len(from.toOther), func(i, j int) { from.toOther[i], from.toOther[j] = from.toOther[j], from.toOther[i] })
	from.pass(near, to)
	want := ippacket.Header{Source: host, Destination: group, TTL: 1}.WrapUDP(1, 2, make([]byte, 1472))
	if len(to.toClients) != 5 || !bytes.Equal(to.toClients[4], want) {
		t.Errorf("%d arrive; %+v", len(to.toClients), to.Counters)
	}
}

func TestScopesRulesAndRatesHoldPacketsBack(t *testing.T) {
	from, to := pair()
	from.play(group, 1, 10)
	from.play(group, 2, 10)
	from.play(netip.MustParseAddr("239.2.0.1"), 9, 10)
	from.play(netip.MustParseAddr("224.0.0.251"), 255, 10)
	from.FromClient("lan", ippacket.Header{Source: near, Destination: group, TTL: 9}.WrapUDP(1, 2, nil), from.now)
	from.pass(near, to)
	if from.Counters != (Counters{Entered: 1, Expired: 1}) || to.Counters != (Counters{Expired: 1}) {
		t.Errorf("%+v and %+v", from.Counters, to.Counters)
	}
	for range 10_000 { // 10 Mbit/s
		from.now = from.now.Add(time.Millisecond)
		from.play(group, 9, 1250-28)
	}
	if passed := len(from.toOther); passed < 1000 || passed > 1051 {
		t.Errorf("%d packets pass a limit of 1,000", passed)
	}
}

func TestANewStreamWaitsForItsReceivers(t *testing.T) {
	b := newBench()
	b.play(group, 9, 10)
	b.play(group, 9, 10)
	b.SetPlan(rules, []of.Delivery{{Group: group, Unicast: []netip.Addr{far}}}, b.now)
	if len(b.toOther) != 2 {
		t.Errorf("%d of 2 were sent", len(b.toOther))
	}
}

func TestWithoutAControllerAReceiverIsServedUntilItLeavesOrVanishes(t *testing.T) {
	for _, end := range []string{"leaves", "vanishes"} {
		from, to := pair()
		from.LoseController(from.now)
		exchange := func(seconds int, reachable bool) (sent int) {
			for range seconds {
				from.wait(time.Second)
				to.wait(time.Second)
				from.play(group, 9, 10)
				sent += len(from.toOther)
				if !reachable {
					from.toOther = nil
				}
				from.pass(near, to)
				to.pass(far, from)
			}
			return sent
		}
		exchange(200, true)
		if to.Counters.Delivered != 200 {
			t.Errorf("%d of 200 arrive", to.Counters.Delivered)
		}
		if end == "leaves" {
			to.report(igmpLeave, group)
			exchange(15, true)
		} else {
			exchange(75, false)
		}
		if exchange(5, true) > 0 {
			t.Errorf("one that %s still gets copies", end)
		}
	}
}

func TestGroupsWithoutARuleCannotCrowdOthersOut(t *testing.T) {
	b := newBench()
	for _, prefix := range []byte{2, 1} {
		for n := range 1000 {
			a := netip.AddrFrom4([4]byte{239, prefix, byte(n >> 8), byte(n)})
			b.report(igmpV2Report, a)
			b.play(a, 9, 10)
		}
	}
	joined, sent := b.Report()
	if len(joined) != of.MaxJoinedGroups || len(sent) != of.MaxSentGroups ||
		b.rate(joined[len(joined)/2-1].Group) == 0 || b.Counters.OverLimit == 0 {
		t.Errorf("%d joined and %d sent; %+v", len(joined), len(sent), b.Counters)
	}
}

func TestDamagedPacketsHarmNoOthers(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	from, to := pair()
	from.play(group, 9, 20)
	samples := slices.Concat(newBench().toClients, [][]byte{from.toOther[0], from.toOther[0][headerSize:]})
	for range 20_000 {
		sample := samples[random.IntN(len(samples))]
		damaged := slices.Clone(sample[:1+random.IntN(len(sample))])
		damaged[random.IntN(len(damaged))] = byte(random.Uint32())
		offload := Offload{ChecksumStart: random.IntN(64), ChecksumOffset: random.IntN(8), SegmentSize: random.IntN(4)}
		for _, packet := range offload.Complete(slices.Clone(damaged)) {
			to.FromClient("lan", packet, to.now)
		}
		to.FromMesh(far, "mesh0", damaged, to.now)
	}
	before := to.Counters.Delivered
	from.pass(near, to)
	if to.Counters.Delivered != before+1 || to.Counters.Malformed == 0 {
		t.Errorf("%+v", to.Counters)
	}
}
