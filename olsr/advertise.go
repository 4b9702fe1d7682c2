package olsr

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/internal/timer"
	"meshflow/olsr/wire"
)

// advertiser is the state of the messages that the router floods.
type advertiser struct {
	messageSeq       uint16
	sent             sentCounter
	ansn             uint16
	tcStale          bool    // the links have changed, so the next TC needs a new ANSN
	lastChange       instant // of the TC's content
	tcRound          int
	nextTC           instant
	nextMID, nextHNA instant
	tcTimer          timer.HoldDown
	repeats          int  // of a triggered TC that are still to come
	linkLost         bool // the next triggered TC reports a lost link, and so leaves at once

	transitCost    Cost // added to each link in TCs
	withdrawn      []netip.Prefix
	withdrawnUntil instant
}

const minTCGap = 400 * time.Millisecond

func (r *Router) startAdvertising() {
	r.advertiser = advertiser{
		messageSeq: uint16(r.rand.Uint32()), ansn: uint16(r.rand.Uint32()), nextTC: r.now + timer.Jittered(r.rand, r.config.TCInterval),
		tcTimer: timer.NewHoldDown(minTCGap, r.config.TCInterval),
	}
}

// triggerHellos sends HELLOs soon.
func (r *Router) triggerHellos() {
	for _, i := range r.interfaces {
		i.helloTimer.Trigger(r.now, r.jitter(timer.HelloJitter))
	}
}

// triggerTC floods the router's links, addresses and networks soon. It does so
// more than once: the first TC may leave before the MPRs that relay it are selected.
func (r *Router) triggerTC() {
	r.tcTimer.SetBackoff(minTCGap, r.maxTCGap())
	r.tcTimer.Trigger(r.now, timer.HelloJitter+r.jitter(timer.HelloJitter))
	r.repeats = 2
}

func (r *Router) advertise() {
	if r.tcTimer.Fire(r.now) {
		r.floodChange()
		if r.repeats > 0 && !r.moving() && !r.starved() { // among moving routers, the next change soon brings another
			r.repeats--
			r.tcTimer.Trigger(r.now, r.jitter(timer.HelloJitter))
		}
	} else if r.now >= r.nextTC {
		r.flood(r.fisheyeTTL(), routine)
	}
	for _, i := range r.interfaces {
		if i.helloTimer.Fire(r.now) || r.now >= i.nextHello {
			r.sendQueue(i, r.hellos(i, false)...)
			interval, _ := r.helloTimes(i)
			i.nextHello = r.now + timer.Jittered(r.rand, interval)/time.Duration(i.copies(helloDelivery))
		} else if r.now >= i.flushAt {
			r.sendQueue(i)
		}
	}
}

func (r *Router) floodChange() {
	if !r.linkLost {
		r.flood(255, urgent)
		return
	}
	r.linkLost = false
	r.flood(255, immediate)
	for _, i := range r.interfaces {
		i.flushAt = r.now
	}
}

// startupRounds is how many TCs of a new router cross the whole mesh.
const startupRounds = 32

// fisheyeTTL returns the TTL of a periodic TC, on olsrd's schedule. Once the links have been
// stable for a whole cycle, all but the mesh-wide TC are limited to two hops.
func (r *Router) fisheyeTTL() uint8 {
	cycle := [...]uint8{2, 8, 2, 16, 2, 8, 2, 255}
	r.tcRound++
	if r.tcRound == startupRounds+len(cycle)+1 {
		r.tcRound -= len(cycle)
	}
	if !r.config.Fisheye || r.config.Metric == MetricHops || r.tcRound <= startupRounds {
		return 255
	}
	if r.inConflict(r.main) { // distant routers see the conflict only while they hear both sides
		return 255
	}
	ttl := cycle[(r.tcRound-1)%len(cycle)]
	if ttl < 255 && !r.tcStale && r.now-r.lastChange > instant(len(cycle))*r.config.TCInterval {
		return cycle[0]
	}
	return ttl
}

func (r *Router) tcType() wire.Type {
	if r.config.Metric == MetricHops {
		return wire.TypeTC
	}
	return wire.TypeLQTC
}

// splitToFit cuts a list into pieces that fit a packet on every interface, with overhead bytes to spare.
func splitToFit[T any](r *Router, items []T, itemSize, overhead int) [][]T {
	n := max(1, len(items))
	for _, i := range r.interfaces {
		n = min(n, (r.maxPayload(i)-wire.HeaderSize(r.addrSize())-overhead)/itemSize)
	}
	return slices.Collect(slices.Chunk(items, max(1, n)))
}

func (r *Router) newMessage(t wire.Type, validity time.Duration, ttl uint8, body []byte) wire.Message {
	r.messageSeq++
	r.sent.add(r.now)
	return wire.Message{Type: t, Validity: wire.TimeOf(validity), Originator: r.main, TTL: ttl, Seq: r.messageSeq, Body: body}
}

func (r *Router) hellos(out *iface, leaving bool) (messages []wire.Message) {
	var listed []wire.Link
	for _, l := range r.links {
		entry := wire.Link{Entry: wire.Entry{Addr: l.remote, Quality: r.config.Metric.encode(l.quality)}, Type: l.state}
		switch n := l.neighbor; {
		case leaving:
			entry.Type = wire.LinkLost
		case n.isMPR:
			entry.Neighbor = wire.NeighborMPR
		case n.symmetric():
			entry.Neighbor = wire.NeighborSymmetric
		}
		if l.iface != out {
			entry.Type = wire.LinkUnspecified
		}
		listed = append(listed, entry)
	}
	const overhead = 4 + 4*8 // the fixed part, and a block for each link code in use
	pieces := splitToFit(r, listed, wire.EntrySize(r.helloType(), r.addrSize()), overhead)
	if len(pieces) == 0 {
		pieces = append(pieces, nil)
	}
	interval, validity := r.helloTimes(out)
	for _, links := range pieces {
		body := wire.Hello{Interval: wire.TimeOf(interval), Willingness: r.config.Willingness, Links: links}.Encode(r.helloType())
		body[featuresAt] = byte(r.ownFeatures())
		messages = append(messages, r.newMessage(r.helloType(), validity, 1, body))
	}
	return messages
}

// flood sends the TC, MID and HNA messages, unless the router relies on a controller.
func (r *Router) flood(tcTTL uint8, p priority) {
	r.nextTC = r.now + timer.Jittered(r.rand, r.config.TCInterval)
	if !r.Quiet() {
		r.floodFor(never, tcTTL, p)
	}
}

// floodFor sends the TC, MID and HNA messages with a validity of at most maxValidity.
func (r *Router) floodFor(maxValidity time.Duration, tcTTL uint8, p priority) {
	send := func(t wire.Type, validity time.Duration, ttl uint8, body []byte) {
		m := r.newMessage(t, min(validity, maxValidity), ttl, body)
		for _, i := range r.interfaces {
			r.enqueue(i, m, p)
		}
	}
	// Every usable neighbour is listed: olsrd uses an edge only if both ends advertise it.
	var edges []wire.Entry
	for _, n := range r.sortedNeighbors() {
		if l := n.bestLink(); l != nil {
			edges = append(edges, wire.Entry{Addr: n.main, Quality: r.config.Metric.encode(r.advertisedQuality(l))})
		}
	}
	if len(edges) == 0 {
		return
	}
	if r.tcStale {
		r.ansn++
		r.tcStale, r.lastChange = false, r.now
	}
	for _, tc := range r.fragment(r.ansn, edges, 0) {
		send(r.tcType(), r.config.TCValidity, tcTTL, tc.Encode(r.tcType()))
	}
	if r.dueWithTC(&r.nextMID, r.config.MIDInterval, p) {
		for _, piece := range splitToFit(r, r.ownAliases(), r.addrSize(), 0) {
			send(wire.TypeMID, cmp.Or(r.config.MIDValidity, r.config.TCValidity), 255, wire.EncodeMID(piece))
		}
	}
	if r.dueWithTC(&r.nextHNA, r.config.HNAInterval, p) {
		for _, piece := range splitToFit(r, r.networks, 2*r.addrSize(), 0) {
			send(wire.TypeHNA, cmp.Or(r.config.HNAValidity, r.config.TCValidity), 255, wire.EncodeHNA(piece))
		}
	}
	if r.now > r.withdrawnUntil {
		r.withdrawn = nil
	}
	for _, piece := range splitToFit(r, r.withdrawn, 2*r.addrSize(), 0) {
		send(wire.TypeHNA, withdrawValidity/2, 255, wire.EncodeHNA(piece))
	}
}

// SetTransitCost makes all paths through the router dearer, up to the cost of a last resort. Paths to it and from it
// stay as they are, because only TCs carry the cost, and only for leaving the router. It has no effect with MetricHops.
func (r *Router) SetTransitCost(cost Cost, now time.Time) {
	r.setTime(now)
	if cost != r.transitCost {
		r.transitCost, r.tcStale = cost, true
		r.revision.Shape++
		r.triggerTC()
	}
}

func (r *Router) advertisedQuality(l *link) quality {
	if r.transitCost == 0 {
		return l.quality
	}
	etx := l.cost.ETX() + r.transitCost.ETX()
	if etx >= maxFixedCost {
		return lastResort
	}
	return CostRule{Value: max(etx, 1)}.apply(l.quality)
}

// dueWithTC reports whether a message must leave with this TC, since the next would be too late. If so, it restarts the interval.
func (r *Router) dueWithTC(due *instant, interval time.Duration, p priority) bool {
	if p == routine && r.nextTC <= *due {
		return false
	}
	*due = r.now + interval
	return true
}

// OLSR has no withdrawal, so a network is announced once more with a validity below withdrawValidity.
const withdrawValidity = 200 * time.Millisecond

// withdraw marks the networks that are not kept. Every flood of the next minute withdraws them.
func (r *Router) withdraw(kept []netip.Prefix) {
	const withdrawPeriod = time.Minute
	gone := slices.DeleteFunc(slices.Concat(r.networks, r.withdrawn), func(p netip.Prefix) bool { return slices.Contains(kept, p) })
	r.withdrawn, r.withdrawnUntil = gone[:min(len(gone), maxNetworksPerRouter)], r.now+withdrawPeriod
}

func (r *Router) fragment(ansn uint16, edges []wire.Entry, overhead int) (tcs []wire.TC) {
	for i, piece := range splitToFit(r, edges, wire.EntrySize(r.tcType(), r.addrSize()), 4+overhead) {
		tcs = append(tcs, wire.TC{ANSN: ansn, Neighbors: piece})
		if r.config.Metric == MetricHops {
			continue
		}
		tcs[i].Lower, tcs[i].Upper = wire.OpenBorder, wire.OpenBorder
		if i > 0 {
			before := tcs[i-1].Neighbors
			tcs[i].Lower = wire.Border(before[len(before)-1].Addr, piece[0].Addr)
			tcs[i-1].Upper = tcs[i].Lower
		}
	}
	return tcs
}

// Leave returns the last packets to send. They make the mesh forget the router at once.
func (r *Router) Leave(now time.Time) []Packet {
	r.setTime(now)
	emptyTC := wire.TC{ANSN: r.ansn + 1}
	if r.config.Metric != MetricHops {
		emptyTC.Lower, emptyTC.Upper = wire.OpenBorder, wire.OpenBorder
	}
	var first []wire.Message
	if !r.Quiet() {
		first = append(first, r.newMessage(r.tcType(), r.config.TCValidity, 255, emptyTC.Encode(r.tcType())))
	}
	for _, i := range r.interfaces {
		// The TC goes first, while the neighbours still relay for us.
		r.send(i, slices.Concat(first, r.hellos(i, true)))
	}
	packets := r.outbox
	r.outbox = nil
	return packets
}
