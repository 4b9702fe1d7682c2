// Package report decides which changes to a router's state are worth reporting to a controller.
// Reports travel over the mesh that they describe, so the fewer the better.
// Each type remembers what was last sent to one peer. None does I/O or reads a clock.
package report

import (
	"slices"

	of "meshflow/openflow"
)

const perfectCost = 1024

// changedBy reports whether a metric has changed by more than a percentage and a floor.
func changedBy(was, now uint32, percent, floor uint64) bool {
	change := uint64(max(was, now) - min(was, now))
	return change > floor && 100*change > percent*uint64(was)
}

// costJumped reports a change of more than fourfold, which is as urgent as a link going up or down.
func costJumped(was, now uint32) bool { return max(was, now)/4 > min(was, now) }

// costDrifted also holds for the last step to a lossless link, which would otherwise never be reported.
func costDrifted(was, now uint32) bool {
	return changedBy(was, now, 10, perfectCost/16) || now < was && now <= perfectCost
}

// metricDrifted also holds for a metric that has become known or unknown.
func metricDrifted(was, now uint32, floor uint64) bool {
	return (was == 0) != (now == 0) || changedBy(was, now, 25, floor)
}

const (
	delayFloorUs      = 2000
	capacityFloorKbps = 100
)

// Router reports a router's description.
type Router struct{ reported *of.MeshRouter }

// Update returns the messages to send. Drifting metrics count only with withDrift.
func (r *Router) Update(now *of.MeshRouter, withDrift bool) []of.Message {
	sameInterface := func(was, now of.MeshInterface) bool {
		return was.Name == now.Name && was.Kind == now.Kind && slices.Equal(was.Addresses, now.Addresses) &&
			(!withDrift || !metricDrifted(was.CapacityKbps, now.CapacityKbps, capacityFloorKbps))
	}
	if was := r.reported; was != nil && was.Name == now.Name && was.ControllerOnly == now.ControllerOnly && was.Babel == now.Babel &&
		slices.Equal(was.Addresses, now.Addresses) && slices.Equal(was.Networks, now.Networks) &&
		slices.EqualFunc(was.Interfaces, now.Interfaces, sameInterface) {
		return nil
	}
	r.reported = now
	return []of.Message{now}
}

// Neighbors reports a router's links.
type Neighbors struct {
	started  bool
	reported []of.MeshLink
}

// Update returns the messages to send: an error for each link that has gone, and then the table.
func (n *Neighbors) Update(links []of.MeshLink, withDrift bool) (messages []of.Message) {
	same := func(was, now of.MeshLink) bool {
		return sameLink(was, now) && !costJumped(was.Cost, now.Cost) && (!withDrift || !linkDrifted(was, now))
	}
	if n.started && slices.EqualFunc(n.reported, links, same) {
		return nil
	}
	for _, was := range n.reported {
		if !slices.ContainsFunc(links, func(now of.MeshLink) bool { return sameLink(was, now) }) {
			messages = append(messages, &of.MeshLinkError{Neighbor: was.Neighbor, Port: was.Port})
		}
	}
	n.started, n.reported = true, links
	return append(messages, &of.MeshNeighbors{Links: links})
}

func sameLink(a, b of.MeshLink) bool { return a.Neighbor == b.Neighbor && a.Port == b.Port }

func linkDrifted(was, now of.MeshLink) bool {
	return was.MPR != now.MPR || was.Selector != now.Selector || costDrifted(was.Cost, now.Cost) ||
		metricDrifted(was.DelayUs, now.DelayUs, delayFloorUs) || changedBy(was.JitterUs, now.JitterUs, 25, delayFloorUs) ||
		metricDrifted(was.CapacityKbps, now.CapacityKbps, capacityFloorKbps)
}
