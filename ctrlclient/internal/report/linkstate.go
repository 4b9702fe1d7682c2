package report

import (
	"slices"

	of "meshflow/openflow"
)

// LinkState reports OLSR's database: all of it, and then differences.
type LinkState struct {
	started bool
	told    []of.MeshNode
}

// Update takes the routers that have edges, by address, and returns the messages to send.
func (s *LinkState) Update(nodes []of.MeshNode, withDrift bool) []of.Message {
	var changed []of.MeshNode
	old, told := s.told, make([]of.MeshNode, 0, len(nodes))
	for len(old)+len(nodes) > 0 {
		switch {
		case len(nodes) == 0 || len(old) > 0 && old[0].Address.Less(nodes[0].Address):
			changed, old = append(changed, of.MeshNode{Address: old[0].Address}), old[1:]
		case len(old) == 0 || old[0].Address != nodes[0].Address:
			changed, told, nodes = append(changed, nodes[0]), append(told, nodes[0]), nodes[1:]
		case sameNode(&old[0], &nodes[0], withDrift): // drift adds up against what was told
			told, old, nodes = append(told, old[0]), old[1:], nodes[1:]
		default:
			old = old[1:]
		}
	}
	reset := !s.started
	if s.started, s.told = true, told; !reset && len(changed) == 0 {
		return nil
	}
	return split(changed, reset)
}

func sameNode(was, now *of.MeshNode, withDrift bool) bool {
	sameEdge := func(was, now of.MeshEdge) bool {
		return was.To == now.To && !costLeapt(was.Cost, now.Cost) && (!withDrift || !costDrifted(was.Cost, now.Cost))
	}
	return was.Name == now.Name && slices.Equal(was.Aliases, now.Aliases) && slices.Equal(was.Networks, now.Networks) &&
		slices.EqualFunc(was.Edges, now.Edges, sameEdge)
}

// split relies on OLSR's limits, by which any one router fits a message.
func split(nodes []of.MeshNode, reset bool) []of.Message {
	const room = of.MaxSize - 32
	part, size := &of.MeshLinkState{Reset: reset}, 0
	messages := []of.Message{part}
	for _, n := range nodes {
		address := 1 + n.Address.BitLen()/8
		need := address + 7 + len(n.Name) + address*len(n.Aliases) + (address+1)*len(n.Networks) + (address+4)*len(n.Edges)
		if size += need; size > room {
			part.More = true
			part, size = new(of.MeshLinkState), need
			messages = append(messages, part)
		}
		part.Nodes = append(part.Nodes, n)
	}
	return messages
}
