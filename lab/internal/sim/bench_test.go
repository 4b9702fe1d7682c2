package sim

import (
	"math"
	"testing"
	"time"

	"meshflow/internal/testenv"
	"meshflow/lab/internal/topology"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

// BenchmarkAachenRoutes times one route computation, alternates included, on the router with the most links.
func BenchmarkAachenRoutes(b *testing.B) {
	g, err := topology.Parse(testenv.Shared(b, "topologies/freifunk-aachen.json"))
	testenv.Check(b, err)
	edges, self := make([][]wire.Entry, len(g.Names)), 0
	for _, l := range g.Links {
		there, back := uint8(math.Round(255*l.AtoB)), uint8(math.Round(255*l.BtoA))
		edges[l.A] = append(edges[l.A], wire.Entry{Addr: Address(l.B), Quality: wire.Quality{back, there}})
		edges[l.B] = append(edges[l.B], wire.Entry{Addr: Address(l.A), Quality: wire.Quality{there, back}})
	}
	for node := range edges {
		if len(edges[node]) > len(edges[self]) {
			self = node
		}
	}
	now, config := time.Unix(0, 0), olsr.DefaultConfig()
	r := olsr.New(config, Address(self), 1, now)
	r.SetInterfaces([]olsr.Interface{{Name: radioName, Addr: Address(self), MTU: 1500}}, now)
	hear := func(sender, originator int, t wire.Type, body []byte) {
		m := wire.Message{Type: t, Validity: 0xff, Originator: Address(originator), TTL: 1, Body: body}
		testenv.Check(b, r.Receive(radioName, Address(sender), wire.Packet{Messages: []wire.Message{m}}.Append(nil), now))
	}
	toSelf := wire.Entry{Addr: Address(self), Quality: wire.Quality{255, 255}}
	hello := wire.Hello{Interval: 0xff, Links: []wire.Link{{Entry: toSelf, Type: wire.LinkSymmetric}}}
	for _, e := range edges[self] {
		hear(nodeOf(e.Addr), nodeOf(e.Addr), wire.TypeLQHello, hello.Encode(wire.TypeLQHello))
	}
	for node, list := range edges {
		hear(nodeOf(edges[self][0].Addr), node, wire.TypeLQTC, wire.TC{Neighbors: list}.Encode(wire.TypeLQTC))
	}
	state := r.Save(now)
	for b.Loop() {
		now = now.Add(time.Second)
		if now.Unix()%20 == 0 { // before the links' one packet leaves their window
			b.StopTimer()
			r = olsr.New(config, Address(self), 1, now)
			r.SetInterfaces([]olsr.Interface{{Name: radioName, Addr: Address(self), MTU: 1500}}, now)
			testenv.Check(b, r.Resume(state, 0, now))
			b.StartTimer()
		}
		r.Configure(config, olsr.Policy{}, now)
		r.Tick(now)
	}
	b.ReportMetric(float64(len(r.Routes())), "routes")
	if each := b.Elapsed() / time.Duration(b.N); each > 5*time.Millisecond || len(r.Routes()) < 1900 {
		b.Errorf("%d routes in %v; the limit is 5 ms", len(r.Routes()), each)
	}
}
