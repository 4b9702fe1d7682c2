package olsr

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/wire"
)

// A trail is a controller-only router's part of a tree that a controller's
// beacons grow. The way up leads to the parent, a neighbour that the beacon came
// by. Joins travel up, and leave the ways down.
//
// The tree has no loop, by the rule of DSDV and Babel. What a router passes on,
// a sequence number and a cost, only ever gets better; and it takes as its parent
// only a neighbour that has offered something better still.
type trail struct {
	parent    *link
	salt      uint16 // this hop's share of the beacon's Path
	newsTimer holdDown

	joinSeq uint16
	joinAt  instant
	joinGap time.Duration
	down    map[netip.Addr]wayDown
}

type wayDown struct {
	via        Hop
	main       netip.Addr
	seq        uint16
	hops       uint8
	validUntil instant
}

const (
	// A parent is left when it lags this many beacons behind another neighbour.
	parentLag = 3
	// Until a controller is in charge, joins are repeated with backoff.
	firstJoinGap, lastJoinGap  = 500 * time.Millisecond, 8 * time.Second
	joinInterval, joinValidity = 30 * time.Second, 100 * time.Second
	maxJoinHops                = 128
	maxWaysDown                = 2 * maxRouters
)

func (r *Router) newTrail() trail {
	return trail{
		salt: uint16(r.rand.Uint32()), joinSeq: uint16(r.rand.Uint32()), joinAt: never,
		newsTimer: holdDown{due: never, least: 50 * time.Millisecond, most: time.Second},
	}
}

func (r *Router) takeOffer(s *source, l *link, offer heardBeacon) {
	if old, known := l.offers[s.addr]; known && lead(offer.Seq, old.Seq) < 0 {
		return
	}
	if l.offers == nil {
		l.offers = map[netip.Addr]heardBeacon{}
	}
	l.offers[s.addr] = offer
	r.chooseParent(s)
}

// costVia returns the cost to the controller over a link, or Unusable if that might make a loop.
func (s *source) costVia(l *link) Cost {
	offer, known := l.offers[s.addr]
	if !known || l.cost >= Unusable-Cost(offer.Cost) {
		return Unusable
	}
	if s.held != nil && cmp.Or(lead(offer.Seq, s.held.Seq), cmp.Compare(s.held.Cost, offer.Cost)) <= 0 {
		return Unusable
	}
	return l.cost + Cost(offer.Cost)
}

// bestParent keeps the present one unless another is clearly better.
func (r *Router) bestParent(s *source) (best *link) {
	var bestLags bool
	var bestCost uint64
	for _, l := range r.links {
		cost, lags := uint64(s.costVia(l)), lead(s.newest, l.offers[s.addr].Seq) >= parentLag
		if cost == uint64(Unusable) {
			continue
		} else if l == s.parent {
			cost = cost * 3 / 4
		}
		if best == nil || bestLags && !lags || bestLags == lags && cost < bestCost {
			best, bestLags, bestCost = l, lags, cost
		}
	}
	return best
}

// chooseParent also passes a beacon on, once the parent has brought it.
func (r *Router) chooseParent(s *source) {
	parent, was := r.bestParent(s), s.held
	if parent != s.parent {
		s.parent, s.salt = parent, s.salt+1+uint16(r.rand.IntN(1<<16-1))
		s.newsTimer.trigger(r.now, 0)
		r.routeTimer.hurry(r.now)
	}
	if parent == nil {
		return
	}
	held := parent.offers[s.addr]
	held.Path, held.Cost = held.Path+s.salt, uint32(s.costVia(parent))
	if s.held = &held; was == nil || was.Seq != held.Seq {
		r.passOn(s, held.Urgent)
	} else {
		held.Cost = min(held.Cost, was.Cost)
	}
	if was != nil && was.Path != held.Path {
		s.newsTimer.trigger(r.now, 0)
	} else if was != nil && was.Cost != held.Cost {
		r.costsDrifted()
	}
}

func (r *Router) tendTrail(s *source) {
	r.chooseParent(s)
	// When the way up has changed, all routers below must know, and lay their ways down anew.
	if s.newsTimer.fire(r.now) {
		r.passOn(s, true)
		s.joinAt, s.joinGap = r.now, 0
	}
	if r.now < s.joinAt {
		return
	}
	urgent := s.joinGap < lastJoinGap
	if s.joinGap = min(max(2*s.joinGap, firstJoinGap), lastJoinGap); r.control.controlled {
		s.joinGap = joinInterval
	}
	s.joinAt, s.joinSeq = r.now+r.interval(s.joinGap), s.joinSeq+1
	addresses := append([]netip.Addr{r.main}, r.ownAliases()...)
	r.sendJoin(s, wire.Join{Seq: s.joinSeq, Addresses: addresses[:min(len(addresses), maxAliasesPerRouter)]}, urgent)
}

func (r *Router) sendJoin(s *source, j wire.Join, urgent bool) {
	if s.parent == nil {
		return
	}
	j.NextHop, j.Controller = s.parent.remote, s.addr
	out := s.parent.iface
	if r.enqueue(out, r.newMessage(wire.TypeJoin, joinValidity, 1, j.Encode()), urgent); urgent {
		out.flushAt = min(out.flushAt, r.now+r.jitter(alarmJitter)) // a connection waits for it
	}
}

func (r *Router) receiveJoin(l *link, m *wire.Message) error {
	j, err := m.Join()
	at, known := r.findSource(j.Controller)
	if err != nil || r.control == nil || !known || j.NextHop != l.iface.Addr {
		return err
	}
	if len(j.Addresses) > maxAliasesPerRouter || j.Hops >= maxJoinHops || slices.ContainsFunc(j.Addresses, func(a netip.Addr) bool { return !routable(a) }) {
		return errors.New("no router can have sent that join")
	}
	s, main := r.sources[at], j.Addresses[0]
	old, known := s.down[main]
	if ahead := lead(j.Seq, old.seq); r.isLocal(main) || known && ahead <= 0 && ahead > -seqWindow {
		return nil
	}
	if s.down == nil {
		s.down = map[netip.Addr]wayDown{}
	}
	j.Hops++
	way := wayDown{Hop{l.iface.Name, l.remote}, main, j.Seq, j.Hops, r.now + joinValidity}
	for _, a := range j.Addresses {
		if _, known := s.down[a]; !known && len(s.down) == maxWaysDown {
			return fmt.Errorf("%w: %d addresses that have joined", errLimit, maxWaysDown)
		}
		s.down[a] = way
	}
	r.sweepAt(way.validUntil)
	if old.via != way.via {
		r.routeTimer.hurry(r.now)
	}
	// Only a refresh can wait for the next HELLO.
	const retrying = 2 * lastJoinGap
	r.sendJoin(s, j, old.via != way.via || old.hops != way.hops || way.validUntil-old.validUntil < retrying)
	return nil
}

func (r *Router) sweepTrails() {
	for _, s := range r.sources {
		before := len(s.down)
		if maps.DeleteFunc(s.down, func(_ netip.Addr, w wayDown) bool { return r.expired(w.validUntil) }); len(s.down) < before {
			r.routeTimer.trigger(r.now, 0)
		}
	}
}

// trailRoutes appends the ways up, and then the ways down.
func (r *Router) trailRoutes(table []Route) []Route {
	add := func(to, main netip.Addr, l *link, cost Cost, hops uint8) {
		table = append(table, Route{Prefix: host(to), Interface: l.iface.Name, Gateway: l.remote, Originator: main, Cost: cost, Hops: int(hops), Source: FromTrail})
	}
	for _, s := range r.sources {
		if s.parent != nil {
			add(s.addr, s.addr, s.parent, Cost(s.held.Cost), s.held.header.Hops)
		}
	}
	for _, s := range r.sources {
		for to, way := range s.down {
			if at, ok := r.findLink(way.via.Interface, way.via.Gateway); ok && r.links[at].cost != Unusable && !r.isLocal(to) {
				add(to, way.main, r.links[at], 0, way.hops)
			}
		}
	}
	return table
}
