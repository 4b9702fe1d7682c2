package olsrv1

import (
	"cmp"
	"encoding/json"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/protocol"
	"meshflow/internal/ifname"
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
		for _, device := range table.Mesh {
			for _, name := range table.Names[device] {
				if usable := table.Usable(name, family); len(usable) > 0 {
					endpoints = append(endpoints, p.newEndpoint(table.ByName[device], name, p.chooseAddress(name, usable)))
				}
			}
		}
	}
	return endpoints
}

func (p *Protocol) newEndpoint(device kernel.Interface, name string, address kernel.Address) protocol.Endpoint {
	settings := p.Config.InterfaceSettings(name)
	to := cmp.Or(settings.Multicast, allManetRouters)
	if address.Is4() {
		to = cmp.Or(settings.Broadcast, address.Broadcast, limitedBroadcast)
	}
	return protocol.Endpoint{
		Protocol: "OLSR", Interface: device.Name, Name: name, Index: device.Index,
		Local: address.Addr, Subnet: address.Subnet, Destination: netip.AddrPortFrom(to, wire.Port),
	}
}

// chooseAddress prefers the address in use, and then a main address of the settings.
func (p *Protocol) chooseAddress(name string, usable []kernel.Address) kernel.Address {
	inUse := p.Endpoint(name, usable[0].Addr).Local
	at := slices.IndexFunc(usable, func(a kernel.Address) bool { return a.Addr == inUse })
	if at < 0 {
		at = slices.IndexFunc(usable, func(a kernel.Address) bool { return slices.Contains(p.Config.MainAddresses, a.Addr) })
	}
	return usable[max(0, at)]
}

// Endpoint returns the open one of a name in the family of an address, or the zero value.
func (p *Protocol) Endpoint(name string, family netip.Addr) protocol.Endpoint {
	for _, e := range p.byDevice[ifname.Device(name)] {
		if e.Name == name && e.Local.Is4() == family.Is4() {
			return e
		}
	}
	return protocol.Endpoint{}
}

// namesFor returns the names of OLSR's interfaces on which a device hears a neighbour.
// With several address labels, that is those in the neighbour's subnet, or else the first.
func (p *Protocol) namesFor(device string, neighbor netip.Addr) (names []string) {
	var first string
	for _, e := range p.byDevice[device] {
		if e.Local.Is4() == neighbor.Is4() {
			first = cmp.Or(first, e.Name)
		}
		if e.Subnet.Contains(neighbor) {
			names = append(names, e.Name)
		}
	}
	if len(names) == 0 {
		return []string{first}
	}
	return names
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
	newCosts := !maps.Equal(table.CostFactors, p.Interfaces.CostFactors)
	p.Interfaces, p.Open, p.byDevice = table, open, map[string][]protocol.Endpoint{}
	for _, e := range open {
		p.byDevice[e.Interface] = append(p.byDevice[e.Interface], e)
	}
	if newCosts {
		p.Configure(p.Config, p.Networks, now)
	}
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
		settings := p.Config.InterfaceSettings(e.Name)
		var overhead int
		if p.Config.Auth.IsOn(e.Interface) {
			overhead = p.AuthFormat(e).Overhead()
		}
		active = append(active, olsr.Interface{
			Name: e.Name, Addr: e.Local, MTU: p.Interfaces.ByName[e.Interface].MTU, Overhead: overhead,
			HelloInterval: settings.HelloInterval, HelloValidity: settings.HelloValidity,
			Ether: ifname.MatchAny(p.Config.Ether, e.Name), Silent: ifname.MatchAny(p.Config.Silent, e.Name),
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
