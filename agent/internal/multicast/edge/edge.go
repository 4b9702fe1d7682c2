// Package edge is where IP multicast enters and leaves the mesh. It does no I/O and reads no clock.
//
// A sender's router numbers each packet, and sends a copy to each router with receivers, or one along a tree
// for many of them. Those routers drop what they have had before, so the path can change at any packet.
package edge

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	of "meshflow/openflow"
)

// TickInterval is how often an Edge needs Tick.
const TickInterval = 500 * time.Millisecond

// Output sends for an Edge. No call waits, or keeps the bytes.
type Output interface {
	Firewall
	ToClients(segment string, group netip.Addr, packet []byte) error
	ToRouter(router netip.Addr, tos uint8, datagram []byte) error
	ToTree(tree netip.Addr, tos uint8, datagram []byte) error
}

// Counters count packets.
type Counters struct {
	Entered    uint64 `json:"entered"`
	Delivered  uint64 `json:"delivered"`
	Duplicates uint64 `json:"duplicates"`
	OverRate   uint64 `json:"over_rate"`
	OverLimit  uint64 `json:"over_limit"` // of groups, senders or routers
	Expired    uint64 `json:"expired"`    // by their TTL
	Malformed  uint64 `json:"malformed"`
	Unsent     uint64 `json:"unsent"`   // for want of a route, or of room in a queue or a frame
	Filtered   uint64 `json:"filtered"` // by the firewall, once for each way out
	// Unsegmented counts super-packets that could not be cut into their datagrams.
	Unsegmented uint64 `json:"unsegmented"`
}

// An Edge is the multicast state of one router. It keeps the packets that it is given.
type Edge struct {
	MTU         int // of the copies
	Counters    Counters
	LastRefusal string // the firewall's

	out           Output
	segments      map[string]*segment
	joined        map[netip.Addr]*membership
	learningUntil time.Time // receivers may not have spoken up yet
	sourceRouters map[netip.Addr]*sourceRouter
	rules         []of.GroupRule
	streams       map[netip.Addr]*stream
	senders       int
	receivers     map[netip.Addr]*receiverSet
	number        uint32
	lastTick      time.Time
	changed       bool
	fragmented    map[fragmentedStream]Verdict
}

// New needs a random number, so that its packets are not taken for the last daemon's.
func New(out Output, mtu int, random uint32) *Edge {
	return &Edge{
		MTU: mtu, out: out, number: random, joined: map[netip.Addr]*membership{}, sourceRouters: map[netip.Addr]*sourceRouter{},
		streams: map[netip.Addr]*stream{}, receivers: map[netip.Addr]*receiverSet{}, fragmented: map[fragmentedStream]Verdict{},
	}
}

// rate is 0 for a group that may not cross the mesh.
func (e *Edge) rate(group netip.Addr) (kbps uint32) {
	if at := slices.IndexFunc(e.rules, func(r of.GroupRule) bool { return r.Groups.Contains(group) }); at >= 0 {
		return e.rules[at].Kbps
	}
	return 0
}

// hasRoom keeps half of a table for the groups that cross the mesh.
func (e *Edge) hasRoom(group netip.Addr, used, limit int) bool {
	return used < limit/2 || used < limit && e.rate(group) > 0
}

func (e *Edge) sent(err error) {
	if err != nil {
		e.Counters.Unsent++
	}
}

// FromClient takes an IP packet, as Offload.Complete returns it.
func (e *Edge) FromClient(name string, data []byte, now time.Time) {
	p, ok := parse(data)
	p.inInterface = name
	switch s := e.segments[name]; {
	case s == nil:
	case !ok:
		e.Counters.Malformed++
	case p.isSignalling():
		for _, r := range p.records() {
			e.receiveRecord(s, r, now)
		}
	case !routable(p.Destination) || !s.isLocalHost(p.Source): // else what another router delivers could come back
	case !p.decrementTTL():
		e.Counters.Expired++
	case e.admit(p, now):
		e.deliver(p)
		e.dispatch(p, now)
	}
}

// FromMesh takes another router's datagram, and the interface that it came by.
func (e *Edge) FromMesh(router netip.Addr, inInterface string, datagram []byte, now time.Time) {
	if len(datagram) <= headerSize {
		e.Counters.Malformed++
		return
	}
	kind, part, parts := datagram[0], int(datagram[1]), int(datagram[2])
	number, body := be.Uint32(datagram[4:]), datagram[headerSize:]
	switch {
	case kind == kindWanted || kind == kindUnwanted:
		group, _ := netip.AddrFromSlice(body) // an invalid one has no receivers
		e.takeAnswer(router, group, kind == kindWanted)
	case kind != kindCopy && kind != kindAsking || part >= parts || parts > maxParts:
		e.Counters.Malformed++
	case e.sourceRouters[router] == nil && len(e.sourceRouters) >= maxSourceRouters:
		e.Counters.OverLimit++
	default:
		if e.sourceRouters[router] == nil {
			e.sourceRouters[router] = &sourceRouter{latest: number, answered: map[netip.Addr]bool{}}
		}
		source := e.sourceRouters[router]
		source.heardAt = now
		if whole := source.assemble(number, part, parts, body); whole != nil {
			e.takeCopy(router, inInterface, kind, number, whole, now)
		}
	}
}

func (e *Edge) takeCopy(router netip.Addr, inInterface string, kind byte, number uint32, data []byte, now time.Time) {
	source := e.sourceRouters[router]
	p, ok := parse(data)
	p.inInterface = inInterface
	if !ok || p.isSignalling() || !routable(p.Destination) {
		e.Counters.Malformed++
		return
	}
	wanted := e.rate(p.Destination) > 0 && e.joined[p.Destination] != nil && len(e.joined[p.Destination].on) > 0
	knowsAnswer := wanted || now.After(e.learningUntil)
	if kind == kindAsking && knowsAnswer && !source.answered[p.Destination] && len(source.answered) < of.MaxSentGroups {
		source.answered[p.Destination] = true
		e.sent(e.out.ToRouter(router, p.TOS, answer(wanted, p.Destination)))
	}
	switch {
	case !source.isNew(number):
		e.Counters.Duplicates++
	case !wanted:
	case !p.decrementTTL():
		e.Counters.Expired++
	default:
		e.deliver(p)
	}
}

func (e *Edge) deliver(p packet) {
	m := e.joined[p.Destination]
	if m == nil {
		return
	}
	for name := range m.on {
		if name == p.inInterface {
			continue
		}
		data := e.filter(p, name)
		if data == nil {
			continue
		}
		if err := e.out.ToClients(name, p.Destination, data); err != nil {
			e.Counters.Unsent++
		} else {
			e.Counters.Delivered++
		}
	}
}

// Tick runs the timers.
func (e *Edge) Tick(now time.Time) {
	e.tickMembers(now)
	e.tickStreams(now)
	maps.DeleteFunc(e.sourceRouters, func(_ netip.Addr, source *sourceRouter) bool {
		clear(source.answered)
		return now.Sub(source.heardAt) > senderTimeout
	})
	e.lastTick = now
}

// Changed reports whether the Report has changed since the last call.
func (e *Edge) Changed() (changed bool) {
	changed, e.changed = e.changed, false
	return changed
}

// Report lists the groups in order.
func (e *Edge) Report() (joined []of.JoinedGroup, sent []of.SentGroup) {
	for _, group := range sortedKeys(e.joined) {
		joined = append(joined, of.JoinedGroup{Group: group, Left: len(e.joined[group].on) == 0})
	}
	for _, group := range sortedKeys(e.streams) {
		g := of.SentGroup{Group: group, Senders: uint16(len(e.streams[group].senders)), Kbps: e.streams[group].reported}
		if a := e.receivers[group]; a != nil {
			g.Tree = a.Tree
		}
		sent = append(sent, g)
	}
	return joined, sent
}

func sortedKeys[T any](m map[netip.Addr]T) []netip.Addr {
	return slices.SortedFunc(maps.Keys(m), netip.Addr.Compare)
}

// A Group is what the router knows of one multicast group.
type Group struct {
	Group     netip.Addr   `json:"group"`
	LimitKbps uint32       `json:"limit_kbps"` // 0 if it may not cross the mesh
	JoinedOn  []string     `json:"joined_on"`
	Senders   []netip.Addr `json:"senders"`
	Kbps      uint32       `json:"kbps"`
	Tree      netip.Addr   `json:"tree,omitzero"`
	Receivers []Receiver   `json:"receivers"`
}

// A Receiver is a router that gets a group from this one.
type Receiver struct {
	Router netip.Addr `json:"router"`
	Mode   string     `json:"mode"` // tree, unicast, or kept: by unicast, though no controller names it
}

// Groups lists those that have senders or receivers here, by address.
func (e *Edge) Groups() []Group {
	all := slices.Concat(sortedKeys(e.joined), sortedKeys(e.streams))
	slices.SortFunc(all, netip.Addr.Compare)
	groups := []Group{}
	for _, group := range slices.Compact(all) {
		g := Group{Group: group, LimitKbps: e.rate(group), JoinedOn: []string{}, Senders: []netip.Addr{}, Receivers: []Receiver{}}
		if m := e.joined[group]; m != nil {
			g.JoinedOn = slices.AppendSeq(g.JoinedOn, maps.Keys(m.on))
			slices.Sort(g.JoinedOn)
		}
		if s := e.streams[group]; s != nil {
			g.Senders, g.Kbps = sortedKeys(s.senders), s.reported
		}
		if a := e.receivers[group]; a != nil {
			g.Tree, g.Receivers = a.Tree, a.list()
		}
		groups = append(groups, g)
	}
	return groups
}
