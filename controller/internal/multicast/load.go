package multicast

import (
	"cmp"
	"net/netip"

	"meshflow/controller/internal/settings"
)

// defaultCapacityKbps is for a link whose capacity no router knows: that of a modest radio.
const defaultCapacityKbps = 20_000

// A hop is one direction of a link, in both families.
type hop struct{ from, to *router }

// A stream is what one router sends to a group, as it would travel by unicast alone.
type stream struct {
	*group
	paths  map[netip.Addr][]netip.Addr // to each member
	copies map[hop]int
	onTree map[netip.Addr]bool
}

// markTreeMembers decides which members should be on a tree. It judges a link by the load of unicast
// copies, and not by the present load: that is lower while a tree is in use, and would end the tree.
func (p *pass) markTreeMembers() {
	var streams []stream
	offeredKbps := map[hop]float64{}
	for _, g := range p.groups {
		if !g.isActive() {
			continue
		}
		for sender, sent := range g.senders {
			s := stream{g, map[netip.Addr][]netip.Addr{}, map[hop]int{}, p.reach(p.installed[sent.Tree], sender)}
			for member, listens := range g.members {
				if member != sender && (listens || s.onTree[member]) {
					s.paths[member] = p.path(sender, member)
				}
				for i := 1; i < len(s.paths[member]); i++ {
					h := p.hop(s.paths[member], i)
					s.copies[h]++
					offeredKbps[h] += float64(sent.Kbps)
				}
			}
			streams = append(streams, s)
		}
	}
	for _, s := range streams {
		for member := range s.paths {
			if s.rule.Mode == settings.ModeTree || s.rule.Mode == settings.ModeAdaptive && p.duplicatesOnBusyLink(s, member, offeredKbps) {
				s.wantsTree[member] = true
			}
		}
	}
}

func (m *mesh) hop(path []netip.Addr, i int) hop {
	return hop{m.routers[path[i-1]], m.routers[path[i]]}
}

// duplicatesOnBusyLink reports whether the path to a member has a link above the threshold that would carry a packet more than once.
func (m *mesh) duplicatesOnBusyLink(s stream, member netip.Addr, offeredKbps map[hop]float64) bool {
	path, threshold := s.paths[member], s.rule.Threshold
	if s.onTree[member] {
		threshold /= 2 // hysteresis
	}
	for i := 1; i < len(path); i++ {
		h := m.hop(path, i)
		l := h.from.links[path[i]]
		if s.copies[h] > 1 && max(offeredKbps[h], l.sentKbps) > threshold*cmp.Or(l.capacityKbps, defaultCapacityKbps) {
			return true
		}
	}
	return false
}
