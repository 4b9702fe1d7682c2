package mesh

import (
	"context"
	"errors"
	"slices"
	"time"

	"meshflow/lab/internal/medium"
	"meshflow/lab/internal/radio"
	"meshflow/lab/internal/topology"
)

// NewOnAir makes a mesh whose frames take airtime on one channel. Its graph has the initial links.
func NewOnAir(ctx context.Context, links [][]radio.Link, hook string, seed uint64, fairQueues bool) (*Mesh, error) {
	g := topology.New(len(links))
	for a := range links {
		for _, l := range links[a] {
			if a < l.To {
				g.Links = append(g.Links, topology.Link{A: a, B: l.To, AtoB: l.Delivery, BtoA: l.Delivery})
			}
		}
	}
	return build(ctx, g, hook, func(m *Mesh) (err error) {
		m.reserveNeighbors(len(m.Nodes) * min(len(m.Nodes), 20)) // nodes that move meet more than their first neighbours
		var stations []medium.Station
		for _, n := range m.Nodes {
			// The channel model times each frame, so frames must be complete and not merged.
			if err := errors.Join(n.end.PrepareForXDP(), n.end.Offloads(map[string]bool{"rx-gro": false})); err != nil {
				return err
			}
			stations = append(stations, n.Station)
		}
		m.Air, err = m.Medium.Radio(stations, seed, fairQueues)
		if err == nil {
			m.SetLinks(links)
		}
		return err
	})
}

// SetLinks replaces the radio links.
func (m *Mesh) SetLinks(links [][]radio.Link) {
	m.links = links
	m.Air.SetLinks(links)
}

// Silence takes a node off the air, as if it had lost power.
func (m *Mesh) Silence(n *Node) {
	at := slices.Index(m.Nodes, n)
	links := make([][]radio.Link, len(m.links))
	for from := range links {
		links[from] = slices.DeleteFunc(slices.Clone(m.links[from]), func(l radio.Link) bool { return from == at || l.To == at })
	}
	m.SetLinks(links)
}

// Move updates the links from the nodes' positions, five times a second for a period.
func (m *Mesh) Move(ctx context.Context, period time.Duration, field func(elapsed time.Duration) radio.Field) (err error) {
	for began := time.Now(); time.Since(began) < period && err == nil; err = Pause(ctx, 200*time.Millisecond) {
		m.SetLinks(field(time.Since(began)).Links())
	}
	return err
}
