package commands

import (
	"context"
	"errors"
	"math"
	"net/netip"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/protocol/babelv2"
	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

var linkStates = map[wire.LinkType]string{wire.LinkSymmetric: "symmetric", wire.LinkAsymmetric: "one-way", wire.LinkLost: "lost"}

func rounded(x float64) float64 { return math.Round(1000*x) / 1000 }

// Neighbors serves `meshflow neighbors`: the protocols' links, with their ports, probes and radio statistics.
func (h *Handler) Neighbors(ctx context.Context) (api.Neighbors, error) {
	list := []api.Neighbor{}
	olsrErr := h.OLSR(ctx, func(p *olsrv1.Protocol) { list = listNeighbors(p) })
	babelErr := h.Babel(ctx, func(p *babelv2.Protocol) { list = append(list, listBabelLinks(p)...) })
	readyErr := h.AwaitReady(ctx)
	ports := h.Ports.Snapshots.Latest()
	probes, probeErr := h.Prober.Results(ctx)
	stations := map[string]map[[6]byte]*kernel.Radio{}
	for i := range list {
		n := &list[i]
		port := ports.Find(n.Interface, n.LinkAddress)
		if port.Number == 0 {
			continue
		}
		if stations[n.Interface] == nil { // drivers can be slow, so they are asked here
			stations[n.Interface] = ports.Interfaces.ByName[port.Interface].Stations()
		}
		probe := probes[port.Number]
		n.Port, n.Radio, n.Probes = port.Number, stations[n.Interface][port.MAC], probe.State
		if probe.Delay > 0 {
			n.DelayMs = new(rounded(1000 * probe.Delay.Seconds()))
			n.JitterMs = new(rounded(1000 * probe.Jitter.Seconds()))
		}
	}
	return api.Neighbors{Neighbors: list}, errors.Join(olsrErr, babelErr, readyErr, probeErr)
}

func listNeighbors(p *olsrv1.Protocol) []api.Neighbor {
	list := []api.Neighbor{}
	for _, s := range p.Speakers {
		links := s.Links()
		for _, n := range s.Neighbors() {
			for _, l := range links {
				if l.Neighbor != n.Addr {
					continue
				}
				list = append(list, api.Neighbor{
					Address: n.Addr, LinkAddress: l.Remote, Interface: l.Interface, State: linkStates[l.State],
					LQ: rounded(l.LQ), NLQ: rounded(l.NLQ), Willingness: n.Willingness, MPR: n.MPR, Selector: n.Selector,
					Damped: l.Damped, PathMTU: l.PathMTU,
				})
				if l.Cost != olsr.Unusable {
					list[len(list)-1].ETX = new(rounded(l.Cost.ETX()))
				}
			}
		}
	}
	return list
}

func listMPRs(p *olsrv1.Protocol) api.MPRs {
	out := api.MPRs{MPRs: []api.MPR{}, Selectors: []api.Selector{}}
	for _, s := range p.Speakers {
		for _, n := range s.Neighbors() {
			if n.MPR {
				covers := append([]netip.Addr{}, n.Covers...)
				out.MPRs = append(out.MPRs, api.MPR{Address: n.Addr, Willingness: n.Willingness, Covers: covers})
			}
			if n.Selector {
				out.Selectors = append(out.Selectors, api.Selector{Address: n.Addr})
			}
		}
	}
	return out
}

func describeTopology(p *olsrv1.Protocol, version string) api.Topology {
	graph := api.Topology{
		Type: "NetworkGraph", Protocol: "olsrv1", Version: version, Metric: string(p.Config.OLSR.Metric),
		Nodes: []api.Node{}, Links: []api.Link{},
	}
	listed := map[netip.Addr]bool{}
	for _, s := range p.Speakers {
		graph.RouterID = p.Speakers[0].Main()
		for _, n := range s.Topology() {
			node := api.Node{ID: n.Addr, LocalAddresses: n.Aliases}
			node.Properties.Networks = n.Networks
			graph.Nodes = append(graph.Nodes, node)
			listed[n.Addr] = true
			for _, e := range n.Edges {
				if e.Cost != olsr.Unusable {
					graph.Links = append(graph.Links, api.Link{Source: n.Addr, Target: e.To, Cost: rounded(e.Cost.ETX())})
				}
			}
		}
	}
	for _, l := range graph.Links {
		if !listed[l.Target] {
			graph.Nodes = append(graph.Nodes, api.Node{ID: l.Target})
			listed[l.Target] = true
		}
	}
	return graph
}

func listRoutes(p *olsrv1.Protocol) api.Routes {
	out := api.Routes{Routes: []api.Route{}}
	for _, s := range p.Running() {
		for _, r := range s.Routes() {
			out.Routes = append(out.Routes, api.Route{
				Destination: r.Prefix, Gateway: r.Gateway, Interface: r.Interface, Hops: r.Hops, ETX: rounded(r.Cost.ETX()),
				Originator: r.Originator, Source: r.Source.String(),
				Alternate: r.Alternate.Gateway, AlternateInterface: r.Alternate.Interface,
			})
		}
		for _, refusal := range s.Refusals() {
			out.Refused = append(out.Refused, api.RefusedRoute(refusal))
		}
	}
	return out
}

func describeSpeakers(p *olsrv1.Protocol) []api.OLSRStatus {
	list := []api.OLSRStatus{}
	for _, s := range p.Running() {
		speaker := api.OLSRStatus{Family: s.Family, MainAddress: s.Main(), Stats: s.Stats()}
		speaker.Neighbors, speaker.Routes = len(s.Neighbors()), len(s.Routes())
		for _, c := range s.Conflicts() {
			speaker.Conflicts = append(speaker.Conflicts, api.Conflict(c))
		}
		list = append(list, speaker)
	}
	return list
}
