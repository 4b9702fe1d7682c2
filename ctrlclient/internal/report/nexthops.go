package report

import (
	"net/netip"
	"slices"

	of "meshflow/openflow"
)

// NextHops reports where a router's routes lead: all of them, and then differences.
type NextHops struct{ reported map[netip.Addr][]netip.Addr }

// Update returns the messages to send.
func (h *NextHops) Update(now map[netip.Addr][]netip.Addr) (messages []of.Message) {
	const perMessage = 512 // of at most 87 bytes each
	var changed []of.MeshNextHop
	for to, via := range now {
		if !slices.Equal(via, h.reported[to]) {
			changed = append(changed, of.MeshNextHop{To: to, Via: via})
		}
	}
	for to := range h.reported {
		if now[to] == nil {
			changed = append(changed, of.MeshNextHop{To: to})
		}
	}
	for part := range slices.Chunk(changed, perMessage) {
		messages = append(messages, &of.MeshNextHops{Reset: h.reported == nil && messages == nil, Routers: part})
	}
	h.reported = now
	return messages
}
