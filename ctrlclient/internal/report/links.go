// Package report decides what of a router's state is worth telling a controller.
// Reports travel over the mesh that they describe, so the fewer the better.
// Each type remembers what one peer was last told. None does I/O or reads a clock.
package report

import (
	"slices"

	of "meshflow/openflow"
)

const perfectCost = 1024

// moved reports whether a measure has changed by more than a percentage and a floor.
func moved(was, now uint32, percent, floor uint64) bool {
	change := uint64(max(was, now) - min(was, now))
	return change > floor && 100*change > percent*uint64(was)
}

// costLeapt reports a change that is as good as a link coming or going.
func costLeapt(was, now uint32) bool { return max(was, now)/4 > min(was, now) }

// costDrifted also holds for the last step to a flawless link, which would otherwise never be told.
func costDrifted(was, now uint32) bool {
	return moved(was, now, 10, perfectCost/16) || now < was && now <= perfectCost
}

// measureDrifted also holds for a measure that has become known or unknown.
func measureDrifted(was, now uint32, floor uint64) bool {
	return (was == 0) != (now == 0) || moved(was, now, 25, floor)
}

const (
	delayFloorUs      = 2000
	capacityFloorKbps = 100
)

// Router reports a router's description.
type Router struct{ told *of.MeshRouter }

// Update returns the messages to send. Drifting measures count only if asked for.
func (r *Router) Update(now *of.MeshRouter, withDrift bool) []of.Message {
	sameInterface := func(was, now of.MeshInterface) bool {
		return was.Name == now.Name && was.Kind == now.Kind && slices.Equal(was.Addresses, now.Addresses) &&
			(!withDrift || !measureDrifted(was.CapacityKbps, now.CapacityKbps, capacityFloorKbps))
	}
	if was := r.told; was != nil && was.Name == now.Name && was.ControllerOnly == now.ControllerOnly && slices.Equal(was.Addresses, now.Addresses) &&
		slices.Equal(was.Networks, now.Networks) && slices.EqualFunc(was.Interfaces, now.Interfaces, sameInterface) {
		return nil
	}
	r.told = now
	return []of.Message{now}
}

// Neighbors reports a router's links.
type Neighbors struct {
	started bool
	told    []of.MeshLink
}

// Update returns the messages to send: an error for each link that has gone, and then the table.
func (n *Neighbors) Update(links []of.MeshLink, withDrift bool) (messages []of.Message) {
	same := func(was, now of.MeshLink) bool {
		return sameLink(was, now) && !costLeapt(was.Cost, now.Cost) && (!withDrift || !linkDrifted(was, now))
	}
	if n.started && slices.EqualFunc(n.told, links, same) {
		return nil
	}
	for _, was := range n.told {
		if !slices.ContainsFunc(links, func(now of.MeshLink) bool { return sameLink(was, now) }) {
			messages = append(messages, &of.MeshLinkError{Neighbor: was.Neighbor, Port: was.Port})
		}
	}
	n.started, n.told = true, links
	return append(messages, &of.MeshNeighbors{Links: links})
}

func sameLink(a, b of.MeshLink) bool { return a.Neighbor == b.Neighbor && a.Port == b.Port }

func linkDrifted(was, now of.MeshLink) bool {
	return was.MPR != now.MPR || was.Selector != now.Selector || costDrifted(was.Cost, now.Cost) ||
		measureDrifted(was.DelayUs, now.DelayUs, delayFloorUs) || moved(was.JitterUs, now.JitterUs, 25, delayFloorUs) ||
		measureDrifted(was.CapacityKbps, now.CapacityKbps, capacityFloorKbps)
}
