package openflow

import "net/netip"

// This file has the mesh messages by which a controller hands a router what it keeps for good.
// A controller sends them only to a router whose MeshRouter has Provisions.

// MeshPolicy says which routers may announce what. A prefix in Gateways or Routers holds main addresses.
type MeshPolicy struct {
	meshBody
	IsSet        bool // else the router keeps all that it has, apart from Blocked
	OnlyGateways bool // only Gateways may announce the Internet
	Gateways     []netip.Prefix
	Blocked      []netip.Addr // gateways that may announce nothing of the Internet but a default route
	Check        []netip.Addr // to ping through neighbouring gateways
	Networks     []MeshNetwork
}

// A MeshNetwork may be announced, whole or in part, only by its routers.
type MeshNetwork struct {
	Prefix  netip.Prefix
	Routers []netip.Prefix
}

// MeshGateways lists the gateways that a router does not use.
type MeshGateways struct {
	meshBody
	Failing []netip.Addr // pings through them get no answer
	Refused []netip.Addr // the policy does not allow them, and no protocol passes that on: the router itself, or Babel's
}

// The steps of a MeshKeyChange, in their order.
const (
	KeyAccept = iota + 1
	KeySign
	KeyRetireOthers
)

// MeshKeyChange is one step towards a new mesh key. It needs TLS. A refusal's data is its reason, as text.
type MeshKeyChange struct {
	meshBody
	Step uint8
	Key  string
}

// MeshRenewal replaces the controllers' key and the router's certificate. It needs TLS, and is refused like a MeshKeyChange.
type MeshRenewal struct {
	meshBody
	Pin         string   // of the new key
	Revoked     []string // the pins of all earlier keys and authorities
	Certificate []byte   // DER
}

func (m *MeshPolicy) code(c *coder) {
	c.meshHeader(meshPolicy)
	c.flags(&m.IsSet, &m.OnlyGateways)
	sizedList(c, &m.Gateways, c.prefix)
	sizedList(c, &m.Blocked, c.addr)
	sizedList(c, &m.Check, c.addr)
	each(c, &m.Networks, func(n *MeshNetwork) {
		c.prefix(&n.Prefix)
		sizedList(c, &n.Routers, c.prefix)
	})
}

func (m *MeshGateways) code(c *coder) {
	c.meshHeader(meshGateways)
	sizedList(c, &m.Failing, c.addr)
	sizedList(c, &m.Refused, c.addr)
}

func (m *MeshKeyChange) code(c *coder) {
	c.meshHeader(meshKeyChange)
	c.u8(&m.Step)
	c.name(&m.Key)
}

func (m *MeshRenewal) code(c *coder) {
	c.meshHeader(meshRenewal)
	c.name(&m.Pin)
	sizedList(c, &m.Revoked, c.name)
	c.rest(&m.Certificate)
}
