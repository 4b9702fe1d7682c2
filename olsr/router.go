// Package olsr is the OLSR routing protocol as a state machine: RFC 3626, and
// the link-quality mode of olsrd. It does no I/O and reads no clock.
//
// A [Router] serves one address family. Its owner passes every datagram to
// [Router.Receive], and calls [Router.Tick] whenever [Router.Next] is due.
// Tick returns the packets to send and says whether [Router.Routes] or
// [Router.Links] changed. A Router is not safe for concurrent use.
//
// Messages come in through link.go (HELLOs) and flood.go (all others), and fill the neighbour set and
// the topology database. spf.go and route.go compute routes from those; advertise.go and queue.go send.
package olsr

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/internal/control"
	"meshflow/olsr/internal/timer"
	"meshflow/olsr/internal/valid"
	"meshflow/olsr/wire"
)

type instant = timer.Instant

const never = timer.Never

// Interface is a network interface that OLSR runs on.
type Interface struct {
	Name   string
	Addr   netip.Addr
	MTU    int
	Ether  bool // a cable or switch, where all neighbours hear each other
	Silent bool // other routers' messages are not relayed on it
	// These replace the Config's, unless they are zero.
	HelloInterval, HelloValidity time.Duration
	Overhead                     int // bytes that the owner adds to each packet
}

// A Packet is a datagram to broadcast on an interface.
type Packet struct {
	Interface string
	Data      []byte
}

// Stats counts a router's work.
type Stats struct {
	PacketsReceived uint64 `json:"packets_received"`
	PacketsSent     uint64 `json:"packets_sent"`
	BytesSent       uint64 `json:"bytes_sent"`
	Relayed         uint64 `json:"messages_relayed"`
	Malformed       uint64 `json:"malformed"`
	OverLimit       uint64 `json:"over_limit"`
}

// Router is one OLSR speaker.
type Router struct {
	config Config
	policy Policy
	veto   func(announced netip.Prefix, originator netip.Addr) (reason string)
	main   netip.Addr
	rand   *rand.Rand
	epoch  time.Time
	now    instant
	stats  Stats

	interfaces []*iface
	networks   []netip.Prefix
	links      []*link // by interface, then address
	neighbors  map[netip.Addr]*neighbor
	database
	advertiser
	databaseSync
	motion
	starvation
	control      *control.Protocol // controller beacons and controller-only routing: see extension.go
	outbox       []Packet
	overheard    []Overheard
	alerts       []Alert
	otherMetrics map[Hop]otherMetric
	watching     bool // the owner reports silent neighbours

	routes          []Route
	gateways        []netip.Addr
	keepGatewayFrom instant
	mprsStale       bool
	routeTimer      timer.HoldDown
	costUpdateDue   instant // of the route computation for minor cost changes
	deferred        map[netip.Prefix]deferredRoute
	deferredDue     instant
	computedShape   uint64 // the revision at the last route computation
	worsened        bool   // something has vanished or become much dearer since the last route computation
	changed         bool   // routes or links, since the last Tick
	revision        Revision
}

// New returns a router with no interfaces. Its main address fixes its address
// family. The seed decides its jitter and first sequence numbers.
func New(config Config, main netip.Addr, seed uint64, now time.Time) *Router {
	r := &Router{
		config: config, main: main, rand: rand.New(rand.NewPCG(seed, 0)), epoch: now.Add(-time.Hour),
		neighbors: map[netip.Addr]*neighbor{}, otherMetrics: map[Hop]otherMetric{},
		database: newDatabase(), databaseSync: newDatabaseSync(),
		routeTimer: timer.NewHoldDown(minRouteGap, minRouteGap), costUpdateDue: never, deferredDue: never, keepGatewayFrom: never,
	}
	r.setTime(now)
	r.control = control.New(controlHost{r}, main, r.rand)
	r.startAdvertising()
	return r
}

func (r *Router) setTime(now time.Time) { r.now = max(r.now, now.Sub(r.epoch)) }
func (r *Router) addrSize() int         { return r.main.BitLen() / 8 }

// Main returns the address that identifies the router.
func (r *Router) Main() netip.Addr { return r.main }

// Networks returns the networks that the router announces. The caller must not change them.
func (r *Router) Networks() []netip.Prefix { return r.networks }

// Stats returns the counts since New.
func (r *Router) Stats() Stats { return r.stats }

func (r *Router) isLocal(a netip.Addr) bool {
	return a == r.main || slices.ContainsFunc(r.interfaces, func(i *iface) bool { return i.Addr == a })
}

func (r *Router) iface(name string) *iface {
	if at := slices.IndexFunc(r.interfaces, func(i *iface) bool { return i.Name == name }); at >= 0 {
		return r.interfaces[at]
	}
	return nil
}

// Configure replaces the settings and the policy. A change of metric discards all links and the topology database.
func (r *Router) Configure(config Config, policy Policy, now time.Time) {
	r.setTime(now)
	if config.Metric != r.config.Metric {
		r.dropLinks(func(*link) bool { return true })
		r.database = newDatabase()
	}
	if config != r.config {
		r.config = config
		r.mprsStale = true
		r.triggerHellos()
		r.triggerTC()
	}
	r.policy = Policy{slices.Clone(policy.Filters), slices.Clone(policy.Costs)}
	for _, l := range r.links {
		r.updateLink(l)
	}
	r.triggerRoutes()
}

// SetInterfaces replaces the set of interfaces. Links survive on those that keep their name and address.
func (r *Router) SetInterfaces(interfaces []Interface, now time.Time) {
	r.setTime(now)
	old, oldAliases := r.interfaces, r.ownAliases()
	r.interfaces = nil
	for _, want := range interfaces {
		at := slices.IndexFunc(old, func(i *iface) bool { return i.Name == want.Name && i.Addr == want.Addr })
		if at < 0 {
			r.interfaces = append(r.interfaces, r.newIface(want))
		} else {
			old[at].Interface = want
			r.interfaces = append(r.interfaces, old[at])
		}
	}
	if !slices.Equal(old, r.interfaces) {
		r.dropLinks(func(l *link) bool { return !slices.Contains(r.interfaces, l.iface) })
		r.triggerTC()
	}
	for a, w := range r.watched {
		if a != r.main && slices.Contains(oldAliases, a) != r.isLocal(a) {
			r.unwatch(a, w)
		}
	}
}

// HurryHello sends one soon on an interface, for an owner that knows that a neighbour has missed the last.
func (r *Router) HurryHello(ifaceName string, now time.Time) {
	r.setTime(now)
	if i := r.iface(ifaceName); i != nil {
		i.helloTimer.Trigger(r.now, r.jitter(timer.HelloJitter))
	}
}

// SetNetworks replaces the networks that the router announces. It ignores those of the other family.
func (r *Router) SetNetworks(networks []netip.Prefix, now time.Time) {
	r.setTime(now)
	networks = slices.DeleteFunc(slices.Clone(networks), func(p netip.Prefix) bool { return p.Addr().Is4() != r.main.Is4() })
	if !slices.Equal(networks, r.networks) {
		r.withdraw(networks)
		r.networks = networks
		r.triggerTC()
		r.triggerRoutes()
	}
}

// Receive processes a datagram. Its valid messages are used even if others are not.
// The error's Unwrap() []error has one member for each fault.
func (r *Router) Receive(ifaceName string, from netip.Addr, data []byte, now time.Time) error {
	r.setTime(now)
	r.overheard = nil
	in := r.iface(ifaceName)
	if in == nil || from.BitLen() != r.main.BitLen() || !valid.RouterAddress(from) {
		return nil
	}
	if r.isLocal(from) {
		r.checkOwnSource(from, data)
		return nil
	}
	r.stats.PacketsReceived++
	var errs errorList
	packet, err := wire.Parse(data, r.addrSize())
	if err != nil {
		r.stats.Malformed++
		errs.add(err)
	}
	for i := range packet.Messages {
		m := &packet.Messages[i]
		var refusals errorList
		refusals.add(r.process(in, from, m))
		for _, refusal := range refusals {
			r.countRefusal(refusal)
			errs.add(fmt.Errorf("message of type %d from %v: %w", m.Type, m.Originator, refusal))
		}
	}
	if l := r.link(in.Name, from); l != nil && len(packet.Messages) > 0 {
		r.packetReceived(l, packet.Seq)
	}
	return errs.orNil()
}

var (
	errMetric   = errors.New("it uses another OLSR metric")
	errFiltered = errors.New("a filter denies")
)

func (r *Router) countRefusal(err error) {
	if errors.Is(err, valid.ErrLimit) {
		r.stats.OverLimit++
	} else if !errors.Is(err, errMetric) && !errors.Is(err, errFiltered) {
		r.stats.Malformed++
	}
}

func (r *Router) process(in *iface, from netip.Addr, m *wire.Message) error {
	switch {
	case m.TTL == 0:
		return nil
	case r.isLocal(m.Originator):
		return r.receiveOwnAddress(in, from, m)
	case !valid.RouterAddress(m.Originator):
		return errors.New("no router can have that address")
	case m.Type == r.helloType():
		return r.receiveHello(in, from, m)
	case m.Type == wire.TypeHello || m.Type == wire.TypeLQHello:
		r.noteMetric(Hop{in.Name, from}, m)
		return errMetric
	}
	l := r.link(in.Name, from)
	switch {
	case l == nil || !l.neighbor.symmetric():
		return nil
	case isOneHop(m):
		return r.receiveOneHop(l, m)
	}
	return r.receiveFlooded(l, m)
}

// receiveOwnAddress drops the router's own messages, but floods those of another router that has its address.
func (r *Router) receiveOwnAddress(in *iface, from netip.Addr, m *wire.Message) error {
	user := r.checkOwnAddress(m)
	l := r.link(in.Name, from)
	if user == nil || m.Type == r.helloType() || l == nil || !l.neighbor.symmetric() {
		return nil
	}
	return r.receiveInConflict(l, user, m)
}

// isOneHop reports whether m is one of meshflow's own messages to its neighbours.
func isOneHop(m *wire.Message) bool {
	return m.TTL == 1 && (m.Type == typeSyncRequest || m.Type == typeSyncReply || m.Type == typeSyncUpdate || m.Type == wire.TypeJoin)
}

func (r *Router) receiveOneHop(l *link, m *wire.Message) error {
	// olsrd relays these onto interfaces in Mode "ether" with TTL and hop count
	// unchanged. Only the originator shows that such a copy has come two hops.
	if m.Originator != l.neighbor.main {
		return nil
	}
	switch m.Type {
	case typeSyncRequest:
		r.receiveSyncRequest(l, m)
		return nil
	case wire.TypeJoin:
		return r.control.ReceiveJoin(l.controlLink(), l.iface.Addr, m, r.now)
	}
	return r.receiveSync(l.neighbor, m)
}

// Next returns when Tick has work to do.
func (r *Router) Next() time.Time {
	if r.changed || r.mprsStale || len(r.outbox) > 0 {
		return r.epoch.Add(r.now)
	}
	next := min(r.nextSweep, r.routeTimer.Due, r.costUpdateDue, r.deferredDue, r.control.Next())
	next = min(next, r.tcTimer.Due, r.nextTC, r.requestTimer.Due, r.replyTimer.Due)
	for _, i := range r.interfaces {
		next = min(next, i.nextHello, i.helloTimer.Due, i.flushAt)
	}
	for _, l := range r.links {
		next = min(next, l.nextEvent(r.now))
	}
	return r.epoch.Add(next)
}

// Tick does what is due. It returns the packets to send, and whether routes or links changed.
func (r *Router) Tick(now time.Time) (packets []Packet, changed bool) {
	due := max(r.Next().Sub(r.epoch), r.tickedAt)
	r.setTime(now)
	r.countLateness(due)
	r.ageLinks()
	if r.now >= r.nextSweep {
		r.sweep()
	}
	if r.mprsStale {
		r.selectMPRs()
	}
	r.control.Tick(r.now)
	r.tickSync()
	r.advertise()
	if r.routeTimer.Fire(r.now) || r.now >= r.costUpdateDue {
		r.costUpdateDue = never
		r.computeRoutes()
	}
	if r.now >= r.deferredDue {
		r.applyDeferred()
	}
	packets, changed = r.outbox, r.changed
	r.outbox, r.changed = nil, false
	return packets, changed
}

func (r *Router) jitter(limit time.Duration) time.Duration {
	return time.Duration(r.rand.Int64N(int64(limit) + 1))
}
