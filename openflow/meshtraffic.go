package openflow

import "net/netip"

// MeshTraffic reports the top talkers through the router, and the load of its uplinks.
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
	Unwraps                          bool       // the router decapsulates tunnels from other routers
	DownCapacityKbps, UpCapacityKbps uint32     // 0 if unknown
	DownKbps, UpKbps                 uint32
	QueuePackets                     uint32
}

// A MeshTalker is the traffic from one address to another, before any flow or meter has dropped some.
type MeshTalker struct {
	Source, Destination netip.Addr
	Enters              bool   // it enters the mesh at this router
	Own                 bool   // the router itself sends it
	Kbps                uint32 // 0 if it has ended
}

// MeshGatewayRules is the plainer name of MeshExits: an "exit" is a gateway.
type MeshGatewayRules = MeshExits

// GatewayRule is the plainer name of ExitRule.
type GatewayRule = ExitRule

// GatewayShare is the plainer name of ExitShare.
type GatewayShare = ExitShare

// MeshExits replaces the rules by which a router selects a gateway for each connection.
type MeshExits struct {
	meshBody
	Gateways []netip.Addr // those that accept tunnels
	Rules    []ExitRule   // the first that matches counts
}

// Limits of MeshGatewayRules, and their earlier names.
const (
	MaxGateways     = 256
	MaxGatewayRules = 128
	MaxExitGateways = MaxGateways
	MaxExitRules    = MaxGatewayRules
)

// An ExitRule distributes new connections among gateways. Established connections keep their gateway.
type ExitRule struct {
	Source, Destination netip.Prefix
	// Moves also applies the rule to established connections, and those that the kernel forwards in transit. It needs one share.
	Moves bool
	// TunnelPort, if set, is the UDP source port of the tunnel to the rule's one gateway, so that flows can match and steer it.
	TunnelPort uint16
	Shares     []ExitShare
}

// An ExitShare is a gateway with its weight among the others.
type ExitShare struct {
	Gateway netip.Addr // the zero value follows the kernel's routes
	Weight  uint8
}

// TunnelPort is the UDP port at which gateways accept tunnels.
const TunnelPort = 6080

func (m *MeshTraffic) code(c *coder) {
	c.meshHeader(meshTraffic)
	c.u32(&m.RestKbps)
	sizedList(c, &m.Gateways, c.addr)
	sizedList(c, &m.Uplinks, func(u *MeshUplink) {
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
	sizedList(c, &m.Gateways, c.addr)
	each(c, &m.Rules, func(r *ExitRule) {
		c.prefix(&r.Source)
		c.prefix(&r.Destination)
		c.flags(&r.Moves)
		c.u16(&r.TunnelPort)
		sizedList(c, &r.Shares, func(s *ExitShare) {
			c.addr(&s.Gateway)
			c.u8(&s.Weight)
		})
	})
}
