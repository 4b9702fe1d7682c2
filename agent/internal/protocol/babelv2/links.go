package babelv2

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"time"

	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/protocol"
	"meshflow/babel"
)

var group = netip.AddrPortFrom(netip.MustParseAddr("ff02::1:6"), babel.Port)

// Endpoints asks for a socket on each of Babel's interfaces that is up and has a link-local address.
func (p *Protocol) Endpoints(table interfaces.Table) (endpoints []protocol.Endpoint) {
	for _, device := range table.Mesh {
		if local := table.LinkLocal(device); table.Babel[device] && local.IsValid() {
			index := table.ByName[device].Index
			endpoints = append(endpoints, protocol.Endpoint{
				Protocol: "Babel", Interface: device, Name: device, Index: index, Local: local, Destination: group,
			})
		}
	}
	return endpoints
}

// SetInterfaces starts the router when the first one opens.
func (p *Protocol) SetInterfaces(table interfaces.Table, open []protocol.Endpoint, now time.Time) []protocol.Packet {
	p.table = table
	if p.Router == nil && len(open) == 0 {
		return nil
	}
	wasRadio := p.isRadio
	p.endpoints, p.settings, p.isRadio = map[string]protocol.Endpoint{}, map[string]babel.Interface{}, map[int]bool{}
	var all []babel.Interface
	for _, e := range open {
		device := table.ByName[e.Interface]
		i := p.Config.Babel.Interface(e.Interface, func() bool { return p.checkRadio(device, wasRadio) })
		i.LinkLocal, i.IPv4, i.MTU = e.Local, firstAddress(device, netip.Addr.Is4), device.MTU
		i.RxCost = int(min(float64(i.RxCost)*max(table.CostFactors[e.Interface], 1), babel.Infinity-1))
		if p.Config.Auth.IsOn(e.Interface) {
			i.Overhead = p.AuthFormat(e).Overhead()
		}
		p.endpoints[e.Interface], p.settings[e.Interface] = e, i
		all = append(all, i)
	}
	isNew := p.Router == nil
	if isNew {
		p.Router = babel.New(babel.RouterID{}, rand.Uint64(), now)
		p.setFilters(now)
	}
	p.Router.SetInterfaces(all, now)
	p.announce(now)
	if isNew {
		p.resume(now)
		p.addresses = findMainAddresses(p.Router.Routes()) // or the policy would refuse the routes that were resumed
		p.applyPolicy(now)
	}
	return nil
}

func (p *Protocol) checkRadio(device kernel.Interface, before map[int]bool) bool {
	isRadio, known := before[device.Index]
	if !known {
		isRadio = device.Ethernet && device.Wireless()
	}
	p.isRadio[device.Index] = isRadio
	return isRadio || p.Config.Traffic.CapacityOf(device.Name).Radio
}

func firstAddress(device kernel.Interface, inFamily func(netip.Addr) bool) netip.Addr {
	for _, a := range device.Addresses {
		if a.Stable && inFamily(a.Addr) {
			return a.Addr
		}
	}
	return netip.Addr{}
}

// A Link is one of Babel's, as meshflow's other services describe links.
type Link struct {
	babel.Link
	Neighbors []netip.Addr // the main addresses that are known, IPv4 first
	// NeighborDelivery is the share of our Hellos that arrive, as far as the costs tell.
	NeighborDelivery float64
	ETX              float64 // the cost, with a link of its type that has no loss as 1; 0 if it is unusable
	TransitETX       float64 // that a draining router adds
}

// Details lists the links.
func (p *Protocol) Details() (links []Link) {
	if p.Router == nil {
		return nil
	}
	for _, l := range p.Router.Links() {
		nominal := babel.NewInterface("", babel.Wired).RxCost
		link := Link{Link: l, TransitETX: float64(p.drain.transitCost()) / 256}
		if l.TxCost < babel.Infinity {
			link.NeighborDelivery = 1
		}
		if settings := p.settings[l.Interface]; settings.LinkQuality {
			nominal = babel.NewInterface("", babel.Wireless).RxCost
			link.NeighborDelivery *= min(float64(settings.RxCost)/float64(max(l.TxCost, 1)), 1)
		}
		if l.Cost < babel.Infinity {
			link.ETX = max(float64(l.Cost)/float64(nominal), 1)
		}
		for _, family := range families {
			if main := p.AddressOf(l.RouterID, family); main.IsValid() {
				link.Neighbors = append(link.Neighbors, main)
			}
		}
		links = append(links, link)
	}
	return links
}

// Name returns the neighbour's first main address, or else its link-local address.
func (l Link) Name() netip.Addr { return append(l.Neighbors, l.Neighbor)[0] }

// Links implements protocol.Protocol. To other services a failed link is gone, although it remains the routes' last resort.
func (p *Protocol) Links() (links []protocol.Link) {
	for _, l := range p.Details() {
		works := l.Cost < babel.Infinity && l.State != babel.Failed
		links = append(links, protocol.Link{
			Interface: l.Interface, Local: p.endpoints[l.Interface].Local, Remote: l.Neighbor, Neighbor: l.Name(),
			Routable: p.routableAddress(l.Interface), Lost: l.RxCost == babel.Infinity, Symmetric: works, Usable: works, PathMTU: l.PathMTU,
		})
	}
	return links
}

// routableAddress prefers the interface's own, which a neighbour routes back by this very link.
func (p *Protocol) routableAddress(name string) netip.Addr {
	device := p.table.ByName[name]
	own := cmp.Or(firstAddress(device, netip.Addr.Is4), firstAddress(device, netip.Addr.Is6))
	if own.IsValid() || len(p.MainAddresses) == 0 {
		return own
	}
	return p.MainAddresses[0]
}

var linkStates = map[protocol.Verdict]babel.LinkState{
	protocol.LinkWorks: babel.Working, protocol.LinkSilent: babel.Silent, protocol.LinkFailed: babel.Failed,
}

// SetVerdict implements protocol.Protocol.
func (p *Protocol) SetVerdict(l protocol.Link, v protocol.Verdict, now time.Time) {
	if state, known := linkStates[v]; known && p.Router != nil {
		p.Router.SetLinkState(babel.Hop{Interface: l.Interface, Neighbor: l.Remote}, state, now)
	}
}

// SetLinkMTU implements protocol.Protocol.
func (p *Protocol) SetLinkMTU(l protocol.Link, now time.Time) {
	if p.Router != nil {
		p.Router.SetPathMTU(babel.Hop{Interface: l.Interface, Neighbor: l.Remote}, l.PathMTU, now)
	}
}

// SetWatching does nothing: Babel has no message by which a neighbour could report a silent link.
func (*Protocol) SetWatching(bool, time.Time) {}

// Alerts implements protocol.Protocol.
func (p *Protocol) Alerts() (alerts []protocol.Alert) {
	if p.Router == nil {
		return nil
	}
	for _, hop := range p.Router.Alerts() {
		alerts = append(alerts, protocol.Alert{Interface: hop.Interface, Remote: hop.Neighbor})
	}
	return alerts
}
