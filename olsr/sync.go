package olsr

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/internal/timer"
	"meshflow/olsr/internal/valid"
	"meshflow/olsr/wire"
)

// Database sync does what OSPF's database exchange does. With fisheye, a new router would wait 40 s to
// hear of distant ones. So it requests a neighbour's topology database, which comes as the messages
// that would build it. These types go one hop, and olsrd ignores them.
const (
	typeSyncRequest wire.Type = 221 // the body is the main address of the router that is asked, and perhaps a digest
	typeSyncReply   wire.Type = 222 // the body is a packet of TC, MID and HNA messages
	typeSyncUpdate  wire.Type = 223 // the same, but only those that changed the sender's own database
)

// databaseSync is the state of sending requests and replies.
type databaseSync struct {
	requestTimer, replyTimer timer.HoldDown
	lastReply                instant
	requests                 map[*link]digest // that wait for their reply
}

func newDatabaseSync() databaseSync {
	return databaseSync{
		requests:     map[*link]digest{},
		requestTimer: timer.NewHoldDown(500*time.Millisecond, 4*time.Second),
		replyTimer:   timer.NewHoldDown(500*time.Millisecond, 8*time.Second),
	}
}

// startSync schedules requests to a new neighbour. If there was no route to it, it may know other routers that this one does not.
func (r *Router) startSync(n *neighbor) {
	if findRoute(r.routes, host(n.main)) == nil {
		n.requestsLeft, n.syncStarted = 3, r.now
		r.requestTimer.Trigger(r.now, 3*timer.HelloJitter) // by then its end of the link is symmetric too
	}
}

// inSync reports whether the database has n, and all that n has links to.
func (r *Router) inSync(n *neighbor) bool {
	known := func(a netip.Addr) bool { return r.isLocal(a) || r.routers[a] != nil && r.routers[a].lastTC != 0 }
	return known(n.main) && !slices.ContainsFunc(r.routers[n.main].edges, func(e tuple[netip.Addr]) bool { return !known(e.key) })
}

func (r *Router) tickSync() {
	if r.requestTimer.Fire(r.now) && !r.Quiet() {
		r.sendSyncRequest()
	}
	if r.replyTimer.Fire(r.now) {
		for _, i := range r.interfaces {
			r.sendSyncReply(i)
		}
		clear(r.requests)
		r.flood(2, urgent)
	}
}

// sendSyncReply serves all requests on an interface with one reply.
func (r *Router) sendSyncReply(out *iface) {
	var tests []func(netip.Addr) bool
	for l, theirs := range r.requests {
		if l.iface == out {
			tests = append(tests, r.differsFrom(theirs, l.neighbor.main))
		}
	}
	if len(tests) == 0 || out.Silent || r.Quiet() {
		return
	}
	messages := r.dumpDatabase(func(main netip.Addr) bool {
		return slices.ContainsFunc(tests, func(differs func(netip.Addr) bool) bool { return differs(main) })
	})
	if len(messages) == 0 { // that nothing differs is an answer too
		r.enqueue(out, r.newMessage(typeSyncReply, time.Second, 1, wire.Packet{}.Append(nil)), urgent)
	}
	r.sendSync(out, typeSyncReply, messages)
}

// sendSyncRequest asks one neighbour at a time, since the first reply usually serves for all.
func (r *Router) sendSyncRequest() {
	unsynced := slices.DeleteFunc(r.sortedNeighbors(), func(n *neighbor) bool {
		if n.requestsLeft > 0 && (n.bestLink() == nil || n.syncStarted < r.lastReply && r.inSync(n)) {
			n.requestsLeft = 0
		}
		return n.requestsLeft == 0
	})
	if len(unsynced) == 0 {
		return
	}
	n := slices.MinFunc(unsynced, func(a, b *neighbor) int {
		return cmp.Or(b.requestsLeft-a.requestsLeft, cmp.Compare(a.cost(), b.cost()))
	})
	n.requestsLeft--
	l, body := n.bestLink(), n.main.AsSlice()
	if l.features&relaysReports != 0 {
		buckets := min(len(r.routers)/routersPerBucket, maxBuckets, (r.maxPayload(l.iface)-2*syncOverhead)/4)
		body = r.digest(max(buckets, 0), n.main).append(body)
	}
	r.enqueue(l.iface, r.newMessage(typeSyncRequest, time.Second, 1, body), urgent)
	r.requestTimer.Trigger(r.now, 0)
}

func (r *Router) receiveSyncRequest(l *link, m *wire.Message) {
	rest, asked := bytes.CutPrefix(m.Body, r.main.AsSlice())
	if asked && !r.Quiet() && len(rest) <= 4*maxBuckets {
		r.requests[l] = parseDigest(rest)
		r.replyTimer.Trigger(r.now, r.jitter(timer.HelloJitter))
	}
}

const syncOverhead = wire.PacketHeaderSize + 8 + 16

func (r *Router) sendSync(out *iface, t wire.Type, messages []wire.Message) {
	if out.Silent || r.Quiet() { // no floods would follow to refresh the data
		return
	}
	for piece := range packetize(messages, r.maxPayload(out)-syncOverhead) {
		r.enqueue(out, r.newMessage(t, time.Second, 1, wire.Packet{Messages: piece}.Append(nil)), urgent)
	}
}

// receiveSync takes a reply or an update. It forwards the changes if a neighbour of ours is out of the sender's range.
func (r *Router) receiveSync(sender *neighbor, m *wire.Message) error {
	packet, err := wire.Parse(m.Body, r.addrSize())
	if err != nil {
		return malformed(err)
	}
	if m.Type == typeSyncReply {
		sender.requestsLeft = 0
		r.lastReply = r.now
	}
	var changes []wire.Message
	var errs errorList
	for _, inner := range packet.Messages {
		changed, refusal := r.processSynced(&inner)
		errs.add(refusal)
		if changed {
			changes = append(changes, inner)
		}
	}
	sendersNeighbors := r.twoHopCosts(sender)
	for _, out := range r.interfaces {
		outOfRange := func(l *link) bool {
			_, near := sendersNeighbors[l.neighbor.main]
			return l.iface == out && l.cost != Unusable && l.neighbor != sender && !near
		}
		if slices.ContainsFunc(r.links, outOfRange) {
			r.sendSync(out, typeSyncUpdate, changes)
		}
	}
	return errs.orNil()
}

// processSynced uses a message of a database dump, unless the database may have a newer one.
// In a dump, MID and HNA messages bear the sequence number of their originator's TC.
func (r *Router) processSynced(m *wire.Message) (changed bool, err error) {
	if r.isLocal(m.Originator) || !valid.RouterAddress(m.Originator) || r.inConflict(m.Originator) {
		return false, nil
	}
	from, err := r.routerFor(m.Originator)
	if err != nil {
		return false, err
	}
	const maxAhead = 8192
	ahead, before := m.Seq-from.tcSeq, r.changeCount
	isTC := m.Type == r.tcType()
	if isTC && (from.lastTC == 0 || ahead > 0 && ahead <= maxAhead) || !isTC && ahead == 0 {
		err = r.updateDatabase(from, m)
	}
	changed = from.changedLocally || r.changeCount != before
	from.changedLocally = false
	return changed, err
}

// dumpDatabase returns some routers of the topology database as messages. It leaves out this router, which sends its own TC.
func (r *Router) dumpDatabase(wanted func(main netip.Addr) bool) (messages []wire.Message) {
	var edges []wire.Entry
	for _, main := range sortedAddrs(r.routers) {
		from := r.routers[main]
		if len(from.edges) == 0 || !wanted(main) {
			continue
		}
		add := func(t wire.Type, seq uint16, until instant, body []byte) {
			validity := timer.RemainingValidity(until - r.now)
			messages = append(messages, wire.Message{Type: t, Validity: validity, Originator: main, Seq: seq, Body: body})
		}
		edges = edges[:0]
		for _, e := range from.edges {
			edges = append(edges, wire.Entry{Addr: e.key, Quality: r.config.Metric.encode(e.quality)})
		}
		tcs := r.fragment(from.ansn, edges, syncOverhead)
		for i, tc := range tcs {
			add(r.tcType(), from.tcSeq-uint16(len(tcs)-1-i), earliestExpiry(from.edges), tc.Encode(r.tcType()))
		}
		for _, piece := range splitToFit(r, tupleKeys(from.aliases), r.addrSize(), syncOverhead) {
			add(wire.TypeMID, from.tcSeq, earliestExpiry(from.aliases), wire.EncodeMID(piece))
		}
		for _, piece := range splitToFit(r, tupleKeys(from.networks), 2*r.addrSize(), syncOverhead) {
			add(wire.TypeHNA, from.tcSeq, earliestExpiry(from.networks), wire.EncodeHNA(piece))
		}
	}
	return messages
}

func earliestExpiry[T any](tuples []tuple[T]) instant {
	return slices.MinFunc(tuples, func(a, b tuple[T]) int { return cmp.Compare(a.validUntil, b.validUntil) }).validUntil
}
