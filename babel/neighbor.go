package babel

import (
	"net/netip"
	"slices"
	"time"

	"meshflow/babel/internal/wire"
)

const (
	// etxUnit is the cost of a wireless link without loss.
	etxUnit = 256
	// lastResort is added to the cost of a link in trouble. Where there is no other way it stays in use, so a fade retracts nothing.
	lastResort = 16384
	// helloWait is how long a neighbour is kept that has sent no scheduled Hello.
	helloWait = time.Minute
)

type neighbor struct {
	Hop
	iface    *iface
	id       RouterID
	hellos   [2]history // multicast and unicast
	keptTill instant    // even without Hellos

	txCost     int
	ihuExpires instant
	toldRxCost int // in our latest IHU

	timing  timing
	state   LinkState
	pathMTU int

	cost   int            // as the routes have it
	outbox []wire.Message // for unicast
}

func (r *Router) findOrAddNeighbor(i *iface, address netip.Addr) (*neighbor, error) {
	hop := Hop{i.Name, address}
	switch n := r.neighbors[hop]; {
	case n != nil:
		return n, nil
	case len(r.neighbors) >= maxNeighbors:
		return nil, r.overLimit("neighbours", maxNeighbors)
	case len(i.neighbors) >= maxPerInterface:
		return nil, r.overLimit("neighbours on an interface", maxPerInterface)
	}
	n := &neighbor{
		Hop: hop, iface: i, txCost: Infinity, toldRxCost: Infinity, cost: Infinity, ihuExpires: never, keptTill: r.now + helloWait,
	}
	r.neighbors[hop] = n
	i.neighbors = append(i.neighbors, n)
	r.changed = true
	r.wakeAt(n.keptTill)
	r.hurryHellos(i)
	return n, nil
}

func (r *Router) removeNeighbor(n *neighbor) {
	delete(r.neighbors, n.Hop)
	n.iface.neighbors = slices.DeleteFunc(n.iface.neighbors, func(other *neighbor) bool { return other == n })
	r.changed = true
	r.removeRoutesVia(n)
}

// receiveLinkMessages takes a packet's Hellos and IHUs.
func (r *Router) receiveLinkMessages(n *neighbor, messages []wire.Message) {
	var hello wire.Hello
	var ihu wire.IHU
	for _, m := range messages {
		switch m := m.(type) {
		case wire.Hello:
			hello = m
			r.receiveHello(n, m)
		case wire.IHU:
			if !m.Address.IsValid() || m.Address == n.iface.LinkLocal {
				ihu = m
				n.txCost, n.ihuExpires = int(m.RxCost), r.now+n.ihuHoldTime(m.Interval)
			}
		}
	}
	if n.iface.Timestamps {
		n.timing.receive(hello, ihu, n.iface.RTTDecay, r.timestamp())
	}
	r.updateCost(n)
	r.wakeAt(n.deadline())
}

func (r *Router) receiveHello(n *neighbor, m wire.Hello) {
	h := &n.hellos[0]
	if m.Unicast {
		h = &n.hellos[1]
	}
	wasHeard, length := n.rxCost() < Infinity, h.length
	h.receive(m, r.now)
	n.keptTill = r.now + helloWait
	if h.interval > 0 {
		n.keptTill = 0
	}
	hasRestarted := h.length == 1 && length > 1
	if hasRestarted || !wasHeard && n.rxCost() < Infinity {
		r.hurryHellos(n.iface)
	}
}

// ihuHoldTime is that of RFC 8966, appendix B. A lossy link gets twice as long.
func (n *neighbor) ihuHoldTime(interval time.Duration) time.Duration {
	if n.iface.LinkQuality && !n.history().isLossless() {
		return 7 * interval
	}
	return interval * 7 / 2
}

func (n *neighbor) deadline() instant {
	deadline := min(n.hellos[0].deadline(), n.hellos[1].deadline())
	if deadline == never {
		deadline = n.keptTill
	}
	return min(deadline, n.ihuExpires)
}

func (r *Router) expireNeighbors(i *iface) {
	for _, n := range slices.Backward(i.neighbors) {
		if r.now < n.deadline() {
			r.wakeAt(n.deadline())
			continue
		}
		missedMulticast, missedUnicast := n.hellos[0].expire(r.now), n.hellos[1].expire(r.now)
		if (missedMulticast || missedUnicast) && n.cost < Infinity && len(r.alerts) < maxAlerts {
			r.alerts = append(r.alerts, n.Hop)
		}
		if r.now >= n.ihuExpires {
			n.txCost, n.ihuExpires = Infinity, never
		}
		if r.now >= n.deadline() {
			r.removeNeighbor(n)
			continue
		}
		r.updateCost(n)
		r.wakeAt(n.deadline())
	}
}

// history returns that of the multicast Hellos, unless the neighbour schedules only unicast ones.
func (n *neighbor) history() *history {
	if n.hellos[0].arrived == 0 && n.hellos[1].interval > 0 {
		return &n.hellos[1]
	}
	return &n.hellos[0]
}

// rxCost follows RFC 8966, appendix A.2.
func (n *neighbor) rxCost() int {
	switch h := n.history(); {
	case n.iface.LinkQuality && h.arrived != 0:
		return min(int(float64(n.iface.RxCost)/h.delivery()), Infinity)
	case h.twoOfThree():
		return n.iface.RxCost
	}
	return Infinity
}

func (n *neighbor) currentCost() int {
	rx, h := n.rxCost(), n.history()
	if rx == Infinity || n.txCost == Infinity || n.state == Failed && h.missedInARow() > 0 {
		return Infinity
	}
	cost := max(n.txCost, 1)
	if n.iface.LinkQuality && max(rx, cost) >= etxUnit { // lower costs are an operator's, and no ETX
		cost = int(min(int64(max(rx, etxUnit))*int64(max(cost, etxUnit))/etxUnit, Infinity))
	}
	if n.state == Failed || n.pathMTU > 0 || h.hasStopped() {
		cost += lastResort
	}
	return addMetrics(cost, n.timing.penalty(&n.iface.Interface))
}

func (r *Router) updateCost(n *neighbor) {
	old := n.cost
	n.cost = n.currentCost()
	if n.cost == old {
		return
	}
	if old == Infinity { // the neighbour may have missed anything
		n.iface.wantsRoutes = true
		r.dumpSoon(n.iface)
	}
	r.changed = r.changed || max(old, n.cost) >= lastResort
	r.reselectVia(n)
}

// SetLinkState takes a verdict on a link. It holds until the next one, or until the neighbour is gone.
func (r *Router) SetLinkState(hop Hop, state LinkState, now time.Time) {
	if n := r.neighbors[hop]; n != nil && n.state != state {
		n.state = state
		r.reassess(n, now)
	}
}

// SetPathMTU makes a link that drops large packets the last resort. Zero ends that.
func (r *Router) SetPathMTU(hop Hop, mtu int, now time.Time) {
	if n := r.neighbors[hop]; n != nil && n.pathMTU != mtu {
		n.pathMTU = mtu
		r.reassess(n, now)
	}
}

func (r *Router) reassess(n *neighbor, now time.Time) {
	r.setTime(now)
	r.changed = true
	r.updateCost(n)
	r.reselectVia(n)
	r.reselect()
}

// Links lists the neighbours, by interface.
func (r *Router) Links() (links []Link) {
	for _, i := range r.interfaces {
		for _, n := range i.neighbors {
			links = append(links, Link{
				Hop: n.Hop, RouterID: n.id, RxCost: n.rxCost(), TxCost: n.txCost, Cost: n.cost,
				Delivery: n.history().delivery(), RTT: n.timing.rtt, State: n.state, PathMTU: n.pathMTU,
			})
		}
	}
	return links
}
