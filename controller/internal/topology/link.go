package topology

import (
	"cmp"
	"slices"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/settings"
	of "meshflow/openflow"
)

// etxUnit is an ETX of 1 as routers report it.
const etxUnit = 1024

func (m *Mesh) link(a, b *Node) {
	_, known := a.Links[b]
	a.Graph.SetLink(a.Index, b.Index, m.arc(a, b), m.arc(b, a))
	for _, ends := range [][2]*Node{{a, b}, {b, a}} {
		from, to := ends[0], ends[1]
		report, _ := from.reportedLink(to)
		if known && from.Links[to] != report.Port {
			from.Graph.RepeatVia(from.Index, to.Index)
		}
		from.Links[to] = report.Port
		from.recordLink(to, m.config.Now())
		m.refreshPresence(from)
	}
	if !known {
		m.config.Emit(api.Event{Kind: "link-up", Router: a.Addr, Neighbor: b.Addr})
	}
}

func (m *Mesh) unlink(a, b *Node) {
	a.Graph.RemoveLink(a.Index, b.Index)
	m.config.Emit(api.Event{Kind: "link-down", Router: a.Addr, Neighbor: b.Addr})
	for _, ends := range [][2]*Node{{a, b}, {b, a}} {
		from, to := ends[0], ends[1]
		delete(from.Links, to)
		from.recordLink(to, m.config.Now())
		m.refreshPresence(from)
	}
}

// arc weighs one direction of a link by the metric.
func (m *Mesh) arc(from, to *Node) routing.Arc {
	report, reported := from.reportedLink(to)
	arc := routing.Arc{ETX: from.advertised[to.Addr], Selectable: report.Port != 0 || reported && from.Role == routing.ControllerOnly}
	switch m.Metric {
	case settings.MetricETX:
		arc.Weight = arc.ETX
		return arc
	case settings.MetricHops:
		arc.Weight = 1
	case settings.MetricDelay: // in whole milliseconds, or noise would move the flows
		arc.Weight = max(1, uint32(from.DelayMs(to)+0.5))
	}
	// By these metrics a link that hardly works would be as good as any.
	const poor, penalty = 10 * etxUnit, 100
	if arc.ETX > poor {
		arc.Weight *= penalty
	}
	return arc
}

// reportedLink returns what n itself reports of its link to a neighbour.
func (n *Node) reportedLink(to *Node) (link of.MeshLink, ok bool) {
	if n.Router != nil {
		link, ok = n.Router.Neighbors[to.Addr]
	}
	return link, ok
}

// ETX returns that of the link to a neighbour.
func (n *Node) ETX(to *Node) float64 { return float64(n.advertised[to.Addr]) / etxUnit }

// DelayMs returns the one-way delay to a neighbour. Where neither end measures it, each expected transmission counts 1 ms.
func (n *Node) DelayMs(to *Node) float64 {
	there, _ := n.reportedLink(to)
	back, _ := to.reportedLink(n)
	if roundTripUs := max(there.DelayUs, back.DelayUs); roundTripUs > 0 {
		return float64(roundTripUs) / 2000
	}
	return n.ETX(to)
}

// LinkOr returns what either end reports of the link to a neighbour, or else the fallback.
func (n *Node) LinkOr(to *Node, fallback of.MeshLink) of.MeshLink {
	if link, reported := n.reportedLink(to); reported {
		return link
	}
	if link, reported := to.reportedLink(n); reported {
		return link
	}
	return fallback
}

// MedianLink is the guess for links between legacy routers: the radio link of median capacity, or without radios the wired one.
func (g *Graph) MedianLink() of.MeshLink {
	var radio, wired []of.MeshLink
	for _, n := range g.Nodes {
		for to := range n.Links {
			if link, _ := n.reportedLink(to); link.CapacityKbps > 0 && link.Radio {
				radio = append(radio, link)
			} else if link.CapacityKbps > 0 {
				wired = append(wired, link)
			}
		}
	}
	for _, links := range [][]of.MeshLink{radio, wired} {
		if len(links) > 0 {
			slices.SortFunc(links, func(a, b of.MeshLink) int { return cmp.Compare(a.CapacityKbps, b.CapacityKbps) })
			return links[len(links)/2]
		}
	}
	return of.MeshLink{}
}
