package olsr

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
)

// A target is a two-hop neighbour, with the neighbours that could be the MPR for it.
type target struct {
	relays []*neighbor
	wanted int // how many of them are still to be chosen
}

// covered returns the routers that n could relay to, with its cost to each.
// With link qualities, they include neighbours whose direct link is worse.
func (r *Router) covered(n *neighbor) map[netip.Addr]Cost {
	if n.cost() == Unusable || n.willingness == WillNever {
		return nil
	}
	costs := r.twoHopCosts(n)
	maps.DeleteFunc(costs, func(addr netip.Addr, cost Cost) bool {
		direct := r.neighbors[addr]
		return direct != nil && direct.cost() <= n.cost()+cost && !r.inConflict(addr) // in a conflict, the other user may be out of range
	})
	return costs
}

// targets lists what the MPR set must cover. Only the cheapest relays count.
func (r *Router) targets() []*target {
	type offer struct {
		relay *neighbor
		cost  Cost
	}
	offers := map[netip.Addr][]offer{}
	for _, n := range r.neighbors {
		for addr, cost := range r.covered(n) {
			offers[addr] = append(offers[addr], offer{n, n.cost() + cost})
		}
	}
	var targets []*target
	for _, list := range offers {
		slices.SortFunc(list, func(a, b offer) int { return cmp.Compare(a.cost, b.cost) })
		t := &target{wanted: min(r.config.MPRCoverage, len(list))}
		// Relays within a tenth of each other are as good, which lets one serve several targets.
		limit := list[t.wanted-1].cost + list[t.wanted-1].cost/10
		for _, o := range list {
			if o.cost <= limit {
				t.relays = append(t.relays, o.relay)
			}
		}
		targets = append(targets, t)
	}
	return targets
}

// selectMPRs is the heuristic of RFC 3626, section 8.3.1, with the coverage of section 16.
func (r *Router) selectMPRs() {
	r.mprsStale = false
	targets, selected := r.targets(), map[*neighbor]bool{}
	for _, n := range r.neighbors {
		selected[n] = n.willingness == WillAlways && n.symmetric()
	}
	for _, t := range targets {
		for _, n := range t.relays {
			selected[n] = selected[n] || len(t.relays) == t.wanted
		}
	}
	for n := bestMPR(targets, selected); n != nil; n = bestMPR(targets, selected) {
		selected[n] = true
	}
	for _, n := range r.neighbors {
		if selected[n] && !n.isMPR { // an MPR that is no longer needed can wait for the next HELLO
			r.triggerHellos()
		}
		n.isMPR = selected[n]
	}
}

// bestMPR returns the neighbour to select next, or nil if all targets are covered.
func bestMPR(targets []*target, selected map[*neighbor]bool) (best *neighbor) {
	reachability := map[*neighbor]int{}
	for _, t := range targets {
		missing := t.wanted
		for _, n := range t.relays {
			if selected[n] {
				missing--
			}
		}
		for _, n := range t.relays {
			if missing > 0 && !selected[n] {
				reachability[n]++
			}
		}
	}
	for n := range reachability {
		if best == nil || cmp.Or(
			cmp.Compare(n.willingness, best.willingness), cmp.Compare(reachability[n], reachability[best]),
			cmp.Compare(len(n.twoHop), len(best.twoHop)), best.main.Compare(n.main),
		) > 0 {
			best = n
		}
	}
	return best
}
