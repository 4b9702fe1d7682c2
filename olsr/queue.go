package olsr

import (
	"cmp"
	"iter"
	"math"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/internal/timer"
	"meshflow/olsr/wire"
)

// An iface is an interface with the messages that wait for it.
type iface struct {
	Interface
	packetSeq  uint16
	nextHello  instant
	helloTimer timer.HoldDown
	queue      []waiting
	queued     int // bytes
	flushAt    instant
	// weakest is the share of our packets that reach the worst neighbour that routes depend on.
	weakest   float64
	narrowMTU int // of its narrowest link, or 0
}

func (r *Router) newIface(i Interface) *iface {
	return &iface{
		Interface: i, packetSeq: uint16(r.rand.Uint32()), nextHello: r.now + r.jitter(timer.HelloJitter), flushAt: never, weakest: 1,
		helloTimer: timer.NewHoldDown(100*time.Millisecond, cmp.Or(i.HelloInterval, r.config.HelloInterval)),
	}
}

func (r *Router) helloTimes(i *iface) (interval, validity time.Duration) {
	return cmp.Or(i.HelloInterval, r.config.HelloInterval), cmp.Or(i.HelloValidity, r.config.HelloValidity)
}

type waiting struct {
	wire.Message
	copies int // still to send
	urgent bool
}

// Broadcasts are not acknowledged, so over a chain of lossy links few floods
// would arrive. Messages are therefore repeated until they reach the weakest
// neighbour this likely. A lossless mesh repeats nothing.
const (
	newsDelivery     = 0.97
	meshWideDelivery = 0.85
	summaryDelivery  = 0.45
	helloDelivery    = 0.4 // in each interval
	maxCopies        = 5
	maxQueued        = 32 << 10 // bytes, beyond which nothing is repeated
)

func (i *iface) copies(delivery float64) int {
	if i.weakest >= delivery {
		return 1
	}
	return int(min(math.Ceil(math.Log1p(-delivery)/math.Log1p(-i.weakest)), maxCopies))
}

// enqueue has a message leave with the next HELLO, or sooner if it is urgent or a packet is full.
func (r *Router) enqueue(i *iface, m wire.Message, urgent bool) {
	w := waiting{m, 1, urgent}
	switch {
	case m.Type == typeSummary || m.Type == typeExcerpt: // it is large, and the floods that it stands for will come anyway
		w.copies = i.copies(summaryDelivery)
	case urgent:
		w.copies = i.copies(newsDelivery)
	case meshWide(&m), m.Type == wire.TypeJoin:
		w.copies = i.copies(meshWideDelivery)
	}
	i.queue, i.queued = append(i.queue, w), i.queued+m.Size()
	if urgent || i.queued > r.room(i)*3/4 {
		i.flushAt = min(i.flushAt, r.now+newsJitter/2+r.jitter(newsJitter/2))
	}
}

// recall takes an originator's messages of one type out of the queue, and reports whether one was urgent.
func (i *iface) recall(t wire.Type, originator netip.Addr) (urgent bool) {
	i.queue = slices.DeleteFunc(i.queue, func(w waiting) bool {
		if w.Type != t || w.Originator != originator {
			return false
		}
		i.queued, urgent = i.queued-w.Size(), urgent || w.urgent
		return true
	})
	return urgent
}

// sendQueue sends what waits. HELLOs go first: they may be what makes the neighbours accept the rest.
func (r *Router) sendQueue(i *iface, messages ...wire.Message) {
	queue, crowded := i.queue, i.queued > maxQueued
	i.queue, i.queued, i.flushAt = queue[:0], 0, never // repeats overwrite only what has been taken
	messages = slices.Grow(messages, len(queue))
	for _, w := range queue {
		messages = append(messages, w.Message)
		if w.copies--; w.copies == 0 || crowded {
			continue
		}
		i.queue, i.queued = append(i.queue, w), i.queued+w.Size()
		if w.urgent && i.flushAt == never {
			i.flushAt = r.now + timer.Jittered(r.rand, repeatInterval)
		}
	}
	clear(queue[len(i.queue):])
	r.send(i, messages)
}

// repeatInterval outlasts a burst of interference.
const repeatInterval = 150 * time.Millisecond

// room returns how many bytes of messages fit in a packet that reaches all neighbours.
func (r *Router) room(i *iface) int { return r.roomIn(min(i.MTU, cmp.Or(i.narrowMTU, i.MTU))) }

func (r *Router) roomIn(mtu int) int {
	const udp, olsrdLimit = 8, 1500
	ip := 20
	if r.main.Is6() {
		ip = 40
	}
	return min(mtu, olsrdLimit) - ip - udp - wire.PacketHeaderSize
}

// fill yields the messages in runs of at most room bytes, or of a single one that is larger.
func fill(messages []wire.Message, room int) iter.Seq[[]wire.Message] {
	return func(yield func([]wire.Message) bool) {
		for len(messages) > 0 {
			n, size := 1, messages[0].Size()
			for ; n < len(messages) && size+messages[n].Size() <= room; n++ {
				size += messages[n].Size()
			}
			if !yield(messages[:n]) {
				return
			}
			messages = messages[n:]
		}
	}
}

func (r *Router) send(i *iface, messages []wire.Message) {
	for piece := range fill(messages, r.room(i)) {
		size := wire.PacketHeaderSize
		for _, m := range piece {
			size += m.Size()
		}
		i.packetSeq++
		r.outbox = append(r.outbox, Packet{i.Name, wire.Packet{Seq: i.packetSeq, Messages: piece}.Append(make([]byte, 0, size))})
		r.stats.PacketsSent++
		r.stats.BytesSent += uint64(size)
	}
}
