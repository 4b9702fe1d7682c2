package flowtable

import (
	"maps"
	"slices"
	"time"

	of "meshflow/openflow"
)

// Port numbers. Switch ports count from 1.
const (
	MaxSwitchPorts = 255
	// PortUnknownNeighbor is the in_port of mesh packets whose sender is not an OLSR neighbour.
	PortUnknownNeighbor = 1000
	PortStranger        = PortUnknownNeighbor // the earlier name
	FirstNeighborPort   = 1001
	LastNeighborPort    = 2047
)

// A Port is a switch port or a neighbour port.
type Port struct {
	Number  uint32
	Name    string
	Ifindex int
	MAC     [6]byte
	PeerMAC [6]byte // neighbour ports only
	MTU     int
	Up      bool
	Config  uint32 // set by PortMod; SetPorts leaves it alone

	configuredBy Owner
	created      time.Time
}

// IsNeighbor reports whether a port number belongs to the mesh.
func IsNeighbor(port uint32) bool { return port >= PortUnknownNeighbor && port <= LastNeighborPort }

// Sends reports whether flows can output to the port.
func (port *Port) Sends() bool {
	return port != nil && port.Up && port.Config&(of.PortConfigDown|of.PortConfigNoFwd) == 0
}

// Receives reports whether the port's packets enter the tables.
func (port *Port) Receives() bool {
	return port == nil || port.Config&(of.PortConfigDown|of.PortConfigNoRecv) == 0
}

// Describe returns the port as OpenFlow shows it.
func (port *Port) Describe() of.Port {
	d := of.Port{PortNo: port.Number, HWAddr: port.MAC, Name: port.Name, Config: port.Config}
	if !port.Up {
		d.State = of.PortStateLinkDown
	} else if port.Config&of.PortConfigDown == 0 {
		d.State = of.PortStateLive
	}
	return d
}

func (p *Pipeline) portLive(number uint32) bool {
	return number > of.PortMax || p.ports[number].Sends()
}

// Port returns the port with a number.
func (p *Pipeline) Port(number uint32) (Port, bool) {
	if port := p.ports[number]; port != nil {
		return *port, true
	}
	return Port{}, false
}

// Ports returns all ports in order of number.
func (p *Pipeline) Ports() []Port {
	ports := make([]Port, 0, len(p.ports))
	for _, number := range slices.Sorted(maps.Keys(p.ports)) {
		ports = append(ports, *p.ports[number])
	}
	return ports
}

// SetPorts replaces the set of ports.
func (p *Pipeline) SetPorts(ports []Port, now time.Time) {
	old := p.ports
	p.ports = make(map[uint32]*Port, len(ports))
	for _, port := range ports {
		port.Config = 0
		port.created = now
		was := old[port.Number]
		if was != nil {
			port.Config, port.configuredBy, port.created = was.Config, was.configuredBy, was.created
		} else if s, ok := p.restoredPorts[port.Number]; ok {
			port.Config, port.configuredBy = s.config, s.owner
			delete(p.restoredPorts, port.Number)
		}
		p.ports[port.Number] = &port
		p.pending.ports = p.pending.ports || was == nil || *was != port
	}
	p.pending.ports = p.pending.ports || len(old) != len(ports)
}

// A portSetting is the configuration that PortMod gave a port, and who sent it.
type portSetting struct {
	config uint32
	owner  Owner
}

func (p *Pipeline) portSettings() map[uint32]portSetting {
	settings := maps.Clone(p.restoredPorts)
	for number, port := range p.ports {
		if port.Config != 0 {
			settings[number] = portSetting{port.Config, port.configuredBy}
		}
	}
	return settings
}

// PortMod changes the configuration of a port. It affects flows only: the
// interface stays up, and OLSR keeps using a neighbour.
func (p *Pipeline) PortMod(m *of.PortMod, owner Owner) error {
	const known = of.PortConfigDown | of.PortConfigNoRecv | of.PortConfigNoFwd | of.PortConfigNoPacketIn
	port := p.ports[m.PortNo]
	switch {
	case port == nil:
		return of.Errorf(of.ErrPortModPort, "no port %d", m.PortNo)
	case port.MAC != m.HWAddr:
		return of.Errorf(of.ErrPortModAddress, "port %d has another hardware address", m.PortNo)
	case m.Config&m.Mask&^known != 0:
		return of.Errorf(of.ErrPortModConfig, "unknown port configuration %#x", m.Config&m.Mask&^known)
	case m.Advertise != 0:
		return of.Errorf(of.ErrPortModAdvertise, "link modes cannot be set")
	}
	was := *port
	port.Config = port.Config&^m.Mask | m.Config&m.Mask
	port.configuredBy = owner
	p.pending.ports = true
	p.onRollback(func() { *port = was })
	return nil
}
