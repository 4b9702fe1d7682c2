package report

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	of "meshflow/openflow"
)

var epoch = time.Unix(1000, 0)

func addr(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, byte(n >> 8), byte(n)}) }

func TestNextHopsAreReportedWholeAndThenByDifference(t *testing.T) {
	var h NextHops
	via := func(n int) []netip.Addr { return []netip.Addr{addr(n)} }
	for _, step := range []struct {
		now  map[netip.Addr][]netip.Addr
		want *of.MeshNextHops
	}{
		{map[netip.Addr][]netip.Addr{addr(1): via(1)},
			&of.MeshNextHops{Reset: true, Routers: []of.MeshNextHop{{To: addr(1), Via: via(1)}}}},
		{map[netip.Addr][]netip.Addr{addr(1): via(1), addr(2): via(1)},
			&of.MeshNextHops{Routers: []of.MeshNextHop{{To: addr(2), Via: via(1)}}}},
		{map[netip.Addr][]netip.Addr{addr(2): via(1)}, &of.MeshNextHops{Routers: []of.MeshNextHop{{To: addr(1)}}}},
	} {
		if got := h.Update(step.now); !reflect.DeepEqual(got, []of.Message{step.want}) || h.Update(step.now) != nil {
			t.Errorf("got %+v, want %+v", got, step.want)
		}
	}
}

// A burst is a time of steady sending.
type burst struct{ from, until, packetsPerSecond float64 }

const packetSize = 1000

type reported struct{ at, rate float64 }

// simulate samples a source ten times a second. Each packet leaves up to jitter seconds late.
func simulate(random *rand.Rand, bursts []burst, jitter, seconds float64) (reports []reported) {
	var departures []float64
	for _, b := range bursts {
		for at := b.from; at < b.until; at += 1 / b.packetsPerSecond {
			departures = append(departures, at)
		}
	}
	var r Rate
	for at := 0.0; at < seconds; at += 0.1 + random.Float64()/500 {
		sent, _ := slices.BinarySearch(departures, at-jitter*random.Float64())
		r.Sample(of.Counter{Packets: uint64(sent), Bytes: uint64(sent) * packetSize}, epoch.Add(time.Duration(at*float64(time.Second))))
		if rate, changed := r.Report(Thresholds{Percent: 15, BytesPerSecond: 1000}); changed {
			reports = append(reports, reported{at, float64(rate)})
		}
	}
	return reports
}

func TestEachStepIsReportedOnceWithItsNewLevel(t *testing.T) {
	sources := []struct{ packetsPerSecond, jitter, lag float64 }{{5000, 0.01, 0.45}, {300, 0.01, 0.45}, {40, 0.005, 0.6}, {7, 0, 2}}
	for _, c := range sources {
		for seed := range uint64(100) {
			random := rand.New(rand.NewPCG(seed, 0))
			on := 1 + random.Float64()
			more, off := on+4+random.Float64(), on+9+random.Float64()
			reports := simulate(random, []burst{{on, more, c.packetsPerSecond}, {more, off, 3 * c.packetsPerSecond}}, c.jitter, off+5)
			steps := []reported{{0, 0}, {on, c.packetsPerSecond * packetSize}, {more, 3 * c.packetsPerSecond * packetSize}, {off, 0}}
			if !slices.EqualFunc(reports, steps, func(got, step reported) bool {
				return got.at-step.at < c.lag && math.Abs(got.rate-step.rate) <= 0.2*step.rate
			}) {
				t.Fatalf("%+v, seed %d: the steps %.2f are reported as %.2f", c, seed, steps, reports)
			}
		}
	}
}

// The first report is based on a single sample, and may be corrected in the first seconds.
func TestASteadySourceIsNotReportedAgain(t *testing.T) {
	for _, c := range []struct{ packetsPerSecond, jitter float64 }{{2, 0}, {15, 0.01}, {1000, 0.015}, {1000, 0.05}} {
		for seed := range uint64(20) {
			reports := simulate(rand.New(rand.NewPCG(seed, 0)), []burst{{0, 60, c.packetsPerSecond}}, c.jitter, 60)
			last := reports[len(reports)-1]
			if last.at > 10 || math.Abs(last.rate/packetSize-c.packetsPerSecond) > 0.2*c.packetsPerSecond+1 {
				t.Errorf("%+v, seed %d: %.2f", c, seed, reports)
				break
			}
		}
	}
}

func TestABurstySourceIsReportedByItsMean(t *testing.T) {
	var bursts []burst
	for at := 1.0; at < 20; at += 0.3 {
		bursts = append(bursts, burst{at, at + 0.1, 3000})
	}
	reports := simulate(rand.New(rand.NewPCG(1, 0)), bursts, 0, 20)
	if last := reports[len(reports)-1]; len(reports) > 4 || math.Abs(last.rate-1e6) > 2e5 {
		t.Errorf("%.2f", reports)
	}
}

func TestACounterThatFallsIsNoStep(t *testing.T) {
	var r Rate
	for i := range 40 {
		counter := of.Counter{Packets: uint64(i % 20 * 100), Bytes: uint64(i % 20 * 100_000)}
		r.Sample(counter, epoch.Add(time.Duration(i)*100*time.Millisecond))
		if rate, changed := r.Report(Thresholds{Percent: 10}); changed != (i == 1) {
			t.Errorf("sample %d: %d, %v", i, rate, changed)
		}
	}
}

func TestLinksAreReportedAtOnceAndMetricsDamped(t *testing.T) {
	link := func(n int, cost, delay uint32) of.MeshLink {
		return of.MeshLink{Neighbor: addr(n), Port: uint32(1000 + n), Cost: cost, DelayUs: delay}
	}
	var n Neighbors
	for _, step := range []struct {
		name      string
		links     []of.MeshLink
		withDrift bool
		want      string
	}{
		{"none at first", nil, false, "*openflow.MeshNeighbors "},
		{"new", []of.MeshLink{link(1, 1100, 500), link(2, 1024, 500)}, false, "*openflow.MeshNeighbors "},
		{"noise", []of.MeshLink{link(1, 1190, 1500), link(2, 1024, 100)}, true, ""},
		{"drift, too soon", []of.MeshLink{link(1, 1250, 500), link(2, 1024, 500)}, false, ""},
		{"drift", []of.MeshLink{link(1, 1250, 500), link(2, 1024, 500)}, true, "*openflow.MeshNeighbors "},
		{"delay", []of.MeshLink{link(1, 1250, 9000), link(2, 1024, 500)}, true, "*openflow.MeshNeighbors "},
		{"jump", []of.MeshLink{link(1, 9000, 9000), link(2, 1024, 500)}, false, "*openflow.MeshNeighbors "},
		{"gone", []of.MeshLink{link(2, 1024, 500)}, false, "*openflow.MeshLinkError *openflow.MeshNeighbors "},
	} {
		var got string
		for _, m := range n.Update(step.links, step.withDrift) {
			got += fmt.Sprintf("%T ", m)
		}
		if got != step.want {
			t.Errorf("%s: got %q, want %q", step.name, got, step.want)
		}
	}
}

func TestDifferencesRebuildTheDatabase(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var s LinkState
	rebuilt := map[netip.Addr]of.MeshNode{}
	for round := range 5 {
		var nodes []of.MeshNode
		want := map[netip.Addr]of.MeshNode{}
		for n := range 4000 {
			if random.IntN(10) > 0 {
				node := of.MeshNode{Address: addr(n), Name: "roof", Edges: []of.MeshEdge{{To: addr(n + 1 + random.IntN(10)/9), Cost: 1024}}}
				nodes = append(nodes, node)
				want[node.Address] = node
			}
		}
		messages, sent := s.Update(nodes, false), 0
		for i, m := range messages {
			part := m.(*of.MeshLinkState)
			if _, err := of.Append(nil, 0, m); err != nil || part.Reset != (round+i == 0) || part.More != (i < len(messages)-1) {
				t.Fatalf("round %d, part %d: reset %v, more %v, %v", round, i, part.Reset, part.More, err)
			}
			for _, n := range part.Nodes {
				sent++
				rebuilt[n.Address] = n
				if len(n.Edges) == 0 {
					delete(rebuilt, n.Address)
				}
			}
		}
		wrongSize := round == 0 && len(messages) < 2 || round > 0 && sent > len(nodes)/2
		if !reflect.DeepEqual(rebuilt, want) || wrongSize || s.Update(nodes, true) != nil {
			t.Fatalf("round %d: %d of %d nodes sent in %d messages, %d rebuilt", round, sent, len(nodes), len(messages), len(rebuilt))
		}
	}
}

func TestAlarmsHaveHysteresis(t *testing.T) {
	l := Load{Threshold: of.MeshLoadThreshold{Percent: 50, QueuePackets: 100}}
	r := Reading{Name: "w0", CapacityKbps: 1000}
	var got []string
	for i, sample := range []struct{ kbps, queue uint32 }{
		{}, {900, 0}, {}, {600, 0}, {600, 0}, {450, 0}, {450, 0}, {300, 0}, {300, 0}, {0, 200}, {0, 200},
	} {
		r.TxBytes += uint64(sample.kbps) * 125
		r.QueuePackets = sample.queue
		l.Sample([]Reading{r}, epoch.Add(time.Duration(i)*time.Second))
		if l.FarFromAlarm() != (i == 2) {
			t.Errorf("sample %d: far from an alarm is %v", i, l.FarFromAlarm())
		}
		for _, m := range l.Alarms() {
			got = append(got, fmt.Sprint(i, m.(*of.MeshLoadAlarm).Over, m.(*of.MeshLoadAlarm).TxKbps))
		}
	}
	if want := []string{"4 true 600", "8 false 300", "10 true 0"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
