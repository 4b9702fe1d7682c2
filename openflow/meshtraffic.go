package openflow

import "net/netip"

// MeshTraffic says who talks through the router, and how full its uplinks are.
type MeshTraffic struct {
	meshBody
	RestKbps uint32       // of pairs that are too small or too many to list
	Gateways []netip.Addr // where its default routes lead
	Uplinks  []MeshUplink
	Talkers  []MeshTalker // those that have changed
}

// A MeshUplink is a gateway's way out of the mesh, in one family.
type MeshUplink struct {
	Gateway                          netip.Addr // the router's main address
	Routed                           bool       // it has no NAT
	Unwraps                          bool       // the router takes tunnels
	DownCapacityKbps, UpCapacityKbps uint32     // 0 if unknown
	DownKbps, UpKbps                 uint32
	QueuePackets                     uint32
}

// A MeshTalker is the traffic from one address to another, before any flow or meter has dropped some.
type MeshTalker struct {
	Source, Destination netip.Addr
	Enters              bool   // the mesh at this router
	Own                 bool   // the router itself sends it
	Kbps                uint32 // 0 if it has ended
}

// Names for the gateway rules. An "exit", in the earlier names below, is a gateway.
type (
	MeshGatewayRules = MeshExits
	GatewayRule      = ExitRule
	GatewayShare     = ExitShare
)

// MeshExits replaces the rules by which a router selects a gateway for each connection.
type MeshExits struct {
	meshBody
	Gateways []netip.Addr // those that take tunnels
	Rules    []ExitRule   // the first that matches counts
}

// Limits of MeshGatewayRules, and their earlier names.
const (
	MaxGateways     = 256
	MaxGatewayRules = 128
	MaxExitGateways = MaxGateways
	MaxExitRules    = MaxGatewayRules
)

// An ExitRule shares new connections out among gateways. Those that are open keep theirs.
type ExitRule struct {
	Source, Destination netip.Prefix
	// Moves also takes open connections, and those that the kernel forwards in transit. It needs one share.
	Moves bool
	// TunnelPort has connections at the rule's one gateway take a tunnel from this UDP port, so that flows can steer them.
	TunnelPort uint16
	Shares     []ExitShare
}

// An ExitShare is a gateway with its weight among the others.
type ExitShare struct {
	Gateway netip.Addr // none for wherever the routes lead
	Weight  uint8
}

// TunnelPort is the UDP port at which gateways take tunnels.
const TunnelPort = 6080

func (m *MeshTraffic) code(c *coder) {
	c.meshHeader(meshTraffic)
	c.u32(&m.RestKbps)
	sized(c, &m.Gateways, c.addr)
	sized(c, &m.Uplinks, func(u *MeshUplink) {
		c.addr(&u.Gateway)
		c.flags(&u.Routed, &u.Unwraps)
		c.u32(&u.DownCapacityKbps, &u.UpCapacityKbps, &u.DownKbps, &u.UpKbps, &u.QueuePackets)
	})
	each(c, &m.Talkers, func(t *MeshTalker) {
		c.addr(&t.Source)
		c.addr(&t.Destination)
		c.flags(&t.Enters, &t.Own)
		c.u32(&t.Kbps)
	})
}

func (m *MeshExits) code(c *coder) {
	c.meshHeader(meshExits)
	sized(c, &m.Gateways, c.addr)
	each(c, &m.Rules, func(r *ExitRule) {
		c.prefix(&r.Source)
		c.prefix(&r.Destination)
		c.flags(&r.Moves)
		c.u16(&r.TunnelPort)
		sized(c, &r.Shares, func(s *ExitShare) {
			c.addr(&s.Gateway)
			c.u8(&s.Weight)
		})
	})
}
