package sim

import (
	"slices"
	"testing"
	"time"

	"meshflow/lab/internal/radio"
	"meshflow/lab/internal/topology"
)

const (
	ms                 = time.Millisecond
	slowLink, fastLink = 2000, 24000 // kbit/s
)

// onAir turns a graph into radio links without retries. Those that are down lose everything.
func onAir(g *topology.Graph, kbps, delivery float64, down ...topology.Link) [][]radio.Link {
	links := make([][]radio.Link, len(g.Names))
	for _, l := range g.Links {
		there := radio.Link{To: l.B, Kbps: kbps, Delivery: delivery, Delay: ms / 5, NoRetries: true}
		if slices.Contains(down, l) {
			there.Delivery = 0
		}
		back := there
		back.To = l.A
		links[l.A], links[l.B] = append(links[l.A], there), append(links[l.B], back)
	}
	return links
}

func settled(g *topology.Graph, kbps float64, seed uint64) *airMesh {
	m := newAirMesh(onAir(g, kbps, 1), seed)
	m.run(45 * time.Second)
	return m
}

// crossGrid starts four flows across a grid of 3x3.
func (m *airMesh) crossGrid(period time.Duration) {
	for _, ends := range [][2]int{{0, 8}, {6, 2}, {5, 3}, {7, 1}} {
		m.send(flow{from: ends[0], to: ends[1], size: 1200}, 20*ms, period)
	}
}

func (m *airMesh) fade(g *topology.Graph, l topology.Link, after, length time.Duration) {
	m.after(after, func() { m.channel.SetLinks(onAir(g, fastLink, 1, l)) })
	m.after(after+length, func() { m.channel.SetLinks(onAir(g, fastLink, 1)) })
}

// path follows the routes, and returns the routers and the links on the way.
func (m *airMesh) path(g *topology.Graph, from, to int) (relays []int, links []topology.Link) {
	for at := from; at != to; at = relays[len(relays)-1] {
		next := m.nodes[at].nextHops[to]
		joins := func(l topology.Link) bool { return l.A == at && l.B == next || l.A == next && l.B == at }
		relays, links = append(relays, next), append(links, g.Links[slices.IndexFunc(g.Links, joins)])
	}
	return relays, links
}

func TestOverloadFailsNoLinkAndMakesRoutersNoLouder(t *testing.T) {
	for seed := range uint64(10) {
		m := settled(topology.Grid(3, 3), slowLink, seed)
		rest := m.run(14 * time.Second)
		m.crossGrid(12 * time.Second)
		full := m.run(14 * time.Second)
		if full.delivered > full.sent*2/3 || full.failures+full.looped > 0 || full.olsrBytes+full.probeBytes > 3*rest.olsrBytes {
			t.Errorf("seed %d: %+v, and at rest %+v", seed, full, rest)
		}
	}
}

func TestLossFailsNoLinkAndCostsFewProbes(t *testing.T) {
	g := topology.Grid(3, 3)
	for seed := range uint64(5) {
		m := settled(g, fastLink, seed)
		m.channel.SetLinks(onAir(g, fastLink, 0.8))
		m.crossGrid(time.Minute)
		if c := m.run(20 * time.Second); c.failures+c.looped > 0 || 5*c.controlFrames > c.dataFrames {
			t.Errorf("seed %d: %+v", seed, c)
		}
	}
}

func TestFadesMakeNoLoopsAndShortOnesAreNotFlooded(t *testing.T) {
	const fades = 20
	g := topology.Grid(3, 3)
	for length, mostFailures := range map[time.Duration]int{150 * ms: 0, 300 * ms: 2 * fades, 600 * ms: 2 * fades} {
		for seed := range uint64(4) {
			m := settled(g, fastLink, seed)
			m.crossGrid(time.Minute)
			for i := range fades {
				m.fade(g, g.Links[m.random.IntN(len(g.Links))], time.Duration(i+1)*time.Second, length)
			}
			if c := m.run((fades + 2) * time.Second); c.looped > 0 || c.failures > mostFailures || c.longestGap > length+50*ms {
				t.Errorf("fades of %v, seed %d: %+v", length, seed, c)
			}
		}
	}
}

func TestAFadeOfAnOnlyLinkCostsNoMoreThanItsLength(t *testing.T) {
	g := topology.Grid(3, 1)
	for seed, length := range []time.Duration{300 * ms, time.Second, 4 * time.Second, 15 * time.Second} {
		m := settled(g, fastLink, uint64(seed))
		m.send(flow{from: 0, to: 2, size: 100, echoed: true}, 10*ms, time.Hour)
		m.fade(g, g.Links[1], 2*time.Second, length)
		if c := m.run(length + 5*time.Second); c.longestGap > length+30*ms {
			t.Errorf("a fade of %v: %+v", length, c)
		}
	}
}

func TestACutHealsThoughTheSenderHardlyProbes(t *testing.T) {
	for name, c := range map[string]struct {
		graph           *topology.Graph
		kbps            float64
		flow            flow
		interval, limit time.Duration
	}{
		"one way":    {diamond(), fastLink, flow{to: 3, size: 100}, 20 * ms, 300 * ms},
		"both ways":  {diamond(), fastLink, flow{to: 3, size: 100, echoed: true}, 10 * ms, 300 * ms},
		"a triangle": {topology.New(3, [2]int{1, 2}, [2]int{2, 3}, [2]int{1, 3}), fastLink, flow{to: 2, size: 100}, 20 * ms, 300 * ms},
		"a grid":     {topology.Grid(4, 4), fastLink, flow{to: 15, size: 100}, 10 * ms, 300 * ms},
		"congested":  {diamond(), fastLink / 2, flow{to: 3, size: 1200}, ms, 500 * ms},
	} {
		for seed := range 6 {
			m := settled(c.graph, c.kbps, uint64(seed))
			m.send(c.flow, c.interval, time.Minute)
			m.run(2*time.Second + time.Duration(seed)*37*ms)
			steady := m.run(2 * time.Second)
			_, links := m.path(c.graph, 0, c.flow.to)
			m.channel.SetLinks(onAir(c.graph, c.kbps, 1, links[seed%len(links)]))
			cut := m.run(3 * time.Second)
			if steady.probeBytes > 10*probeFrame*len(c.graph.Names) || cut.longestGap > c.limit || cut.delivered < steady.delivered {
				t.Errorf("%s, seed %d: %+v, and before the cut %+v", name, seed, cut, steady)
			}
		}
	}
}

func TestARelayThatDiesIsRoutedAround(t *testing.T) {
	g := topology.Grid(3, 3)
	for seed := range 6 {
		m := settled(g, fastLink, uint64(seed))
		m.send(flow{to: 8, size: 100}, 10*ms, time.Minute)
		m.run(3*time.Second + time.Duration(seed)*37*ms)
		relays, _ := m.path(g, 0, 8)
		m.nodes[relays[seed%3]].off = true
		if c := m.run(3 * time.Second); c.longestGap > 600*ms || c.delivered < c.sent*3/4 {
			t.Errorf("seed %d: %+v", seed, c)
		}
	}
}

func TestACongestedRelayThatDiesIsRoutedAround(t *testing.T) {
	const hub = 1
	g := topology.New(7, [2]int{1, 2}, [2]int{2, 3}, [2]int{4, 2}, [2]int{2, 5}, [2]int{1, 6}, [2]int{6, 7}, [2]int{7, 3})
	for seed := range 6 {
		m := settled(g, fastLink/2, uint64(seed))
		m.send(flow{from: 0, to: 2, size: 1200}, 3*ms, time.Minute)
		m.send(flow{from: 3, to: 4, size: 1200}, 3*ms, 4*time.Second)
		before := m.run(3*time.Second + time.Duration(seed)*37*ms)
		m.nodes[hub].off = true
		if c := m.run(6 * time.Second); before.delivered > before.sent*9/10 || c.longestGap > 3*time.Second || c.delivered == 0 {
			t.Errorf("seed %d: %+v, and before %+v", seed, c, before)
		}
	}
}

func TestPingsReturnAmongMovingRoutersWhichThenFallQuiet(t *testing.T) {
	if testing.Short() {
		t.Skip("takes too long for -short")
	}
	const routers, step = 20, 50 * ms
	for speed, leastPercent := range map[float64]int{10: 90, 30: 80} {
		w := radio.NewWaypoints(radio.Field{Side: 280, Range: 110, Kbps: fastLink, Delay: ms / 5}, routers, 1)
		w.Advance(1000)
		m := newAirMesh(w.Links(), 1)
		m.run(10 * time.Second)
		rest := m.run(10 * time.Second)
		for at := step; at <= 20*time.Second; at += step {
			m.after(at, func() {
				w.Advance(speed * step.Seconds())
				m.channel.SetLinks(w.Links())
			})
		}
		for i := range 5 {
			m.send(flow{from: 2 * i, to: 2*i + 1, size: 98, echoed: true}, 100*ms, 20*time.Second)
		}
		m.run(10 * time.Second)
		moving := m.run(10 * time.Second)
		m.run(70 * time.Second) // links that flapped as the routers stopped are damped for a minute
		after := m.run(10 * time.Second)
		if 100*moving.delivered < leastPercent*moving.sent || after.olsrBytes > 2*rest.olsrBytes {
			t.Errorf("at %v m/s: %+v\nbefore: %+v\nafter: %+v", speed, moving, rest, after)
		}
	}
}
