package olsr

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"meshflow/olsr/internal/valid"
	"meshflow/olsr/wire"
)

// A neighbor is a router that we hear on at least one link.
type neighbor struct {
	main          netip.Addr
	links         []*link
	willingness   uint8
	helloSeq      uint16                // the latest, on any link
	twoHop        map[netip.Addr]twoHop // by the address that its HELLOs list
	selectorUntil instant               // it has selected this router as an MPR
	isMPR         bool                  // this router has selected it
	advertised    bool                  // our TCs list it
	requestsLeft  int                   // database sync requests that it may still be sent
	syncStarted   instant               // when database sync with it began
}

type twoHop struct {
	quality    quality
	validUntil instant
}

func (n *neighbor) symmetric() bool {
	return slices.ContainsFunc(n.links, func(l *link) bool { return l.state == wire.LinkSymmetric })
}

// bestLink returns the cheapest usable link, or nil.
func (n *neighbor) bestLink() *link { return n.bestLinkBut(nil) }

func (n *neighbor) bestLinkBut(excluded *link) (best *link) {
	for _, l := range n.links {
		if l != excluded && l.cost != Unusable && (best == nil || l.cost < best.cost) {
			best = l
		}
	}
	return best
}

func (n *neighbor) cost() Cost {
	if l := n.bestLink(); l != nil {
		return l.cost
	}
	return Unusable
}

func (r *Router) sortedNeighbors() []*neighbor {
	return slices.SortedFunc(maps.Values(r.neighbors), func(a, b *neighbor) int { return a.main.Compare(b.main) })
}

// neighborChanged handles a change to the state or cost of one of n's links.
func (r *Router) neighborChanged(n *neighbor) {
	if !n.symmetric() {
		clear(n.twoHop)
		n.selectorUntil = 0
	}
	if usable := n.bestLink() != nil; usable != n.advertised {
		n.advertised = usable
		if usable {
			r.startSync(n)
			r.control.NeighborUp(r.now)
		}
		r.triggerTC()
	}
	r.mprsStale, r.changed, r.tcStale = true, true, true
	r.triggerRoutes()
}

// updateNeighbor updates the two-hop and MPR selector sets: RFC 3626, sections 8.2 and 8.4.
func (r *Router) updateNeighbor(n *neighbor, hello wire.Hello, validUntil instant) (err error) {
	changed := n.willingness != min(hello.Willingness, WillAlways)
	n.willingness = min(hello.Willingness, WillAlways)
	if !n.symmetric() {
		return nil
	}
	for _, listed := range hello.Links {
		old, known := n.twoHop[listed.Addr]
		switch {
		case r.isLocal(listed.Addr):
			n.selectorUntil = 0
			if listed.Neighbor == wire.NeighborMPR {
				n.selectorUntil = validUntil
			}
		case listed.Neighbor == wire.NeighborNone || !valid.RouterAddress(listed.Addr):
			delete(n.twoHop, listed.Addr)
			changed = changed || known
		case !known && len(n.twoHop) == maxTwoHop:
			err = fmt.Errorf("%w: %d neighbours of one neighbour", valid.ErrLimit, maxTwoHop)
		default:
			quality := r.config.Metric.decode(listed.Quality)
			n.twoHop[listed.Addr] = twoHop{quality, validUntil}
			changed = changed || old.quality != quality
		}
	}
	r.sweepAt(validUntil)
	if changed {
		r.twoHopChanged()
	}
	return err
}

func (r *Router) twoHopChanged() {
	r.mprsStale = true
	if r.config.Metric == MetricHops {
		r.triggerRoutes()
	}
}

// twoHopCosts returns the routers that n has a usable link to, by main address.
func (r *Router) twoHopCosts(n *neighbor) map[netip.Addr]Cost {
	costs := make(map[netip.Addr]Cost, len(n.twoHop))
	for addr, hop := range n.twoHop {
		main, cost := r.mainOf(addr), r.config.Metric.cost(hop.quality)
		if old, ok := costs[main]; cost != Unusable && main != n.main && (!ok || cost < old) {
			costs[main] = cost
		}
	}
	return costs
}

// mainOf returns the main address of the router that has addr.
func (r *Router) mainOf(addr netip.Addr) netip.Addr {
	if r.inConflict(addr) { // it belongs to several routers
		return addr
	}
	if owner := r.aliases[addr]; owner != nil {
		return owner.main
	}
	for _, l := range r.links {
		if l.remote == addr {
			return l.neighbor.main
		}
	}
	return addr
}
