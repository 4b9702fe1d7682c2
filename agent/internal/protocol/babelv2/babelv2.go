// Package babelv2 fits package babel to the interface protocol.Protocol. It adds what meshflow's other
// services need and Babel lacks: main addresses (identity.go), and beacons and gateways (markers.go).
package babelv2

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/packetauth"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/rib"
	"meshflow/agent/internal/routefilter"
	"meshflow/babel"
)

// Protocol is Babel. Once it runs, other goroutines reach it only through an Access.
type Protocol struct {
	Config        *config.Config // in force
	Router        *babel.Router  // nil until there is an interface
	Origins       []babel.Origin // all that it announces, besides markers
	MainAddresses []netip.Addr   // IPv4 first

	log      *slog.Logger
	olsrMain func(family netip.Addr) netip.Addr
	networks []netip.Prefix
	imports  []rib.Import
	drain    Drain
	policy   protocol.Policy

	table     interfaces.Table
	endpoints map[string]protocol.Endpoint
	settings  map[string]babel.Interface
	isRadio   map[int]bool // by interface index, since the driver can be slow to say

	identity identity
	saved    savedState
	markers
	// As of the last Routes:
	addresses map[origin]netip.Addr
	changed   bool // in a way that Router does not know of
}

// An Access calls use on the goroutine that runs the protocol, and waits for it.
type Access func(ctx context.Context, use func(*Protocol)) error

// New takes a function that gives OLSR's main addresses, so that a router which runs both is known by the same.
func New(c *config.Config, log *slog.Logger, olsrMain func(family netip.Addr) netip.Addr) *Protocol {
	return &Protocol{Config: c, log: log, olsrMain: olsrMain, identity: newIdentity(), markers: markers{sent: map[Beacon]time.Time{}}}
}

// Name implements protocol.Protocol.
func (*Protocol) Name() (name, remedy string) { return "Babel", "stop babeld or BIRD first" }

// Runs reports whether the protocol has an interface.
func (p *Protocol) Runs() bool { return len(p.endpoints) > 0 }

// LiveSettings implements protocol.Protocol.
func (*Protocol) LiveSettings() []string {
	return []string{"babel-interface", "babel-filter", "babel-router-id"}
}

// Configure implements protocol.Protocol.
func (p *Protocol) Configure(c *config.Config, networks []netip.Prefix, now time.Time) {
	hasNewFilters := !slices.Equal(c.Babel.Filters, p.Config.Babel.Filters)
	p.Config, p.networks = c, networks
	if p.Router != nil && hasNewFilters {
		p.setFilters(now)
	}
	p.announce(now)
}

// SetImports implements protocol.Protocol.
func (p *Protocol) SetImports(imports []rib.Import, now time.Time) {
	p.imports = imports
	p.announce(now)
}

func (p *Protocol) setFilters(now time.Time) {
	rules := p.Config.Babel.Filters
	filter := func(direction routefilter.Kind) babel.Filter {
		return func(d babel.Destination, id babel.RouterID, hop babel.Hop) int {
			route := routefilter.Route{
				Kind: direction, Prefix: d.Prefix, Source: d.Source, Interface: hop.Interface, Neighbor: hop.Neighbor, RouterID: id,
			}
			if rule := rules.First(route, nil); rule != nil {
				return rule.Metric
			}
			return 0
		}
	}
	p.Router.SetFilters(filter(routefilter.In), filter(routefilter.Out), now)
}

// announce tells the router who it is, and all that it originates.
func (p *Protocol) announce(now time.Time) {
	if p.Router == nil {
		return
	}
	p.chooseIdentity(now)
	p.Origins = nil
	for _, network := range p.networks {
		p.addOrigin(babel.Origin{Destination: babel.Destination{Prefix: network}}, false)
	}
	for _, i := range p.imports {
		origin := babel.Origin{Destination: babel.Destination{Prefix: i.Prefix, Source: i.Source}, Metric: i.Metric}
		origin.Redistributed = i.Kind == rib.OtherProtocol
		p.addOrigin(origin, i.Kind != rib.OwnAddress)
	}
	p.Router.SetOrigins(append(p.markerOrigins(), p.Origins...), now)
	p.Router.SetTransitCost(p.drain.transitCost(), now)
}

// addOrigin makes a draining router the last resort for what other routers may reach too.
func (p *Protocol) addOrigin(o babel.Origin, leadsOn bool) {
	if rib.IsDefault(o.Prefix) && !o.Redistributed {
		leadsOn = slices.Contains(p.drain.Withdrawn, kernel.Family(o.Prefix.Addr()))
	}
	if leadsOn {
		o.Metric += p.drain.transitCost()
	}
	p.Origins = append(p.Origins, o)
}

// Receive implements protocol.Protocol.
func (p *Protocol) Receive(at protocol.Endpoint, from netip.Addr, data []byte, now time.Time) error {
	return p.Router.Receive(at.Interface, from, data, now)
}

// AuthFormat implements protocol.Protocol.
func (*Protocol) AuthFormat(protocol.Endpoint) packetauth.Format { return packetauth.Babel{} }

// Resend implements protocol.Protocol.
func (p *Protocol) Resend(at protocol.Endpoint, now time.Time) {
	p.Router.Resynchronize(at.Interface, now)
}

// Tick implements protocol.Protocol.
func (p *Protocol) Tick(now time.Time) ([]protocol.Packet, bool) {
	if p.Router == nil {
		return nil, false
	}
	p.tickMarkers(now)
	packets, changed := p.Router.Tick(now)
	changed, p.changed = changed || p.changed, false
	return p.address(packets), changed
}

func (p *Protocol) address(packets []babel.Packet) (addressed []protocol.Packet) {
	for _, packet := range packets {
		addressed = append(addressed, protocol.Packet{Endpoint: p.endpoints[packet.Interface], To: packet.To, Data: packet.Data})
	}
	return addressed
}

// AfterEvent implements protocol.Protocol.
func (p *Protocol) AfterEvent(next time.Time) time.Time {
	if p.Router == nil {
		return next
	}
	if p.changed {
		return time.Now()
	}
	for _, due := range []time.Time{p.Router.Next(), p.markersDue} {
		if !due.IsZero() && due.Before(next) {
			next = due
		}
	}
	return next
}

// Leave implements protocol.Protocol.
func (p *Protocol) Leave(time.Time) (packets []protocol.Packet) {
	for _, e := range p.endpoints {
		packets = append(packets, p.LeaveEndpoint(e)...)
	}
	return packets
}

// LeaveEndpoint implements protocol.Protocol.
func (p *Protocol) LeaveEndpoint(e protocol.Endpoint) []protocol.Packet {
	return p.address(p.Router.Leave(e.Interface))
}

// Routes implements protocol.Protocol.
func (p *Protocol) Routes() (offer rib.Offer) {
	if !p.Runs() {
		p.heard = nil
		return offer
	}
	offer.MainAddresses, offer.Preference = p.MainAddresses, 1
	if p.Config.RoutePrefer != "babel" {
		offer.Preference = -1
	}
	routes, markers := splitMarkers(p.Router.Routes())
	addresses := findMainAddresses(routes)
	hasNewRouters := !maps.Equal(addresses, p.addresses)
	p.addresses = addresses
	if hasNewRouters && (!p.policy.AllowsAll() || len(p.policy.Failing) > 0) {
		p.applyPolicy(time.Now())
		routes, markers = splitMarkers(p.Router.Routes())
	}
	offer.Gateways = p.readMarkers(markers)
	neighbors := map[babel.Hop]babel.RouterID{}
	for _, l := range p.Router.Links() {
		neighbors[l.Hop] = l.RouterID
	}
	// A border has announced its Babel routes in OLSR. If it has lost one, OLSR's route may only be another border's copy.
	isBorder := p.Config.OLSRImports.Allow(routefilter.Babel)
	offer.Routes = make([]rib.Route, 0, len(routes))
	for _, r := range routes {
		family := r.Prefix.Addr()
		route := rib.Route{
			Protocol: rib.Babel, Prefix: r.Prefix, Source: r.Source, Interface: r.Interface, NextHop: r.NextHop,
			Neighbor: p.AddressOf(neighbors[r.Hop], family), Originator: p.AddressOf(r.RouterID, family), Cost: costOf(r.Metric),
			Yields: r.RouterID.IsRedistributed() || r.Metric == babel.Infinity && !isBorder,
		}
		offer.Routes = append(offer.Routes, route)
		isGateways := rib.IsDefault(r.Prefix) && !r.Source.IsValid() && route.Originator.IsValid()
		if isGateways && !slices.Contains(offer.Gateways, route.Originator) {
			offer.Gateways = append(offer.Gateways, route.Originator)
		}
	}
	return offer
}

// costOf turns a metric into the RIB's unit, taking a wireless link for a hop.
func costOf(metric int) uint32 { return uint32(metric) * rib.HopCost / 256 }

// A Drain is what the router advertises differently, so that traffic leaves it. The zero value changes nothing.
type Drain struct {
	Draining  bool
	Withdrawn []string // the families whose default routes are only the last resort
}

// transitCost is as much as 32 wireless hops. Babel makes no loop, so it can rise in one step.
func (d Drain) transitCost() int {
	if d.Draining {
		return 8192
	}
	return 0
}

// SetDrain may also be called before the protocol runs.
func (p *Protocol) SetDrain(d Drain, now time.Time) {
	p.drain = d
	p.announce(now)
}

// CutOff lists the routers that depend on this one, once it has drained for a while. Those without an address are named by a prefix's.
func (p *Protocol) CutOff() (routers []netip.Addr) {
	routes, _ := splitMarkers(p.Router.CutOff())
	for _, r := range routes {
		if !rib.IsDefault(r.Prefix) {
			routers = append(routers, cmp.Or(p.AddressOf(r.RouterID, r.Prefix.Addr()), r.Prefix.Addr()))
		}
	}
	slices.SortFunc(routers, netip.Addr.Compare)
	return slices.Compact(routers)
}
