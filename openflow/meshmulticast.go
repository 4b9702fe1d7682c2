package openflow

import "net/netip"

// MulticastPort is the UDP port at which routers take copies of multicast packets.
const MulticastPort = 6082

// Limits of one router's MeshMulticast and MeshMulticastPlan.
const (
	MaxMulticastRules = 64
	MaxJoinedGroups   = 256
	MaxSentGroups     = 128
	MaxCopies         = 2048 // the receivers of all groups that it sends
	MaxTrees          = 64   // and as many again while they are being replaced
)

// MeshMulticast reports a router's whole multicast state.
type MeshMulticast struct {
	meshBody
	HasClients bool
	Room       uint8 // how many trees fit its flow table
	Branches   []MeshBranch
	Joined     []JoinedGroup
	Sent       []SentGroup
}

// A MeshBranch is one router's part of a tree. A packet does not leave by the port that it came from.
type MeshBranch struct {
	Tree     netip.Addr // a multicast address of its own, to which the copies go
	Delivers bool       // the router takes a copy for its own clients
	Ports    []uint16
}

// A JoinedGroup has receivers among the router's clients.
type JoinedGroup struct {
	Group netip.Addr
	Left  bool // the last receiver left a short while ago
}

// A SentGroup has senders among the router's clients.
type SentGroup struct {
	Group   netip.Addr
	Senders uint16
	Kbps    uint32     // of one copy
	Tree    netip.Addr // if it is sent on one
}

// MeshMulticastPlan replaces what a router does for multicast.
type MeshMulticastPlan struct {
	meshBody
	Rules      []GroupRule // the first that matches counts; other groups do not cross the mesh
	Branches   []MeshBranch
	Deliveries []Delivery
}

// A GroupRule lets each group of a prefix cross the mesh, at up to a rate from each router.
type GroupRule struct {
	Groups netip.Prefix
	Kbps   uint32
}

// A Delivery says how a group gets from this router to those with receivers.
type Delivery struct {
	Group, Tree     netip.Addr
	OnTree, Unicast []netip.Addr
}

func (c *coder) branch(b *MeshBranch) {
	c.addr(&b.Tree)
	c.flags(&b.Delivers)
	sizedList(c, &b.Ports, c.u16)
}

func (m *MeshMulticast) code(c *coder) {
	c.meshHeader(meshMulticast)
	c.flags(&m.HasClients)
	c.u8(&m.Room)
	sizedList(c, &m.Branches, c.branch)
	sizedList(c, &m.Joined, func(g *JoinedGroup) {
		c.addr(&g.Group)
		c.flags(&g.Left)
	})
	each(c, &m.Sent, func(g *SentGroup) {
		c.addr(&g.Group)
		c.u16(&g.Senders)
		c.u32(&g.Kbps)
		c.addr(&g.Tree)
	})
}

func (m *MeshMulticastPlan) code(c *coder) {
	c.meshHeader(meshMulticastPlan)
	sizedList(c, &m.Rules, func(r *GroupRule) {
		c.prefix(&r.Groups)
		c.u32(&r.Kbps)
	})
	sizedList(c, &m.Branches, c.branch)
	each(c, &m.Deliveries, func(d *Delivery) {
		c.addr(&d.Group)
		c.addr(&d.Tree)
		sizedList(c, &d.OnTree, c.addr)
		sizedList(c, &d.Unicast, c.addr)
	})
}
