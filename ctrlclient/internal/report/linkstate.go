package report

import (
	"slices"

	of "meshflow/openflow"
)

// LinkState reports OLSR's database: all of it, and then differences.
type LinkState struct {
	reported []of.MeshNode // nil before the first report
}

// Update takes the routers by address, and returns the messages to send.
func (s *LinkState) Update(nodes []of.MeshNode, withDrift bool) []of.Message {
	var changed []of.MeshNode
	old := s.reported
	reported := make([]of.MeshNode, 0, len(nodes))
	for len(old)+len(nodes) > 0 {
		switch {
		case len(nodes) == 0 || len(old) > 0 && old[0].Address.Less(nodes[0].Address): // gone
			changed = append(changed, of.MeshNode{Address: old[0].Address})
			old = old[1:]
		case len(old) == 0 || old[0].Address != nodes[0].Address: // new
			changed = append(changed, nodes[0])
			reported = append(reported, nodes[0])
			nodes = nodes[1:]
		case sameNode(&old[0], &nodes[0], withDrift): // keep the reported values, so that small drifts add up
			reported = append(reported, old[0])
			old, nodes = old[1:], nodes[1:]
		default: // changed: the next round takes it as new
			old = old[1:]
		}
	}
	reset := s.reported == nil
	s.reported = reported
	if !reset && len(changed) == 0 {
		return nil
	}
	return split(changed, reset)
}

func sameNode(was, now *of.MeshNode, withDrift bool) bool {
	sameEdge := func(was, now of.MeshEdge) bool {
		return was.To == now.To && !costJumped(was.Cost, now.Cost) && (!withDrift || !costDrifted(was.Cost, now.Cost))
	}
	return was.Name == now.Name && slices.Equal(was.Aliases, now.Aliases) && slices.Equal(was.Networks, now.Networks) &&
		slices.EqualFunc(was.Edges, now.Edges, sameEdge)
}

// split divides nodes among messages. OLSR's limits ensure that any one node fits a message.
func split(nodes []of.MeshNode, reset bool) []of.Message {
	const room = of.MaxSize - 32
	part := &of.MeshLinkState{Reset: reset}
	free := room
	messages := []of.Message{part}
	for _, n := range nodes {
		address := 1 + n.Address.BitLen()/8
		need := address + 7 + len(n.Name) + address*len(n.Aliases) + (address+1)*len(n.Networks) + (address+4)*len(n.Edges)
		if need > free {
			part.More = true
			part, free = new(of.MeshLinkState), room
			messages = append(messages, part)
		}
		free -= need
		part.Nodes = append(part.Nodes, n)
	}
	return messages
}
