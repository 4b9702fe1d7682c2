package multicast

import (
	"cmp"
	"net/netip"
)

// guessedKbps is for a link whose capacity no router knows: a modest radio's.
const guessedKbps = 20_000

// A hop is a link in both families.
type hop struct{ from, to *Router }

// A stream is what one router sends to a group, as it would travel by unicast alone.
type stream struct {
	*group
	paths  map[netip.Addr][]netip.Addr // to each member
	copies map[hop]int
	onTree map[netip.Addr]bool
}

// weigh notes which members should be on a tree. It judges a link by what unicast
// copies would put on it, so that a tree's own relief does not speak against it.
func (p *planning) weigh() {
	var streams []stream
	offered := map[hop]float64{}
	for _, g := range p.groups {
		if !g.flows() {
			continue
		}
		for sender, sent := range g.senders {
			s := stream{g, map[netip.Addr][]netip.Addr{}, map[hop]int{}, p.reach(p.standing[sent.Tree], sender)}
			for member, listens := range g.members {
				if member != sender && (listens || s.onTree[member]) {
					s.paths[member] = p.Path(sender, member)
				}
				for i := 1; i < len(s.paths[member]); i++ {
					h := p.hop(s.paths[member], i)
					s.copies[h], offered[h] = s.copies[h]+1, offered[h]+float64(sent.Kbps)
				}
			}
			streams = append(streams, s)
		}
	}
	for _, s := range streams {
		for member := range s.paths {
			s.wanted[member] = s.wanted[member] || s.rule.Mode == OnTree || s.rule.Mode == Adaptive && p.crossesWaste(s, member, offered)
		}
	}
}

func (m *Mesh) hop(path []netip.Addr, i int) hop {
	return hop{m.Routers[path[i-1]], m.Routers[path[i]]}
}

// crossesWaste reports whether the way to a member has a full link that would carry a packet more than once.
func (m *Mesh) crossesWaste(s stream, member netip.Addr, offered map[hop]float64) bool {
	path, threshold := s.paths[member], s.rule.Threshold
	if s.onTree[member] {
		threshold /= 2
	}
	for i := 1; i < len(path); i++ {
		h := m.hop(path, i)
		if l := h.from.Links[path[i]]; s.copies[h] > 1 && max(offered[h], l.SentKbps) > threshold*cmp.Or(l.CapacityKbps, guessedKbps) {
			return true
		}
	}
	return false
}
