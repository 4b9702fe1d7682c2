package daemon

import (
	"context"
	"errors"
	"math"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/kernel"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

var linkStates = map[wire.LinkType]string{wire.LinkSymmetric: "symmetric", wire.LinkAsymmetric: "one-way", wire.LinkLost: "lost"}

func rounded(x float64) float64 { return math.Round(1000*x) / 1000 }

func (d *daemon) neighbors(ctx context.Context) (api.Neighbors, error) {
	list := []api.Neighbor{}
	var interfaces map[string]kernel.Interface
	var ports []neighborPort
	var probes map[uint32]probeResult
	err := errors.Join(
		d.mesh.call(ctx, func() { list, interfaces = d.mesh.neighborList(), d.mesh.interfaces }),
		d.plane.call(ctx, func() { ports = d.plane.neighbors.snapshot() }),
		d.mesh.prober.call(ctx, func() { probes = d.mesh.prober.results() }),
	)
	stations := map[string]map[[6]byte]*kernel.Radio{}
	for _, port := range ports {
		if stations[port.Interface] == nil { // drivers can be slow, so they are asked here
			stations[port.Interface] = interfaces[port.Interface].Stations()
		}
		for i, n := range list {
			if n.Interface == port.Interface && slices.Contains(port.Addresses, n.LinkAddress) {
				list[i].Port, list[i].Radio = port.Number, stations[port.Interface][port.MAC]
				probes[port.Number].show(&list[i])
			}
		}
	}
	return api.Neighbors{Neighbors: list}, err
}

func (r probeResult) show(n *api.Neighbor) {
	milliseconds := func(d time.Duration) *float64 { return new(rounded(1000 * d.Seconds())) }
	if n.Probes = r.state; r.delay > 0 {
		n.DelayMs, n.JitterMs = milliseconds(r.delay), milliseconds(r.jitter)
	}
}

func (m *mesh) neighborList() []api.Neighbor {
	list := []api.Neighbor{}
	for _, s := range m.running() {
		links := s.router.Links()
		for _, n := range s.router.Neighbors() {
			for _, l := range links {
				if l.Neighbor != n.Addr {
					continue
				}
				list = append(list, api.Neighbor{
					Address: n.Addr, LinkAddress: l.Remote, Interface: l.Interface, State: linkStates[l.State],
					LQ: rounded(l.LQ), NLQ: rounded(l.NLQ), Willingness: n.Willingness, MPR: n.MPR, Selector: n.Selector,
					Damped: l.Damped, NarrowMTU: l.NarrowMTU,
				})
				if l.Cost != olsr.Unusable {
					list[len(list)-1].ETX = new(rounded(l.Cost.ETX()))
				}
			}
		}
	}
	return list
}

func (m *mesh) mprs() any {
	out := api.MPRs{MPRs: []api.MPR{}, Selectors: []api.Selector{}}
	for _, s := range m.running() {
		for _, n := range s.router.Neighbors() {
			if n.MPR {
				out.MPRs = append(out.MPRs, api.MPR{Address: n.Addr, Willingness: n.Willingness, Covers: append([]netip.Addr{}, n.Covers...)})
			}
			if n.Selector {
				out.Selectors = append(out.Selectors, api.Selector{Address: n.Addr})
			}
		}
	}
	return out
}

func (m *mesh) topology(version string) api.Topology {
	graph := api.Topology{Type: "NetworkGraph", Protocol: "olsrv1", Version: version, Metric: string(m.config.OLSR.Metric), Nodes: []api.Node{}, Links: []api.Link{}}
	known := map[netip.Addr]bool{}
	for _, s := range slices.Backward(m.running()) {
		graph.RouterID = s.router.Main()
	}
	for _, s := range m.running() {
		for _, n := range s.router.Topology() {
			node := api.Node{ID: n.Addr, LocalAddresses: n.Aliases}
			node.Properties.Networks = n.Networks
			graph.Nodes, known[n.Addr] = append(graph.Nodes, node), true
			for _, e := range n.Edges {
				if e.Cost != olsr.Unusable {
					graph.Links = append(graph.Links, api.Link{Source: n.Addr, Target: e.To, Cost: rounded(e.Cost.ETX())})
				}
			}
		}
	}
	for _, l := range graph.Links {
		if !known[l.Target] {
			graph.Nodes, known[l.Target] = append(graph.Nodes, api.Node{ID: l.Target}), true
		}
	}
	return graph
}

func (m *mesh) routeList() any {
	out := api.Routes{Routes: []api.Route{}}
	for _, s := range m.running() {
		for _, r := range s.router.Routes() {
			out.Routes = append(out.Routes, api.Route{
				Destination: r.Prefix, Gateway: r.Gateway, Interface: r.Interface, Hops: r.Hops, ETX: rounded(r.Cost.ETX()), Originator: r.Originator,
				Alternate: r.Alternate.Gateway, AlternateInterface: r.Alternate.Interface, Source: r.Source.String(),
			})
		}
		for _, refusal := range s.router.Refusals() {
			out.Refused = append(out.Refused, api.Refusal(refusal))
		}
	}
	return out
}

func (m *mesh) describeSpeakers() []api.Speaker {
	list := []api.Speaker{}
	for _, s := range m.running() {
		list = append(list, api.Speaker{
			Family: s.family, MainAddress: s.router.Main(), Stats: s.router.Stats(),
			Neighbors: len(s.router.Neighbors()), Routes: len(s.router.Routes()), Conflicts: s.describeConflicts(),
		})
	}
	return list
}
