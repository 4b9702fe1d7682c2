package babel

import (
	"net/netip"
	"slices"
	"time"

	"meshflow/babel/internal/wire"
)

const (
	// After a new neighbour, so many Hellos follow each other within quickHelloInterval. Both ends then soon trust the link.
	quickHellos, quickHelloInterval = 3, 100 * time.Millisecond
	hellosPerIHU                    = 3
	// A full update is sent in parts, which a slow radio's queue can hold.
	dumpPart, dumpPause = 1000, 100 * time.Millisecond
	// dumpSpacing bounds the full updates that neighbours can ask for.
	dumpSpacing = 500 * time.Millisecond
)

type iface struct {
	Interface
	neighbors []*neighbor

	helloSeqno  uint16
	helloAt     instant
	quickHellos int // that are still to come

	isNew       bool // neighbours may hold routes from an earlier life
	wantsRoutes bool // a wildcard request is due

	dumpAt, lastDump instant  // of full updates
	skipsDump        bool     // the next one is left out if nothing has changed
	retractsDenied   bool     // the next one retracts what the filter denies
	dump             []*entry // the rest of the one under way

	triggered []*entry
	flushAt   instant
}

// SetInterfaces replaces the set of interfaces. Neighbours survive on those that keep their name and link-local address.
func (r *Router) SetInterfaces(interfaces []Interface, now time.Time) {
	r.setTime(now)
	old := r.interfaces
	byName := map[string]*iface{}
	r.interfaces = nil
	for _, settings := range interfaces {
		i := r.byName[settings.Name]
		if i == nil || i.LinkLocal != settings.LinkLocal {
			i = &iface{
				isNew: true, helloSeqno: uint16(r.rand.Uint32()), helloAt: never, dumpAt: never, flushAt: never, lastDump: -dumpSpacing,
			}
		}
		if i.Interface != settings {
			i.Interface = settings
			r.resynchronize(i)
		}
		byName[i.Name] = i
		r.interfaces = append(r.interfaces, i)
	}
	r.byName = byName
	for _, i := range old {
		for byName[i.Name] != i && len(i.neighbors) > 0 {
			r.removeNeighbor(i.neighbors[0])
		}
	}
	r.reselect()
}

// Resynchronize exchanges all state with the neighbours on an interface, for an owner that has had to drop packets.
func (r *Router) Resynchronize(name string, now time.Time) {
	r.setTime(now)
	if i := r.byName[name]; i != nil {
		r.resynchronize(i)
		r.reselect()
	}
}

// resynchronize exchanges all state with an interface's neighbours, after its settings have changed.
func (r *Router) resynchronize(i *iface) {
	i.wantsRoutes, i.retractsDenied = true, !i.isNew
	r.hurryHellos(i)
	r.dumpSoon(i)
	for _, n := range i.neighbors {
		r.updateCost(n)
	}
}

func (r *Router) hurryHellos(i *iface) {
	i.quickHellos = quickHellos
	i.helloAt = min(i.helloAt, r.soon(quickHelloInterval))
	r.wakeAt(i.helloAt)
}

func (r *Router) dumpSoon(i *iface) {
	i.skipsDump = false
	i.dumpAt = min(i.dumpAt, max(r.soon(quickHelloInterval), i.lastDump+dumpSpacing))
	r.wakeAt(i.dumpAt)
}

func (r *Router) flushBy(i *iface, deadline instant) {
	i.flushAt = min(i.flushAt, deadline)
	r.wakeAt(i.flushAt)
}

// sendTo queues a message for one neighbour.
func (r *Router) sendTo(n *neighbor, m wire.Message) {
	if len(n.outbox) >= maxQueued {
		r.stats.OverLimit++
		return
	}
	n.outbox = append(n.outbox, m)
	r.flushBy(n.iface, r.soon(urgentDelay))
}

func (i *iface) newWriter() *wire.Writer {
	const leastMTU, largestMTU, headers = 1280, 1500, 40 + 8
	return &wire.Writer{MaxSize: min(max(i.MTU, leastMTU), largestMTU) - headers - i.Overhead}
}

func (r *Router) collect(packets []Packet, i *iface, to netip.Addr, w *wire.Writer) []Packet {
	for _, data := range w.Packets() {
		r.stats.PacketsSent++
		r.stats.BytesSent += uint64(len(data))
		packets = append(packets, Packet{i.Name, to, data})
	}
	return packets
}

// flush adds an interface's packets that are due. Whatever else is waiting goes with them.
func (r *Router) flush(i *iface, packets []Packet) []Packet {
	defer func() { r.wakeAt(min(i.helloAt, i.dumpAt, i.flushAt)) }()
	if r.now < min(i.helloAt, i.dumpAt, i.flushAt) {
		return packets
	}
	group := i.newWriter()
	withHello := r.now >= i.helloAt
	if withHello {
		r.writeHello(i, group)
	}
	if i.isNew {
		group.Add(i.wildcardRetraction())
	}
	if i.wantsRoutes {
		group.Add(wire.RouteRequest{})
	}
	i.isNew, i.wantsRoutes, i.flushAt = false, false, never
	if r.now >= i.dumpAt || withHello && i.dumpAt < i.helloAt {
		r.beginDump(i)
	}
	updates := r.takeUpdates(i)
	if !i.Unicast {
		r.writeUpdates(group, i, netip.Addr{}, updates)
	}
	packets = r.collect(packets, i, netip.Addr{}, group)
	for _, n := range i.neighbors {
		w := i.newWriter()
		if i.Unicast {
			r.writeUpdates(w, i, n.Neighbor, updates)
		}
		for _, m := range n.outbox {
			w.Add(m)
		}
		n.outbox = nil
		packets = r.collect(packets, i, n.Neighbor, w)
	}
	return packets
}

// writeHello adds the IHUs to every third Hello. One that brings news, or may well be lost, goes with each.
func (r *Router) writeHello(i *iface, w *wire.Writer) {
	w.Add(wire.Hello{Seqno: i.helloSeqno, Interval: i.HelloInterval, Timestamped: i.Timestamps, Sent: r.timestamp()})
	for _, n := range i.neighbors {
		rxCost := n.rxCost()
		if i.helloSeqno%hellosPerIHU != 0 && i.quickHellos == 0 && rxCost == n.toldRxCost && n.isLossless() {
			continue
		}
		n.toldRxCost = rxCost
		w.Add(wire.IHU{
			Address: n.Neighbor, RxCost: uint16(rxCost), Interval: hellosPerIHU * i.HelloInterval,
			Timestamped: n.timing.heard, HelloSent: n.timing.helloSent, HelloReceived: n.timing.helloReceived,
		})
	}
	i.helloSeqno++
	i.quickHellos = max(i.quickHellos-1, 0)
	i.helloAt = r.soon(i.HelloInterval/5) + i.HelloInterval*4/5
	if i.quickHellos > 0 {
		i.helloAt = min(i.helloAt, r.soon(quickHelloInterval))
	}
}

func (n *neighbor) isLossless() bool {
	return n.history().isLossless() && n.txCost < Infinity && (!n.iface.LinkQuality || n.txCost <= n.iface.RxCost)
}

// beginDump starts a full update. While nothing changes and nothing is lost, it leaves out every second one.
func (r *Router) beginDump(i *iface) {
	isLossy := func(n *neighbor) bool { return !n.isLossless() }
	skips := i.skipsDump && r.changedAt < i.lastDump && !slices.ContainsFunc(i.neighbors, isLossy)
	i.dumpAt, i.skipsDump = r.now+i.UpdateInterval, !skips
	if !skips && len(i.dump) == 0 {
		i.lastDump = r.now
		i.dump = r.sortForPacking(slices.Clone(r.entries))
	}
}

// statedUpdateInterval allows for the full update that may be left out.
func (i *iface) statedUpdateInterval() time.Duration { return 2 * i.UpdateInterval }

func (i *iface) wildcardRetraction() wire.Update {
	return wire.Update{Metric: Infinity, Interval: i.statedUpdateInterval()}
}
