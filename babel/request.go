package babel

import (
	"time"

	"meshflow/babel/internal/wire"
)

const (
	requestHops = 64
	// An unanswered request is repeated after firstRetry, and then ever more slowly.
	firstRetry, lastRetry = 250 * time.Millisecond, 16 * time.Second
	// duplicateTime is how long equal requests count as one. It is shorter than firstRetry, so that retries pass.
	duplicateTime = 200 * time.Millisecond
	// answerTime is how long the answer to a forwarded request is passed on at once.
	answerTime = 10 * time.Second
)

// A request is a seqno request that the router has sent.
type request struct {
	id       RouterID
	seqno    uint16
	to       *neighbor
	sentAt   instant
	repeatAt instant
}

func (q *request) covers(id RouterID, seqno uint16, to *neighbor) bool {
	return q != nil && q.id == id && !newer(seqno, q.seqno) && q.to == to
}

func (q *request) isAnsweredBy(a advertisement) bool {
	return a.metric < Infinity && (a.id != q.id || !newer(q.seqno, a.seqno))
}

// askForSeqno asks for the update that would make a route feasible (RFC 8966, section 3.8.2).
func (r *Router) askForSeqno(e *entry, rt *route) {
	s := e.source(rt.id)
	if s == nil { // the source table is full
		return
	}
	seqno, wait := s.seqno+1, firstRetry
	if e.asked.covers(rt.id, seqno, rt.neighbor) {
		if r.now < e.asked.repeatAt {
			return
		}
		wait = min(2*(e.asked.repeatAt-e.asked.sentAt), lastRetry)
	}
	e.asked = &request{id: rt.id, seqno: seqno, to: rt.neighbor, sentAt: r.now, repeatAt: r.now + wait}
	r.sendTo(rt.neighbor, wire.SeqnoRequest{
		Destination: wire.Destination(e.Destination), RouterID: rt.id, Seqno: seqno, HopCount: requestHops,
	})
}

// refreshIfExpiring asks for a selected route whose updates have been lost (RFC 8966, section 3.8.2.3).
func (r *Router) refreshIfExpiring(e *entry) {
	if rt := e.selected; rt != nil && !rt.refreshing && r.now >= rt.refreshAt() {
		rt.refreshing = true
		r.sendTo(rt.neighbor, wire.RouteRequest{Destination: wire.Destination(e.Destination)})
	}
}

func (r *Router) receiveRouteRequest(n *neighbor, d Destination) {
	switch e := r.byDest[d]; {
	case !d.Prefix.IsValid():
		r.dumpSoon(n.iface)
	case e != nil:
		r.answer(n, e)
	default:
		r.sendTo(n, n.iface.newUpdate(d, advertisement{id: r.id, seqno: r.seqno, metric: Infinity}))
	}
}

// answer sends one neighbour an update by unicast, which a radio repeats until it arrives.
func (r *Router) answer(n *neighbor, e *entry) {
	u, _ := r.updateFor(e, n.iface, n.Neighbor)
	r.sendTo(n, u)
}

// receiveSeqnoRequest follows RFC 8966, section 3.8.1.2.
func (r *Router) receiveSeqnoRequest(n *neighbor, m wire.SeqnoRequest) {
	e, q := r.byDest[Destination(m.Destination)], &request{id: m.RouterID, seqno: m.Seqno, sentAt: r.now}
	if e == nil {
		return
	}
	current := r.advertisementOf(e)
	isOwn := q.id == r.id || q.id == r.redistributedID
	switch {
	case q.isAnsweredBy(current):
		r.answer(n, e)
	case isOwn && current.metric < Infinity:
		r.seqno++
		r.changed = true // so that the owner saves it
		r.trigger(e, urgent)
		r.answer(n, e)
	case !isOwn && m.HopCount > 1:
		q.to = e.nextTowardsOrigin(n)
		isDuplicate := e.forwarded.covers(q.id, q.seqno, q.to) && r.now < e.forwarded.sentAt+duplicateTime
		if q.to != nil && !isDuplicate {
			e.forwarded = q
			m.HopCount--
			r.sendTo(q.to, m)
		}
	}
}

// nextTowardsOrigin returns the neighbour to forward a request to, or nil.
func (e *entry) nextTowardsOrigin(requester *neighbor) *neighbor {
	leadsOn := func(rt *route) bool { return rt.neighbor != requester && rt.neighbor.state != Failed }
	rt := e.selected
	if rt == nil || !leadsOn(rt) {
		rt = e.best(leadsOn)
	}
	if rt == nil {
		return nil
	}
	return rt.neighbor
}
