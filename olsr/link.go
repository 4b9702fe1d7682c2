package olsr

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/internal/valid"
	"meshflow/olsr/wire"
)

// A link joins one of our interfaces to one of a neighbour's.
type link struct {
	iface    *iface
	remote   netip.Addr
	neighbor *neighbor

	heardUntil, symmetricUntil, keptUntil instant // RFC 3626's L_ASYM_time, L_SYM_time and L_time

	helloInterval time.Duration
	helloSeq      uint16
	features      features
	nextMiss      instant // when the next HELLO counts as lost
	missed        int     // HELLOs since the last packet
	estimator     estimator
	hysteresis    hysteresis
	linkFaults
	pathMTU int  // the largest packet that crosses it, if that is below the interface's MTU; else 0
	shared  bool // another neighbour has the remote address too

	// Set by updateLink:
	measured quality
	quality  quality // as advertised: measured, then changed by cost rules and faults
	state    wire.LinkType
	cost     Cost // Unusable unless symmetric
}

func (l *link) hop() Hop { return Hop{l.iface.Name, l.remote} }

func (r *Router) findLink(ifaceName string, remote netip.Addr) (int, bool) {
	return slices.BinarySearchFunc(r.links, remote, func(l *link, remote netip.Addr) int {
		return cmp.Or(cmp.Compare(l.iface.Name, ifaceName), l.remote.Compare(remote))
	})
}

func (r *Router) link(ifaceName string, remote netip.Addr) *link {
	if at, ok := r.findLink(ifaceName, remote); ok {
		return r.links[at]
	}
	return nil
}

func (r *Router) helloType() wire.Type {
	if r.config.Metric == MetricHops {
		return wire.TypeHello
	}
	return wire.TypeLQHello
}

// receiveHello is the link sensing of RFC 3626, section 7.1.1.
func (r *Router) receiveHello(in *iface, from netip.Addr, m *wire.Message) error {
	hello, err := m.Hello()
	if err != nil {
		return err
	}
	r.checkHello(in, from, m)
	r.compareMetric(Hop{in.Name, from}, m, hello)
	if l := r.link(in.Name, from); l != nil && l.neighbor.main != m.Originator && r.inConflict(from) {
		// The link stays with one of the routers, or it would start afresh with each HELLO.
		l.shared = true
		r.updateLink(l)
		return nil
	}
	l, err := r.linkFor(in, from, m.Originator)
	if err != nil {
		return err
	}
	// Detect a restart by the message's sequence number: the packet's may by chance look like a burst of loss.
	const restartGap = 1024
	if m.Seq-l.helloSeq > restartGap {
		l.estimator.resumed = true
		r.triggerHellos()
		r.control.NeighborUp(r.now)
	}
	l.helloSeq, l.neighbor.helloSeq = m.Seq, m.Seq
	validUntil := r.now + m.Validity.Duration()
	l.heardUntil, l.keptUntil = validUntil, max(l.keptUntil, validUntil)
	l.down, l.withdrawnByNeighbor = false, false
	if announced := features(m.Body[featuresAt]); announced != l.features {
		l.features, r.changed = announced, true
	}
	l.helloInterval = hello.Interval.Duration()
	l.nextMiss = r.now + l.helloInterval*3/2
	// A long HELLO is split over several messages, so one that does not list this router proves nothing.
	for _, listed := range hello.Links {
		if listed.Addr != in.Addr || listed.Type == wire.LinkUnspecified {
			continue
		}
		l.measured.out = r.config.Metric.decode(listed.Quality).in
		l.symmetricUntil = 0
		if listed.Type != wire.LinkLost {
			l.symmetricUntil, l.keptUntil = validUntil, validUntil+r.config.HelloValidity
		}
	}
	r.updateLink(l)
	return r.updateNeighbor(l.neighbor, hello, validUntil)
}

// linkFor finds or adds a link.
func (r *Router) linkFor(in *iface, remote, main netip.Addr) (*link, error) {
	if l := r.link(in.Name, remote); l != nil && l.neighbor.main == main {
		return l, nil
	} else if l != nil { // another router has taken the address
		r.dropLinks(func(other *link) bool { return other == l })
	}
	if len(r.links) == maxLinks {
		return nil, fmt.Errorf("%w: %d links", valid.ErrLimit, maxLinks)
	}
	if r.neighbors[main] == nil {
		r.neighbors[main] = &neighbor{main: main, twoHop: map[netip.Addr]twoHop{}}
	}
	l := &link{iface: in, remote: remote, neighbor: r.neighbors[main], cost: Unusable}
	at, _ := r.findLink(in.Name, remote)
	r.links = slices.Insert(r.links, at, l)
	l.neighbor.links = append(l.neighbor.links, l)
	return l, nil
}

func (r *Router) packetReceived(l *link, seq uint16) {
	for range min(l.estimator.receive(seq, r.now)-l.missed, 8) { // the missed HELLOs have been counted
		l.hysteresis.observe(false)
	}
	l.missed = 0
	l.hysteresis.observe(true)
	r.updateLink(l)
}

func (l *link) nextEvent(now instant) instant {
	next := min(l.nextMiss, l.keptUntil)
	for _, t := range []instant{l.symmetricUntil, l.heardUntil} {
		if t > now {
			next = min(next, t)
		}
	}
	return next
}

func (r *Router) ageLinks() {
	r.dropLinks(func(l *link) bool { return l.keptUntil <= r.now })
	for _, l := range r.links {
		missedNow := l.nextMiss <= r.now
		if missedNow {
			l.nextMiss = r.now + l.helloInterval
			l.missed++
			l.hysteresis.observe(false)
		}
		if missedNow && r.moving() {
			r.alert(l, NeighborMissed)
		}
		if missedNow || l.state != r.linkState(l) {
			r.updateLink(l)
		}
	}
}

func (r *Router) linkState(l *link) wire.LinkType {
	switch {
	case l.down, r.config.Hysteresis && !l.hysteresis.established:
		return wire.LinkLost
	case l.symmetricUntil > r.now:
		return wire.LinkSymmetric
	case l.heardUntil > r.now:
		return wire.LinkAsymmetric
	}
	return wire.LinkLost
}

// updateLink recomputes a link's state and cost, and triggers the messages and computations that a change needs.
func (r *Router) updateLink(l *link) {
	var silence time.Duration
	if l.missed > 1 {
		silence = time.Duration(l.missed) * l.helloInterval
	}
	measured, best := l.estimator.ratio(r.now, silence), uint8(perfect)
	if r.config.Metric == MetricETXEther && measured > 0 && (!l.iface.Ether || measured < perfect) {
		measured--
	}
	if r.config.Metric == MetricETXEther && !l.iface.Ether {
		best--
	}
	l.measured.in = applyThreshold(l.measured.in, measured, best)
	l.quality = r.policy.costRule(l).apply(l.measured)
	if l.quality.usable() && (l.failed || r.now < l.dampedUntil || l.pathMTU != 0 || r.ambiguous(l)) {
		l.quality = lastResort
	}

	state, cost := r.linkState(l), Unusable
	if state == wire.LinkSymmetric {
		cost = r.config.Metric.cost(l.quality)
	}
	if state == l.state && cost == l.cost {
		return
	}
	if state == l.state && !majorChange(cost, l.cost) {
		l.cost = cost
		r.mprsStale, r.changed, r.tcStale = true, true, true
		r.minorCostChange()
		return
	}
	r.triggerHellos()
	if majorChange(cost, l.cost) {
		r.worsened = r.worsened || cost > l.cost
		r.triggerTC()
	}
	// symmetricUntil is zero if the neighbour declared the link lost. It then counts the flap itself.
	// Among moving routers, a link that comes and goes says nothing of the next minute.
	if l.state == wire.LinkSymmetric && state != l.state && l.symmetricUntil != 0 && !r.moving() {
		l.flap(r.now)
	}
	if cost == Unusable && l.cost != Unusable {
		r.failOver(l)
	} else if l.cost == Unusable && cost != Unusable {
		r.countArrival(l)
		r.advertiseRecovery(l)
	}
	l.state, l.cost = state, cost
	r.neighborChanged(l.neighbor)
}

func (r *Router) dropLinks(match func(*link) bool) {
	before := len(r.links)
	r.links = slices.DeleteFunc(r.links, func(l *link) bool {
		if !match(l) {
			return false
		}
		n := l.neighbor
		r.control.LinkRemoved(l.controlLink())
		r.failOver(l)
		n.links = slices.DeleteFunc(n.links, func(other *link) bool { return other == l })
		if len(n.links) == 0 {
			delete(r.neighbors, n.main)
		}
		r.neighborChanged(n)
		return true
	})
	if len(r.links) < before {
		r.updatePacketSizes()
	}
}
