// Package olsrv1 fits package olsr to the interface protocol.Protocol. It runs one olsr.Router for each address family.
package olsrv1

import (
	"context"
	"encoding/json"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/packetauth"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/rib"
	"meshflow/internal/ifname"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

// Protocol is OLSR in both address families. Once it runs, other goroutines reach it only through an Access.
type Protocol struct {
	Config     *config.Config // in force
	Networks   []netip.Prefix // that are announced, unless the router is drained
	Imports    []rib.Import   // that are announced too
	Interfaces interfaces.Table
	Open       []protocol.Endpoint
	Speakers   []*Speaker // of the families that have found an address, IPv4 first

	log        *slog.Logger
	byDevice   map[string][]protocol.Endpoint // those of Open
	drain      Drain
	policy     protocol.Policy
	changed    func(structural bool)
	listeners  []Listener
	controlled bool // a controller is in charge, and the router is controller-only
	watching   bool
	saved      map[string]json.RawMessage
	savedAt    time.Time
}

// A Speaker is OLSR in one address family.
type Speaker struct {
	*olsr.Router
	Family string // "ipv4" or "ipv6"

	transitCost    olsr.Cost
	avoidsGateways bool          // that fail
	revision       olsr.Revision // as last reported
	conflicts      []netip.Addr  // as last logged
}

// An Access calls use on the goroutine that runs the protocol, and waits for it.
type Access func(ctx context.Context, use func(*Protocol)) error

// New returns a protocol that calls changed after each change of the topology. Structural is false if only costs have changed.
func New(c *config.Config, log *slog.Logger, changed func(structural bool)) *Protocol {
	return &Protocol{Config: c, log: log, changed: changed}
}

// A Listener takes flooded messages of other types than OLSR's own. It must not wait.
type Listener func(*Protocol, olsr.Overheard)

// Listen adds a listener. It must be called before the protocol runs.
func (p *Protocol) Listen(l Listener) { p.listeners = append(p.listeners, l) }

// Speaker returns that of an address's family, or nil if that does not run.
func (p *Protocol) Speaker(family netip.Addr) *Speaker {
	for _, s := range p.Speakers {
		if s.Main().Is4() == family.Is4() {
			return s
		}
	}
	return nil
}

// Running returns the speakers, or none if a reload has taken OLSR out of the settings.
func (p *Protocol) Running() []*Speaker {
	if len(p.Config.Mesh)+len(p.Open) == 0 {
		return nil
	}
	return p.Speakers
}

// MainAddress returns that of an address's family, or the zero value.
func (p *Protocol) MainAddress(family netip.Addr) netip.Addr {
	if s := p.Speaker(family); s != nil {
		return s.Main()
	}
	return netip.Addr{}
}

// Name implements protocol.Protocol.
func (*Protocol) Name() (name, remedy string) {
	return "OLSR", "stop olsrd first, or use `meshflow takeover`"
}

// LiveSettings leaves out those that choose sockets or the main address.
func (*Protocol) LiveSettings() []string {
	return []string{
		"olsr-metric", "olsr-ether", "olsr-silent", "olsr-willingness", "olsr-mpr-coverage", "olsr-hysteresis", "olsr-fisheye",
		"olsr-hello-interval", "olsr-hello-validity", "olsr-tc-interval", "olsr-tc-validity",
		"olsr-mid-interval", "olsr-mid-validity", "olsr-hna-interval", "olsr-hna-validity", "olsr-filter", "olsr-link-cost",
	}
}

// Configure implements protocol.Protocol.
func (p *Protocol) Configure(c *config.Config, networks []netip.Prefix, now time.Time) {
	p.Config, p.Networks = c, networks
	for _, s := range p.Speakers {
		p.configure(s, now)
	}
}

// SetImports implements protocol.Protocol.
func (p *Protocol) SetImports(imports []rib.Import, now time.Time) {
	p.Imports = imports
	for _, s := range p.Speakers {
		s.SetNetworks(p.announced(), now)
	}
}

func (p *Protocol) announced() []netip.Prefix {
	networks := slices.Clone(p.Networks)
	for _, i := range p.Imports {
		if !slices.Contains(p.drain.Withheld, i.Prefix) {
			networks = append(networks, i.Prefix)
		}
	}
	return p.drain.filter(networks)
}

func (p *Protocol) configure(s *Speaker, now time.Time) {
	policy := p.Config.Policy
	policy.Costs = slices.Clone(policy.Costs)
	for name, factor := range p.Interfaces.CostFactors {
		policy.Costs = append(policy.Costs, olsr.CostRule{Interface: name, Value: factor, Factor: true})
	}
	s.Configure(p.Config.OLSR, policy, now)
	p.applyPolicy(s, now)
	s.SetNetworks(p.announced(), now)
	s.transitCost = p.drain.TransitCost
	s.SetTransitCost(s.transitCost, now)
	s.SetWatching(p.watching, now)
}

// SetVerdict implements protocol.Protocol.
func (p *Protocol) SetVerdict(l protocol.Link, v protocol.Verdict, now time.Time) {
	s := p.Speaker(l.Remote)
	if s == nil {
		return
	}
	for _, name := range p.namesFor(l.Interface, l.Remote) {
		if v == protocol.StreamStopped {
			s.ReportSilence(name, l.Remote, now)
			continue
		}
		s.SetSilent(name, l.Remote, v != protocol.LinkWorks, now)
		s.SetFailed(name, l.Remote, v == protocol.LinkFailed, now)
	}
}

// SetWatching implements protocol.Protocol.
func (p *Protocol) SetWatching(watching bool, now time.Time) {
	p.watching = watching
	for _, s := range p.Speakers {
		s.SetWatching(watching, now)
	}
}

// Alerts implements protocol.Protocol.
func (p *Protocol) Alerts() (alerts []protocol.Alert) {
	for _, s := range p.Speakers {
		for _, a := range s.Alerts() {
			alerts = append(alerts, protocol.Alert{
				Interface: ifname.Device(a.Interface), Remote: a.Gateway,
				Reported: a.Cause == olsr.SilenceReported, Overheard: a.Cause == olsr.SilenceOverheard,
			})
		}
	}
	return alerts
}

// SetLinkMTU implements protocol.Protocol.
func (p *Protocol) SetLinkMTU(l protocol.Link, now time.Time) {
	for _, s := range p.Speakers {
		for _, name := range p.namesFor(l.Interface, l.Remote) {
			s.SetPathMTU(name, l.Remote, l.PathMTU, now)
		}
	}
}

// Receive implements protocol.Protocol.
func (p *Protocol) Receive(at protocol.Endpoint, from netip.Addr, data []byte, now time.Time) (err error) {
	s := p.Speaker(at.Local)
	for _, name := range p.namesFor(at.Interface, from) {
		err = s.Receive(name, from, data, now) // each finds the same faults
		for _, message := range s.Overheard() {
			for _, listen := range p.listeners {
				listen(p, message)
			}
		}
	}
	return err
}

// AuthFormat implements protocol.Protocol.
func (*Protocol) AuthFormat(e protocol.Endpoint) packetauth.Format {
	return packetauth.NewOLSR(e.Local)
}

// Resend sends a HELLO. The database sync repeats its requests by itself.
func (p *Protocol) Resend(at protocol.Endpoint, now time.Time) {
	for _, e := range p.byDevice[at.Interface] {
		p.Speaker(at.Local).HurryHello(e.Name, now)
	}
}

// Tick implements protocol.Protocol.
func (p *Protocol) Tick(now time.Time) (packets []protocol.Packet, anyChanged bool) {
	for _, s := range p.Speakers {
		due, changed := s.Tick(now)
		packets = append(packets, p.address(s, due)...)
		if changed {
			p.logConflicts(s)
			anyChanged = true
		}
		if p.hasWorkingGateway(s) != s.avoidsGateways {
			p.applyPolicy(s, now)
		}
	}
	return packets, anyChanged
}

// AfterEvent reports changes of the topology.
func (p *Protocol) AfterEvent(next time.Time) time.Time {
	for _, s := range p.Speakers {
		if revision := s.Revision(); revision != s.revision {
			p.changed(revision.Shape != s.revision.Shape)
			s.revision = revision
		}
		if due := s.Next(); due.Before(next) {
			next = due
		}
	}
	return next
}

// Leave implements protocol.Protocol.
func (p *Protocol) Leave(now time.Time) (packets []protocol.Packet) {
	for _, s := range p.Speakers {
		packets = append(packets, p.address(s, s.Leave(now))...)
	}
	return packets
}

// LeaveEndpoint says nothing: the next TC tells the mesh.
func (*Protocol) LeaveEndpoint(protocol.Endpoint) []protocol.Packet { return nil }

// Routes implements protocol.Protocol. On a controller-only router they include the controller's.
func (p *Protocol) Routes() (offer rib.Offer) {
	for _, s := range p.Speakers {
		offer.MainAddresses = append(offer.MainAddresses, s.Main())
		offer.Gateways = append(offer.Gateways, s.Gateways()...)
		offer.Routes = slices.Grow(offer.Routes, len(s.Routes()))
		neighbors := map[olsr.Hop]netip.Addr{}
		for _, l := range s.Links() {
			neighbors[olsr.Hop{Interface: l.Interface, Gateway: l.Remote}] = l.Neighbor
		}
		for _, r := range s.Routes() {
			offer.Routes = append(offer.Routes, rib.Route{
				Prefix: r.Prefix, Interface: ifname.Device(r.Interface), NextHop: r.Gateway, Originator: r.Originator, Cost: uint32(r.Cost),
				Neighbor: neighbors[olsr.Hop{Interface: r.Interface, Gateway: r.Gateway}],
			})
		}
	}
	return offer
}

// Links implements protocol.Protocol.
func (p *Protocol) Links() (links []protocol.Link) {
	for _, s := range p.Speakers {
		for _, l := range s.Links() {
			links = append(links, protocol.Link{
				Interface: ifname.Device(l.Interface), Local: l.Local, Remote: l.Remote, Neighbor: l.Neighbor,
				Lost: l.State == wire.LinkLost, Symmetric: l.State == wire.LinkSymmetric, Usable: l.Cost != olsr.Unusable,
				Damped: l.Damped, PathMTU: l.PathMTU, Watched: l.Watched, Moving: l.Moving,
			})
		}
	}
	return links
}

// Save implements protocol.Protocol.
func (p *Protocol) Save(now time.Time) map[string]json.RawMessage {
	families := map[string]json.RawMessage{}
	for _, s := range p.Speakers {
		families[s.Family] = s.Save(now)
	}
	return families
}

// Restore keeps each family's state until that has an interface.
func (p *Protocol) Restore(families map[string]json.RawMessage, savedAt time.Time) {
	p.saved, p.savedAt = families, savedAt
}

// logConflicts logs each address conflict when it begins and when it ends.
func (p *Protocol) logConflicts(s *Speaker) {
	var current []netip.Addr
	for _, c := range s.Conflicts() {
		current = append(current, c.Address)
		if slices.Contains(s.conflicts, c.Address) {
			continue
		}
		details := []any{"address", c.Address, "routers", c.Routers, "neighbors", c.Neighbors}
		if c.Own {
			p.log.Error("address conflict: another router uses an address of this one; give one of them another", details...)
		} else {
			p.log.Warn("address conflict: several routers use one address; give each its own", details...)
		}
	}
	for _, address := range s.conflicts {
		if !slices.Contains(current, address) {
			p.log.Info("an address conflict is over", "address", address)
		}
	}
	s.conflicts = current
}
