package scenario

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/radio"
	"meshflow/lab/internal/topology"
)

// This file has what the scenario links does to each mesh.

// A condition is one experiment. It gets a mesh of its own for each daemon and seed.
type condition struct {
	name    string
	graph   *topology.Graph // nil for routers that move
	kbps    float64
	measure func(context.Context, *linkTrial) error
}

// Rates of links, in kbit/s.
const slowLink, fastLink = 2000, 24000

var conditions = []condition{
	{"overload", topology.Grid(3, 3), slowLink, restThenOverload},
	{"overload-tcp", topology.Grid(3, 3), slowLink, overloadByTCP},
	{"loss", topology.Grid(3, 3), fastLink, risingLoss},
	{"fades", topology.Grid(3, 3), fastLink, fadesEverywhere},
	{"only-link", topology.Grid(3, 1), fastLink, fadesOfAnOnlyLink},
	{"cut", diamond(), fastLink, func(ctx context.Context, t *linkTrial) error { return t.cut(ctx, "cut", 200) }},
	{"congested-cut", diamond(), fastLink / 2, func(ctx context.Context, t *linkTrial) error { return t.cut(ctx, "congested_cut", 750) }},
	{"motion", nil, fastLink, risingSpeed},
}

const (
	gridPeriod = 14 * time.Second
	voiceRate  = 50 // packets a second
	// tcpLink is the rate of links under TCP, which fills whatever it gets.
	tcpLink = slowLink
)

var (
	lossPercents = []int{10, 20, 30}
	speeds       = []int{10, 30, 50} // metres a second
)

func diamond() *topology.Graph {
	return topology.New(4, [2]int{1, 2}, [2]int{1, 3}, [2]int{2, 4}, [2]int{3, 4})
}

func pause(ctx context.Context) error { return mesh.Pause(ctx, gridPeriod) }

// radioLinks gives every link of a graph the properties of one, except that those that are down deliver nothing.
func radioLinks(g *topology.Graph, like radio.Link, down ...topology.Link) [][]radio.Link {
	links := make([][]radio.Link, len(g.Names))
	for _, l := range g.Links {
		link := like
		if slices.Contains(down, l) {
			link.Delivery = 0
		}
		link.To = l.B
		links[l.A] = append(links[l.A], link)
		link.To = l.A
		links[l.B] = append(links[l.B], link)
	}
	return links
}

func (t *linkTrial) setLinks(down ...topology.Link) { t.SetLinks(radioLinks(t.graph, t.link, down...)) }

// pairs draws pairs of routers that are no neighbours. All daemons get the same for one seed.
func (t *linkTrial) pairs(count int) (pairs [][2]*mesh.Node) {
	for random := newRandom(t.seed); len(pairs) < count; {
		from, to := random.IntN(len(t.Nodes)), random.IntN(len(t.Nodes))
		if hops := t.Graph.Hops(from)[to]; hops != 0 && hops != 1 {
			pairs = append(pairs, [2]*mesh.Node{t.Nodes[from], t.Nodes[to]})
		}
	}
	return pairs
}

func (t *linkTrial) flows(count int, perSecond float64, ping bool) (flows []load.Flow) {
	for _, p := range t.pairs(count) {
		flows = append(flows, load.Flow{From: p[0].Self(), To: p[1].Self(), Kbps: load.PacketRate(perSecond), Ping: ping, Jitter: !ping})
	}
	return flows
}

// restThenOverload offers more than twice what the channel can carry, from one moment to the next.
func restThenOverload(ctx context.Context, t *linkTrial) error {
	if err := t.observe(ctx, "rest", pause); err != nil {
		return err
	}
	_, err := t.streams(ctx, "overload_udp", t.flows(4, 65, false), pause)
	return err
}

func overloadByTCP(ctx context.Context, t *linkTrial) error {
	return t.downloads(ctx, "overload_tcp", 4, pause)
}

// risingLoss gives UDP no retries, so that probes and data are lost as often as HELLOs. TCP would stall without them.
// It has one connection: among several, chance decides which starve, and that hides what the daemon does.
func risingLoss(ctx context.Context, t *linkTrial) error {
	return forEach(lossPercents, func(percent int) error {
		t.link.Delivery = 1 - float64(percent)/100
		t.link.Kbps, t.link.NoRetries = fastLink, true
		t.setLinks()
		if _, err := t.streams(ctx, fmt.Sprintf("loss_%d_udp", percent), t.flows(4, voiceRate, false), pause); err != nil {
			return err
		}
		t.link.Kbps, t.link.NoRetries = tcpLink, false
		t.setLinks()
		return t.downloads(ctx, fmt.Sprintf("loss_%d_tcp", percent), 1, pause)
	})
}

// fade takes down one link after another for a moment, at the end of each interval.
func (t *linkTrial) fade(ctx context.Context, links []topology.Link, length, interval time.Duration) (total time.Duration, err error) {
	err = forEach(links, func(l topology.Link) error {
		before := mesh.Pause(ctx, interval-length)
		began := time.Now()
		t.setLinks(l)
		during := mesh.Pause(ctx, length)
		t.setLinks()
		total += time.Since(began)
		return cmp.Or(before, during)
	})
	return total, err
}

func fadesEverywhere(ctx context.Context, t *linkTrial) error {
	var links []topology.Link
	for random := newRandom(t.seed); len(links) < 28; {
		links = append(links, t.graph.Links[random.IntN(len(t.graph.Links))])
	}
	fades := func(ctx context.Context) error {
		_, err := t.fade(ctx, links, 200*time.Millisecond, time.Second)
		return err
	}
	if _, err := t.streams(ctx, "fades_udp", t.flows(4, voiceRate, false), fades); err != nil {
		return err
	}
	t.link.Kbps = tcpLink
	t.setLinks()
	return t.downloads(ctx, "fades_tcp", 1, fades)
}

func fadesOfAnOnlyLink(ctx context.Context, t *linkTrial) error {
	const fades, length, interval = 10, 300 * time.Millisecond, 2 * time.Second
	var faded, period time.Duration
	flow := load.Flow{From: t.Nodes[0].Self(), To: t.Nodes[2].Self(), Kbps: load.PacketRate(200), Ping: t.seed%2 == 0}
	stats, err := t.streams(ctx, "only_link", []load.Flow{flow}, func(ctx context.Context) (err error) {
		began := time.Now()
		faded, err = t.fade(ctx, slices.Repeat(t.graph.Links[1:], fades), length, interval)
		err = cmp.Or(err, mesh.Pause(ctx, interval))
		period = time.Since(began)
		return err
	})
	t.record("only_link", lostPerFade, stats.Loss*period.Seconds()/faded.Seconds())
	return err
}

// cut streams across the diamond and cuts a link of the path, the first or the second by turns.
func (t *linkTrial) cut(ctx context.Context, name string, perSecond float64) error {
	const lead, longestOutage = 3 * time.Second, 25 * time.Second
	from, to := t.Nodes[0], t.Nodes[3]
	return withFlows([]load.Flow{{From: from.Self(), To: to.Self(), Kbps: load.PacketRate(perSecond)}}, func(s *load.Steady) error {
		err := mesh.Pause(ctx, lead+time.Duration(newRandom(t.seed).Int64N(int64(time.Second))))
		routing, readErr := t.Routing()
		relay := slices.Index(t.Nodes, routing[from][to.IPv4])
		if err := errors.Join(err, readErr, expect(relay > 0, "%s has no route to %s", from.Name, to.Name)); err != nil {
			return err
		}
		ends := either(t.seed%2 == 0, [2]int{0, relay}, [2]int{relay, 3})
		at := slices.IndexFunc(t.graph.Links, func(l topology.Link) bool { return [2]int{l.A, l.B} == ends })
		began := time.Now()
		t.setLinks(t.graph.Links[at])
		for ; time.Since(began) < longestOutage && err == nil; err = mesh.Pause(ctx, time.Second/2) {
			if recent := time.Now().Add(-2 * time.Second); recent.After(began) && s.Between(recent, time.Now()).Outage < time.Second/2 {
				break
			}
		}
		t.record(name, outageSeconds, s.Between(began, time.Now()).Outage.Seconds())
		return err
	})
}

// risingSpeed has five pairs ping each other ten times a second, while all routers move.
func risingSpeed(ctx context.Context, t *linkTrial) error {
	const warmUp, period = 8 * time.Second, 15 * time.Second
	return forEach(speeds, func(speed int) error {
		if err := t.move(ctx, speed, warmUp); err != nil {
			return err
		}
		moving := func(ctx context.Context) error { return t.move(ctx, speed, period) }
		_, err := t.streams(ctx, fmt.Sprintf("moving_%d", speed), t.flows(5, 10, true), moving)
		return err
	})
}

// move takes equal steps, so that the routers go the same way under every daemon.
func (t *linkTrial) move(ctx context.Context, speed int, period time.Duration) error {
	const step = 50 * time.Millisecond
	began := time.Now()
	for passed := step; passed <= period; passed += step {
		if err := mesh.Pause(ctx, passed-time.Since(began)); err != nil {
			return err
		}
		t.waypoints.Advance(float64(speed) * step.Seconds())
		t.SetLinks(t.waypoints.Links())
	}
	return nil
}
