package traffic

import (
	"fmt"
	"slices"
)

// Kind says what sort of thing a resource is.
type Kind string

// Kinds.
const (
	Air    Kind = "air"    // around a router: all that it and its neighbours transmit by radio
	Cable  Kind = "link"   // one direction
	Queue  Kind = "queue"  // a router's standing queue, which shows that it sends all it can
	Egress Kind = "uplink" // a gateway's uplink, outbound
)

// A Resource is something that flows share. Its load is 1 when it is full.
type Resource struct {
	Kind       Kind
	Router, To Node // To is a cable's far end
}

func (m *Mesh) describe(r Resource) string {
	at := m.Routers[r.Router].Address
	switch r.Kind {
	case Air:
		return fmt.Sprint("the air around ", at)
	case Cable:
		return fmt.Sprint("the link from ", at, " to ", m.Routers[r.To].Address)
	}
	return fmt.Sprint("the ", r.Kind, " of ", at)
}

// A footprint is the load that each kbit/s on a route adds to each resource.
type footprint struct {
	uses  map[Resource]float64
	needs []Resource // those whose load slows the route down
}

func (f *footprint) need(r Resource) {
	if !slices.Contains(f.needs, r) {
		f.needs = append(f.needs, r)
	}
}

// A model is a mesh with its loads.
type model struct {
	*Mesh
	loads  map[Resource]float64
	queues map[Node]float64 // what each queueing router sends, in kbit/s
}

func newModel(m *Mesh) *model { return &model{Mesh: m, loads: map[Resource]float64{}} }

func (m *model) addHop(f *footprint, from Node, l *Link, share float64) {
	if kbps := m.queues[from]; kbps > 0 {
		f.uses[Resource{Kind: Queue, Router: from}] += share / kbps
		f.need(Resource{Kind: Queue, Router: from})
	}
	switch {
	case l.Kbps == 0:
	case l.Radio:
		airtime := share * l.ETX / l.Kbps
		f.uses[Resource{Kind: Air, Router: from}] += airtime
		for _, heard := range m.Routers[from].Links {
			if heard.Radio {
				f.uses[Resource{Kind: Air, Router: heard.To}] += airtime
			}
		}
		f.need(Resource{Kind: Air, Router: from})
		f.need(Resource{Kind: Air, Router: l.To})
	default:
		f.uses[Resource{Cable, from, l.To}] += share / l.Kbps
		f.need(Resource{Cable, from, l.To})
	}
}

// footprint splits a route's traffic evenly where it cannot tell which hop a router takes.
func (m *model) footprint(r Route, seen []Node, leaves bool) footprint {
	f := footprint{uses: map[Resource]float64{}}
	shares := map[Node]float64{r.From: 1}
	for _, at := range slices.Backward(m.Reach(r)) {
		if at == r.To || shares[at] == 0 {
			continue
		}
		hops := m.likely(m.Next(r, at), seen)
		for _, next := range hops {
			shares[next] += shares[at] / float64(len(hops))
			m.addHop(&f, at, m.link(at, next), shares[at]/float64(len(hops)))
		}
	}
	if u := m.Routers[r.To].Uplink; leaves && u != nil && u.Up.CapacityKbps > 0 {
		f.uses[Resource{Kind: Egress, Router: r.To}] = 1 / u.Up.CapacityKbps
		f.need(Resource{Kind: Egress, Router: r.To})
	}
	return f
}

func (m *model) add(f footprint, kbps float64) {
	for r, use := range f.uses {
		m.loads[r] += use * kbps
	}
}

// addRest spreads what routers send beside the known flows over their links.
func (m *model) addRest() {
	for at, r := range m.Routers {
		if r.RestKbps > 0 {
			f := footprint{uses: map[Resource]float64{}}
			for i := range r.Links {
				m.addHop(&f, Node(at), &r.Links[i], 1/float64(len(r.Links)))
			}
			m.add(f, r.RestKbps)
		}
		if u := r.Uplink; u != nil && u.Up.CapacityKbps > 0 {
			m.loads[Resource{Kind: Egress, Router: Node(at)}] += u.RestKbps / u.Up.CapacityKbps
		}
	}
}

// peak returns the fullest of the resources that a route needs.
func (m *model) peak(f footprint) (fullest Resource, load float64) {
	for _, r := range f.needs {
		if m.loads[r] > load {
			fullest, load = r, m.loads[r]
		}
	}
	return fullest, load
}

// overloads reports whether some more traffic on a link would take one of its own resources past a limit.
func (m *model) overloads(from Node, l *Link, kbps, limit float64) bool {
	switch sent := m.queues[from]; {
	case sent > 0 && m.loads[Resource{Kind: Queue, Router: from}]+kbps/sent > limit:
		return true
	case l.Kbps == 0:
		return false
	case l.Radio:
		return max(m.loads[Resource{Kind: Air, Router: from}], m.loads[Resource{Kind: Air, Router: l.To}])+kbps*l.ETX/l.Kbps > limit
	}
	return m.loads[Resource{Cable, from, l.To}]+kbps/l.Kbps > limit
}

// lossEstimate is the share of a flow that is lost at a load, plus a term for queueing delay, which grows before any loss.
func lossEstimate(load float64) float64 {
	full := min(load, 1)
	return full*full/4 + 1 - 1/max(load, 1)
}

func percent(load float64) string { return fmt.Sprintf("%.0f%%", 100*load) }
