package olsr

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/internal/timer"
	"meshflow/olsr/internal/valid"
	"meshflow/olsr/wire"
)

// With fisheye, a newcomer would wait 40 s to hear of distant routers. So it
// asks a neighbour for a summary: that neighbour's database, written out as the
// messages that would make it. These types go one hop, and olsrd ignores them.
const (
	typeRequest wire.Type = 221 // the body is the main address of the router that is asked
	typeSummary wire.Type = 222 // the body is a packet of TC, MID and HNA messages
	typeExcerpt wire.Type = 223 // the same, but only the part of a summary that was news
)

// exchange is the state of asking for summaries and giving them.
type exchange struct {
	askTimer, tellTimer timer.HoldDown
	lastSummary         instant
	askedOn             []*iface
}

func newExchange() exchange {
	return exchange{
		askTimer:  timer.NewHoldDown(500*time.Millisecond, 4*time.Second),
		tellTimer: timer.NewHoldDown(500*time.Millisecond, 8*time.Second),
	}
}

// meet notes a new neighbour. One that was out of reach before may know of others that were.
func (r *Router) meet(n *neighbor) {
	if findRoute(r.routes, host(n.main)) == nil {
		n.asks, n.met = 3, r.now
		r.askTimer.Trigger(r.now, 3*timer.HelloJitter) // by then it takes the link for symmetric too
	}
}

// complete reports whether the database has n, and all that n has links to.
func (r *Router) complete(n *neighbor) bool {
	known := func(a netip.Addr) bool { return r.isLocal(a) || r.routers[a] != nil && r.routers[a].lastTC != 0 }
	return known(n.main) && !slices.ContainsFunc(r.routers[n.main].edges, func(e fact[netip.Addr]) bool { return !known(e.about) })
}

func (r *Router) exchangeSummaries() {
	if r.askTimer.Fire(r.now) && !r.Quiet() {
		r.ask()
	}
	if r.tellTimer.Fire(r.now) {
		summary := r.summary()
		for _, i := range r.interfaces {
			if slices.Contains(r.askedOn, i) {
				r.tell(i, typeSummary, summary)
			}
		}
		r.askedOn = nil
		r.flood(2, true)
	}
}

// ask turns to one stranger at a time, since the first answer usually serves for all.
func (r *Router) ask() {
	strangers := slices.DeleteFunc(r.sortedNeighbors(), func(n *neighbor) bool {
		if n.asks > 0 && (n.bestLink() == nil || n.met < r.lastSummary && r.complete(n)) {
			n.asks = 0
		}
		return n.asks == 0
	})
	if len(strangers) == 0 {
		return
	}
	n := slices.MinFunc(strangers, func(a, b *neighbor) int { return cmp.Or(b.asks-a.asks, cmp.Compare(a.cost(), b.cost())) })
	n.asks--
	r.enqueue(n.bestLink().iface, r.newMessage(typeRequest, time.Second, 1, n.main.AsSlice()), true)
	r.askTimer.Trigger(r.now, 0)
}

func (r *Router) receiveRequest(in *iface, m *wire.Message) {
	if asked, _ := netip.AddrFromSlice(m.Body); asked == r.main && !r.Quiet() && !slices.Contains(r.askedOn, in) {
		r.askedOn = append(r.askedOn, in)
		r.tellTimer.Trigger(r.now, r.jitter(timer.HelloJitter))
	}
}

const summaryOverhead = wire.PacketHeaderSize + 8 + 16

func (r *Router) tell(out *iface, t wire.Type, messages []wire.Message) {
	if out.Silent { // no relayed message would keep alive what it told
		return
	}
	if r.Quiet() {
		return
	}
	for piece := range fill(messages, r.room(out)-summaryOverhead) {
		r.enqueue(out, r.newMessage(t, time.Second, 1, wire.Packet{Messages: piece}.Append(nil)), true)
	}
}

// receiveSummary passes on what was news, if a neighbour of ours is out of the sender's reach.
func (r *Router) receiveSummary(sender *neighbor, m *wire.Message) error {
	packet, err := wire.Parse(m.Body, r.addrSize())
	if err != nil {
		return malformed(err)
	}
	if m.Type == typeSummary {
		sender.asks, r.lastSummary = 0, r.now
	}
	var news []wire.Message
	var errs errorList
	for _, inner := range packet.Messages {
		isNews, refusal := r.absorbHearsay(&inner)
		errs.add(refusal)
		if isNews {
			news = append(news, inner)
		}
	}
	heard := r.reach(sender)
	for _, out := range r.interfaces {
		if slices.ContainsFunc(r.links, func(l *link) bool {
			_, near := heard[l.neighbor.main]
			return l.iface == out && l.cost != Unusable && l.neighbor != sender && !near
		}) {
			r.tell(out, typeExcerpt, news)
		}
	}
	return errs.orNil()
}

// absorbHearsay uses a message of a summary unless we may know better. There,
// MID and HNA messages bear the sequence number of their originator's TC.
func (r *Router) absorbHearsay(m *wire.Message) (isNews bool, err error) {
	if r.isLocal(m.Originator) || !valid.RouterAddress(m.Originator) || r.inConflict(m.Originator) {
		return false, nil
	}
	from, err := r.routerFor(m.Originator)
	if err != nil {
		return false, err
	}
	const plausibleLead = 8192
	lead, before := m.Seq-from.tcSeq, r.newsCount
	if isTC := m.Type == r.tcType(); isTC && (from.lastTC == 0 || lead > 0 && lead <= plausibleLead) || !isTC && lead == 0 {
		err = r.absorb(from, m)
	}
	isNews, from.untold = from.untold || r.newsCount != before, false
	return isNews, err
}

// summary leaves out this router, which speaks for itself.
func (r *Router) summary() (messages []wire.Message) {
	messages = make([]wire.Message, 0, len(r.routers))
	var edges []wire.Entry
	for _, main := range slices.SortedFunc(maps.Keys(r.routers), netip.Addr.Compare) {
		from := r.routers[main]
		if len(from.edges) == 0 {
			continue
		}
		add := func(t wire.Type, seq uint16, until instant, body []byte) {
			messages = append(messages, wire.Message{Type: t, Validity: timer.RemainingValidity(until - r.now), Originator: main, Seq: seq, Body: body})
		}
		edges = edges[:0]
		for _, e := range from.edges {
			edges = append(edges, wire.Entry{Addr: e.about, Quality: r.config.Metric.encode(e.quality)})
		}
		tcs := r.fragment(from.ansn, edges, summaryOverhead)
		for i, tc := range tcs {
			add(r.tcType(), from.tcSeq-uint16(len(tcs)-1-i), soonest(from.edges), tc.Encode(r.tcType()))
		}
		for _, piece := range parts(r, subjects(from.aliases), r.addrSize(), summaryOverhead) {
			add(wire.TypeMID, from.tcSeq, soonest(from.aliases), wire.EncodeMID(piece))
		}
		for _, piece := range parts(r, subjects(from.networks), 2*r.addrSize(), summaryOverhead) {
			add(wire.TypeHNA, from.tcSeq, soonest(from.networks), wire.EncodeHNA(piece))
		}
	}
	return messages
}

func soonest[T any](facts []fact[T]) instant {
	return slices.MinFunc(facts, func(a, b fact[T]) int { return cmp.Compare(a.validUntil, b.validUntil) }).validUntil
}
