package olsrv1

import (
	"cmp"
	"encoding/json"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/protocol"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

var (
	limitedBroadcast = netip.MustParseAddr("255.255.255.255")
	allManetRouters  = netip.MustParseAddr("ff02::6d") // RFC 5498
)

// Endpoints asks for a socket in each family on each mesh interface that is up and has such an address.
func (p *Protocol) Endpoints(table interfaces.Table) (endpoints []protocol.Endpoint) {
	for _, family := range slices.Sorted(slices.Values(p.Config.Families)) {
		for _, name := range p.Config.Mesh {
			address, found := p.chooseAddress(table[name], family)
			if !found {
				continue
			}
			settings := p.Config.InterfaceSettings(name)
			to := cmp.Or(settings.Multicast, allManetRouters)
			if address.Is4() {
				to = cmp.Or(settings.Broadcast, address.Broadcast, limitedBroadcast)
			}
			endpoints = append(endpoints, protocol.Endpoint{
				Interface: name, Index: table[name].Index, Local: address.Addr, Destination: netip.AddrPortFrom(to, wire.Port),
			})
		}
	}
	return endpoints
}

// chooseAddress prefers the address in use, and then a main address of the settings.
func (p *Protocol) chooseAddress(i kernel.Interface, family string) (kernel.Address, bool) {
	unusable := func(a kernel.Address) bool { return !a.Stable || kernel.Family(a.Addr) != family }
	usable := slices.DeleteFunc(slices.Clone(i.Addresses), unusable)
	if !i.Up || len(usable) == 0 {
		return kernel.Address{}, false
	}
	inUse := p.Endpoint(i.Name, usable[0].Addr).Local
	at := slices.IndexFunc(usable, func(a kernel.Address) bool { return a.Addr == inUse })
	if at < 0 {
		at = slices.IndexFunc(usable, func(a kernel.Address) bool { return slices.Contains(p.Config.MainAddresses, a.Addr) })
	}
	return usable[max(0, at)], true
}

// Endpoint returns the open one on an interface in the family of an address, or the zero value.
func (p *Protocol) Endpoint(iface string, family netip.Addr) protocol.Endpoint {
	for _, e := range p.Open {
		if e.Interface == iface && e.Local.Is4() == family.Is4() {
			return e
		}
	}
	return protocol.Endpoint{}
}

// address gives a speaker's packets their endpoints.
func (p *Protocol) address(s *Speaker, packets []olsr.Packet) (addressed []protocol.Packet) {
	for _, packet := range packets {
		addressed = append(addressed, protocol.Packet{Endpoint: p.Endpoint(packet.Interface, s.Main()), Data: packet.Data})
	}
	return addressed
}

// SetInterfaces returns the packets with which a speaker leaves whose main address has gone.
func (p *Protocol) SetInterfaces(table interfaces.Table, open []protocol.Endpoint, now time.Time) (packets []protocol.Packet) {
	p.Interfaces, p.Open = table, open
	for _, family := range []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
		active := p.activeInterfaces(family)
		if len(active) > 0 {
			packets = append(packets, p.start(p.chooseMainAddress(active), now)...)
		}
		if s := p.Speaker(family); s != nil {
			s.SetInterfaces(active, now)
			p.resume(s, now)
		}
	}
	p.changed(true)
	return packets
}

func (p *Protocol) activeInterfaces(family netip.Addr) (active []olsr.Interface) {
	for _, e := range p.Open {
		if e.Local.Is4() != family.Is4() {
			continue
		}
		settings := p.Config.InterfaceSettings(e.Interface)
		active = append(active, olsr.Interface{
			Name: e.Interface, Addr: e.Local, MTU: p.Interfaces[e.Interface].MTU,
			HelloInterval: settings.HelloInterval, HelloValidity: settings.HelloValidity,
			Ether: slices.Contains(p.Config.Ether, e.Interface), Silent: slices.Contains(p.Config.Silent, e.Interface),
		})
	}
	return active
}

// chooseMainAddress prefers that of the settings, and then the last daemon's: to the mesh, another would be a new router.
func (p *Protocol) chooseMainAddress(active []olsr.Interface) netip.Addr {
	first := active[0].Addr
	for _, main := range p.Config.MainAddresses {
		if main.Is4() == first.Is4() {
			return main
		}
	}
	var saved struct {
		Main netip.Addr `json:"main"`
	}
	_ = json.Unmarshal(p.saved[kernel.Family(first)], &saved) // resume reports a state that is damaged
	if slices.ContainsFunc(active, func(i olsr.Interface) bool { return i.Addr == saved.Main }) {
		return saved.Main
	}
	return first
}

// start starts a family's speaker, or starts it afresh if its main address has left the machine.
func (p *Protocol) start(main netip.Addr, now time.Time) (packets []protocol.Packet) {
	s := p.Speaker(main)
	switch {
	case s == nil:
		s = &Speaker{Family: kernel.Family(main)}
		p.Speakers = append(p.Speakers, s)
		slices.SortFunc(p.Speakers, func(a, b *Speaker) int { return cmp.Compare(a.Family, b.Family) })
	case s.Main() == main || slices.Contains(p.Interfaces.LocalAddresses(), s.Main()):
		return nil
	default:
		packets = p.address(s, s.Leave(now))
	}
	p.log.Info("OLSR starts", "main_address", main)
	s.Router = olsr.New(p.Config.OLSR, main, rand.Uint64(), now)
	if p.Config.Discovery.ControllerOnly {
		s.AwaitController(now)
		s.SetControlled(p.controlled, now)
	}
	p.configure(s, now)
	return packets
}

func (p *Protocol) resume(s *Speaker, now time.Time) {
	state := p.saved[s.Family]
	if state == nil {
		return
	}
	delete(p.saved, s.Family)
	if err := s.Resume(state, now.Sub(p.savedAt), now); err != nil {
		p.log.Warn("cannot use all of OLSR's saved state", "family", s.Family, "error", err)
	}
}
