package olsr

import (
	"cmp"
	"iter"
	"math"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"meshflow/olsr/internal/timer"
	"meshflow/olsr/wire"
)

// An iface is an interface with the messages that wait for it.
type iface struct {
	Interface
	packetSeq  uint16
	nextHello  instant
	helloTimer timer.HoldDown
	queue      []queuedMessage
	queued     int // bytes
	flushAt    instant
	flushedAt  instant
	repeats    *rate.Limiter // bytes
	// worstDelivery is the share of our packets that reach the worst neighbour that routes depend on.
	worstDelivery float64
	pathMTU       int // the lowest of its links, or 0
}

func (r *Router) newIface(i Interface) *iface {
	return &iface{
		Interface: i, packetSeq: uint16(r.rand.Uint32()), nextHello: r.now + r.jitter(timer.HelloJitter), flushAt: never, worstDelivery: 1,
		helloTimer: timer.NewHoldDown(100*time.Millisecond, cmp.Or(i.HelloInterval, r.config.HelloInterval)),
		repeats:    rate.NewLimiter(repeatRate, repeatBurst),
	}
}

func (r *Router) helloTimes(i *iface) (interval, validity time.Duration) {
	return r.helloInterval(i, cmp.Or(i.HelloInterval, r.config.HelloInterval)), cmp.Or(i.HelloValidity, r.config.HelloValidity)
}

// A priority says how long a message may wait for others to share its packet.
type priority int8

const (
	routine   priority = iota // until the next HELLO
	urgent                    // for urgentJitter
	immediate                 // for failoverJitter: packets are being lost until it arrives
)

const (
	urgentJitter = 40 * time.Millisecond
	// minPacketGap gathers immediate messages while many come.
	minPacketGap = 15 * time.Millisecond
)

type queuedMessage struct {
	wire.Message
	copies   int // still to send
	priority priority
}

// Broadcasts are not acknowledged, so over a chain of lossy links few floods
// would arrive. Messages are therefore repeated until they reach the worst
// neighbour with these probabilities. A lossless mesh repeats nothing.
const (
	urgentDelivery   = 0.97
	meshWideDelivery = 0.85
	syncDelivery     = 0.45
	helloDelivery    = 0.4 // in each interval
	maxCopies        = 5
	reportCopies     = 3
	// Loss may come from congestion, so repeats have a budget, in bytes and in bytes a second. Routine ones may use only half.
	// The burst lets a large lossy mesh start.
	repeatBurst, repeatRate = 256 << 10, 2 << 10
)

func (i *iface) copies(delivery float64) int {
	if i.worstDelivery >= delivery {
		return 1
	}
	return int(min(math.Ceil(math.Log1p(-delivery)/math.Log1p(-i.worstDelivery)), maxCopies))
}

// enqueue queues a message. It leaves with the next HELLO, or sooner if it is urgent or a packet is full.
func (r *Router) enqueue(i *iface, m wire.Message, p priority) {
	if r.starved() {
		p = routine
	}
	q := queuedMessage{m, 1, p}
	switch {
	case m.Type == typeSyncReply || m.Type == typeSyncUpdate: // large, and periodic floods bring the same data later
		q.copies = i.copies(syncDelivery)
	case m.Type == typeSilence: // it may have to pass full queues, and if the link works, any copy proves that
		q.copies = reportCopies
	case p >= urgent:
		q.copies = i.copies(urgentDelivery)
	case meshWide(&m), m.Type == wire.TypeJoin:
		q.copies = i.copies(meshWideDelivery)
	}
	// Among moving routers some link is always at its limit, and news is soon out of date.
	if r.moving() && p != immediate || r.starved() {
		q.copies = 1
	}
	i.push(q)
	switch {
	case p == immediate:
		i.flushAt = min(i.flushAt, max(r.now+r.jitter(failoverJitter), i.flushedAt+minPacketGap))
	case p == urgent || i.queued > r.maxPayload(i)*3/4:
		i.flushAt = min(i.flushAt, r.now+urgentJitter/2+r.jitter(urgentJitter/2))
	}
}

func (i *iface) push(q queuedMessage) {
	i.queue = append(i.queue, q)
	i.queued += q.Size()
}

// dequeue removes an originator's messages of one type from the queue, and returns their highest priority.
func (i *iface) dequeue(t wire.Type, originator netip.Addr) (highest priority) {
	i.queue = slices.DeleteFunc(i.queue, func(q queuedMessage) bool {
		if q.Type != t || q.Originator != originator {
			return false
		}
		i.queued -= q.Size()
		highest = max(highest, q.priority)
		return true
	})
	return highest
}

// sendQueue sends the given HELLOs and then the queue. HELLOs go first: they may be what makes the neighbours accept the rest.
func (r *Router) sendQueue(i *iface, messages ...wire.Message) {
	queue := i.queue
	i.flushedAt = r.now
	i.queue, i.queued, i.flushAt = queue[:0], 0, never // repeats reuse the array, but only entries that the loop has passed
	messages = slices.Grow(messages, len(queue))
	for _, q := range queue {
		messages = append(messages, q.Message)
		q.copies--
		if q.copies == 0 || !i.mayRepeat(q, r.epoch.Add(r.now)) {
			continue
		}
		i.push(q)
		if q.priority >= urgent {
			i.flushAt = min(i.flushAt, r.now+timer.Jittered(r.rand, repeatIntervals[q.priority]))
		}
	}
	clear(queue[len(i.queue):])
	r.send(i, messages)
}

// repeatIntervals outlast a burst of interference, unless the message cannot wait so long.
var repeatIntervals = [...]time.Duration{urgent: 150 * time.Millisecond, immediate: 30 * time.Millisecond}

func (i *iface) mayRepeat(q queuedMessage, now time.Time) bool {
	if q.priority == routine && i.repeats.TokensAt(now) < repeatBurst/2 {
		return false
	}
	return i.repeats.AllowN(now, q.Size())
}

// maxPayload returns how many bytes of messages fit in a packet that reaches all neighbours.
func (r *Router) maxPayload(i *iface) int {
	return r.maxPayloadAt(min(i.MTU, cmp.Or(i.pathMTU, i.MTU))) - i.Overhead
}

func (r *Router) maxPayloadAt(mtu int) int {
	const udp, olsrdLimit = 8, 1500
	ip := 20
	if r.main.Is6() {
		ip = 40
	}
	return min(mtu, olsrdLimit) - ip - udp - wire.PacketHeaderSize
}

// packetize yields the messages in runs of at most limit bytes, or of a single one that is larger.
func packetize(messages []wire.Message, limit int) iter.Seq[[]wire.Message] {
	return func(yield func([]wire.Message) bool) {
		for len(messages) > 0 {
			n, size := 1, messages[0].Size()
			for ; n < len(messages) && size+messages[n].Size() <= limit; n++ {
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
	for piece := range packetize(messages, r.maxPayload(i)) {
		size := wire.PacketHeaderSize
		for _, m := range piece {
			size += m.Size()
		}
		i.packetSeq++
		data := wire.Packet{Seq: i.packetSeq, Messages: piece}.Append(make([]byte, 0, size))
		r.outbox = append(r.outbox, Packet{i.Name, data})
		r.stats.PacketsSent++
		r.stats.BytesSent += uint64(size)
	}
}
