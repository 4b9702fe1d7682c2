package control

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/internal/timer"
	"meshflow/olsr/internal/valid"
	"meshflow/olsr/wire"
)

// tree is a controller-only router's place in one controller tree. The upstream route leads to the
// parent, a neighbour that the beacon came from. Joins travel upstream, and install downstream routes.
//
// The tree has no loop, by the feasibility condition of DSDV and Babel: the sequence number and cost
// that a router forwards only ever improve, and its parent must have offered better ones still.
type tree struct {
	offers        map[Link]beacon // the latest from each link
	parent        Link            // zero if there is none
	parentRemoved bool            // a link that comes back under the same address is a new parent
	pathID        uint16          // this hop's term of the sum in the beacon's Path
	updateTimer   timer.HoldDown  // for announcing a change of the upstream path

	joinSeq    uint16
	nextJoin   timer.Instant
	joinGap    time.Duration
	downstream map[netip.Addr]downstreamRoute
}

type downstreamRoute struct {
	via        Link
	main       netip.Addr
	seq        uint16
	hops       uint8
	validUntil timer.Instant
}

const (
	// A parent is replaced when it lags this many beacons behind another neighbour.
	parentLag = 3
	// Until a controller is in charge, joins are repeated with backoff.
	minJoinGap, maxJoinGap     = 500 * time.Millisecond, 8 * time.Second
	joinInterval, joinValidity = 30 * time.Second, 100 * time.Second
	maxJoinHops                = 128
	maxJoinAddresses           = 64
	maxDownstreamRoutes        = 1 << 14 // two for each router that OLSR has room for
)

func (p *Protocol) newTree() tree {
	return tree{
		pathID: uint16(p.rand.Uint32()), joinSeq: uint16(p.rand.Uint32()), nextJoin: timer.Never,
		offers: map[Link]beacon{}, downstream: map[netip.Addr]downstreamRoute{},
		updateTimer: timer.NewHoldDown(50*time.Millisecond, time.Second),
	}
}

func (t *tree) hasParent() bool      { return t.parent != Link{} }
func (t *tree) isParent(l Link) bool { return l == t.parent && !t.parentRemoved }

// LinkRemoved discards the beacons that came over a link.
func (p *Protocol) LinkRemoved(l Link) {
	for _, c := range p.controllers {
		delete(c.offers, l)
		c.parentRemoved = c.parentRemoved || l == c.parent
	}
}

func (p *Protocol) receiveOffer(c *controller, from Link, offer beacon, now timer.Instant) {
	if old, known := c.offers[from]; known && seqDiff(offer.Seq, old.Seq) < 0 {
		return
	}
	c.offers[from] = offer
	p.selectParent(c, now)
}

// feasible reports whether following an offer cannot form a loop.
func (c *controller) feasible(offer beacon) bool {
	return c.selected == nil || cmp.Or(seqDiff(offer.Seq, c.selected.Seq), cmp.Compare(c.selected.Cost, offer.Cost)) > 0
}

// bestParent returns the link to use and the cost over it. It keeps the present parent unless another is clearly better.
func (p *Protocol) bestParent(c *controller) (best Link, bestCost uint32) {
	var bestLags bool
	var bestRank uint64
	for l, linkCost := range p.host.Links() {
		offer, known := c.offers[l]
		if !known || linkCost >= Unusable-offer.Cost || !c.feasible(offer) {
			continue
		}
		cost := linkCost + offer.Cost
		rank := uint64(cost)
		if c.isParent(l) {
			rank = rank * 3 / 4
		}
		lags := seqDiff(c.newestSeq, offer.Seq) >= parentLag
		if best == (Link{}) || bestLags && !lags || bestLags == lags && rank < bestRank {
			best, bestCost, bestLags, bestRank = l, cost, lags, rank
		}
	}
	return best, bestCost
}

// selectParent also forwards a new beacon, once it has come from the parent.
func (p *Protocol) selectParent(c *controller, now timer.Instant) {
	parent, cost := p.bestParent(c)
	if !c.isParent(parent) {
		c.parent, c.parentRemoved = parent, false
		c.pathID += 1 + uint16(p.rand.IntN(1<<16-1)) // any value but the old one
		c.updateTimer.Trigger(now, 0)
		p.host.Notify(NextHopChanged)
	}
	if !c.hasParent() {
		return
	}
	old, selected := c.selected, c.offers[parent]
	selected.Path += c.pathID
	selected.Cost = cost
	c.selected = &selected
	if old == nil || old.Seq != selected.Seq {
		p.forwardBeacon(c, selected.Urgent, now)
	} else {
		c.selected.Cost = min(cost, old.Cost)
	}
	if old != nil && old.Path != selected.Path {
		c.updateTimer.Trigger(now, 0)
	} else if old != nil && old.Cost != c.selected.Cost {
		p.host.Notify(CostChanged)
	}
}

func (p *Protocol) tickTree(c *controller, now timer.Instant) {
	p.selectParent(c, now)
	// When the upstream path has changed, all routers downstream must learn of it and join again.
	if c.updateTimer.Fire(now) {
		p.forwardBeacon(c, true, now)
		c.nextJoin, c.joinGap = now, 0
	}
	if now < c.nextJoin {
		return
	}
	urgent := c.joinGap < maxJoinGap
	c.joinGap = min(max(2*c.joinGap, minJoinGap), maxJoinGap)
	if p.controlled {
		c.joinGap = joinInterval
	}
	c.nextJoin = now + timer.Jittered(p.rand, c.joinGap)
	c.joinSeq++
	own := p.host.Addresses()
	p.sendJoin(c, wire.Join{Seq: c.joinSeq, Addresses: own[:min(len(own), maxJoinAddresses)]}, urgent)
}

func (p *Protocol) sendJoin(c *controller, j wire.Join, urgent bool) {
	if c.hasParent() {
		j.NextHop, j.Controller = c.parent.Remote, c.addr
		p.host.Send(c.parent, p.host.NewMessage(wire.TypeJoin, joinValidity, 1, j.Encode()), urgent)
	}
}

// ReceiveJoin installs downstream routes and forwards the join, if that is addressed to local, this end of the link.
func (p *Protocol) ReceiveJoin(from Link, local netip.Addr, m *wire.Message, now timer.Instant) error {
	j, err := m.Join()
	at, known := p.findController(j.Controller)
	if err != nil || !p.controllerOnly || !known || j.NextHop != local {
		return err
	}
	badAddress := slices.ContainsFunc(j.Addresses, func(a netip.Addr) bool { return !valid.RouterAddress(a) })
	if badAddress || len(j.Addresses) > maxJoinAddresses || j.Hops >= maxJoinHops {
		return errors.New("no router can have sent that join")
	}
	c, main := p.controllers[at], j.Addresses[0]
	old, known := c.downstream[main]
	ahead := seqDiff(j.Seq, old.seq)
	if slices.Contains(p.host.Addresses(), main) || known && ahead <= 0 && ahead > -seqWindow {
		return nil
	}
	j.Hops++
	route := downstreamRoute{from, main, j.Seq, j.Hops, now + joinValidity}
	for _, a := range j.Addresses {
		if _, known := c.downstream[a]; !known && len(c.downstream) == maxDownstreamRoutes {
			return fmt.Errorf("%w: %d addresses that have joined", valid.ErrLimit, maxDownstreamRoutes)
		}
		c.downstream[a] = route
	}
	p.host.SweepAt(route.validUntil)
	if old.via != route.via {
		p.host.Notify(NextHopChanged)
	}
	// Only a periodic refresh can wait for the next HELLO.
	retry := route.validUntil-old.validUntil < 2*maxJoinGap
	p.sendJoin(c, j, retry || old.via != route.via || old.hops != route.hops)
	return nil
}

// Sweep removes the downstream routes that have expired.
func (p *Protocol) Sweep(now timer.Instant) {
	for _, c := range p.controllers {
		for to, route := range c.downstream {
			if route.validUntil > now {
				p.host.SweepAt(route.validUntil)
				continue
			}
			delete(c.downstream, to)
			p.host.Notify(RoutesExpired)
		}
	}
}

// A TreeRoute is a host route along a controller tree.
type TreeRoute struct {
	To, Main netip.Addr // the destination, and the main address of its router
	Via      Link
	Cost     uint32 // zero downstream, where it is unknown
	Hops     uint8
}

// TreeRoutes returns the upstream routes, and then the downstream routes. The first for a destination is the one to use.
func (p *Protocol) TreeRoutes() (routes []TreeRoute) {
	for _, c := range p.controllers {
		if c.hasParent() {
			routes = append(routes, TreeRoute{c.addr, c.addr, c.parent, c.selected.Cost, c.selected.header.Hops})
		}
	}
	usable := map[Link]bool{}
	for l, cost := range p.host.Links() {
		usable[l] = cost != Unusable
	}
	own := p.host.Addresses()
	for _, c := range p.controllers {
		for to, route := range c.downstream {
			if usable[route.via] && !slices.Contains(own, to) {
				routes = append(routes, TreeRoute{To: to, Main: route.main, Via: route.via, Hops: route.hops})
			}
		}
	}
	return routes
}
