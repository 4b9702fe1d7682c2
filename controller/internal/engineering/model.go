package engineering

import (
	"cmp"
	"slices"

	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/topology"
	"meshflow/controller/internal/traffic"
	of "meshflow/openflow"
)

// newModel describes a graph to the package traffic.
func newModel(g *topology.Graph, flows []traffic.Flow) *traffic.Mesh {
	m := &traffic.Mesh{Routers: make([]traffic.Router, len(g.ByIndex)), Hops: g.NextHops}
	if g.HasBabel() {
		m.IsGuess = g.IsGuess
	}
	median := g.MedianLink()
	leavingKbps := map[traffic.Node]float64{}
	for _, f := range flows {
		if f.Leaves {
			leavingKbps[f.To] += f.Kbps
		}
	}
	for _, n := range g.Nodes {
		r := &m.Routers[n.Index]
		*r = traffic.Router{Address: n.Addr, Steerable: n.TakesFlows(), Links: modelLinks(n, median)}
		if n.Router != nil {
			r.Remote = n.Router.Remote
			modelLoad(n, r, leavingKbps[n.Index])
		}
	}
	return m
}

func modelLinks(n *topology.Node, median of.MeshLink) (links []traffic.Link) {
	for to, port := range n.Links {
		link := n.LinkOr(to, median)
		links = append(links, traffic.Link{
			To: to.Index, Selectable: port != 0,
			ETX: n.ETX(to), DelayMs: n.DelayMs(to), Kbps: float64(link.CapacityKbps), Radio: link.Radio,
		})
	}
	slices.SortFunc(links, func(a, b traffic.Link) int { return cmp.Compare(a.To, b.To) })
	return links
}

// modelLoad fills in what a programmable router reports of its load. plannedUpKbps is what the known flows send over its uplink.
func modelLoad(n *topology.Node, r *traffic.Router, plannedUpKbps float64) {
	var reportedUpKbps float64
	r.RestKbps = n.Router.Traffic.RestKbps
	for talker, kbps := range n.Router.Traffic.Talkers {
		if !inet.SameFamily(talker.Source, n.Addr) || talker.Destination.IsMulticast() { // they share the air with this family's flows
			r.RestKbps += kbps
		} else if !talker.Enters && n.IsGateway() {
			if _, inside := n.Graph.LookupInside(talker.Destination); !inside {
				reportedUpKbps += kbps
			}
		}
	}
	for name := range n.Router.Overloaded {
		r.Queueing = r.Queueing || n.Router.Load[name].QueuePackets >= topology.StandingQueue
	}
	u, ok := n.Uplink()
	if !ok {
		return
	}
	r.Uplink = &traffic.Uplink{
		Up:           traffic.Gauge{Kbps: float64(u.UpKbps), CapacityKbps: float64(u.UpCapacityKbps)},
		Down:         traffic.Gauge{Kbps: float64(u.DownKbps), CapacityKbps: float64(u.DownCapacityKbps)},
		TakesTunnels: u.Unwraps,
		// Just after a move, one of the two sums lags behind the measurement, but not both.
		RestKbps: max(0, float64(u.UpKbps)-max(reportedUpKbps, plannedUpKbps)),
	}
	if u.QueuePackets >= topology.StandingQueue && u.UpKbps > 0 {
		r.Uplink.Up.CapacityKbps = float64(u.UpKbps) // a standing queue shows that it is full, whatever its configured capacity
	}
}
