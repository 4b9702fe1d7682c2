package openflow

import (
	"math"
	"net/netip"
)

func (c *coder) meshHeader(expType uint32) { c.u32(new(uint32(ExperimenterMesh)), &expType) }

// flags codes up to eight booleans in one byte, the first in the lowest bit.
func (c *coder) flags(vs ...*bool) {
	var bits uint8
	for i, v := range vs {
		if *v {
			bits |= 1 << i
		}
	}
	c.u8(&bits)
	if c.decoding {
		for i, v := range vs {
			*v = bits&(1<<i) != 0
		}
	}
}

// shortBytes codes a length byte and up to 255 bytes. Encoding truncates what is longer.
func (c *coder) shortBytes(v []byte) []byte {
	size := uint8(min(len(v), math.MaxUint8))
	c.u8(&size)
	b := c.next(int(size))
	copy(b, v) // nothing, when decoding
	return b
}

func (c *coder) name(v *string) {
	if b := c.shortBytes([]byte(*v)); c.decoding {
		*v = string(b)
	}
}

func (c *coder) addr(v *netip.Addr) {
	if b := c.shortBytes(v.AsSlice()); c.decoding && len(b) > 0 {
		*v, _ = netip.AddrFromSlice(b)
		if !v.IsValid() {
			c.fail(ErrBadLength, "an address cannot have %d bytes", len(b))
		}
	}
}

func (c *coder) prefix(v *netip.Prefix) {
	address, bits := v.Addr(), uint8(v.Bits())
	c.addr(&address)
	c.u8(&bits)
	if c.decoding {
		*v = netip.PrefixFrom(address, int(bits)).Masked()
		if !v.IsValid() {
			c.fail(ErrBadLength, "%v/%d is no prefix", address, bits)
		}
	}
}

// sizedList codes a list after its length in bytes, which includes the length field.
func sizedList[T any](c *coder, items *[]T, code func(*T)) {
	b := c.open(c.offset(), ErrBadLength)
	each(c, items, code)
	c.close(b)
}

func (m *MeshSubscribe) code(c *coder) {
	c.meshHeader(meshSubscribe)
	c.u32((*uint32)(&m.Reports))
}

func (m *MeshHoldOff) code(c *coder) {
	c.meshHeader(meshHoldOff)
	c.u32((*uint32)(&m.Reports), &m.Milliseconds)
}

func (m *MeshRouter) code(c *coder) {
	c.meshHeader(meshRouter)
	c.name(&m.Name)
	c.flags(&m.ControllerOnly, &m.Babel, &m.Provisions)
	sizedList(c, &m.Addresses, c.addr)
	sizedList(c, &m.Networks, c.prefix)
	each(c, &m.Interfaces, func(i *MeshInterface) {
		c.name(&i.Name)
		c.u8(&i.Kind)
		c.u32(&i.CapacityKbps)
		sizedList(c, &i.Addresses, c.addr)
	})
}

func (m *MeshDatapath) code(c *coder) {
	c.meshHeader(meshDatapath)
	c.name(&m.Problem)
}

func (m *MeshNeighbors) code(c *coder) {
	c.meshHeader(meshNeighbors)
	each(c, &m.Links, func(l *MeshLink) {
		c.addr(&l.Neighbor)
		c.u32(&l.Port, &l.Cost, &l.DelayUs, &l.JitterUs, &l.CapacityKbps)
		c.u8(&l.LQ)
		c.u8(&l.NLQ)
		c.flags(&l.MPR, &l.Selector, &l.Radio)
	})
}

func (m *MeshLinkError) code(c *coder) {
	c.meshHeader(meshLinkError)
	c.addr(&m.Neighbor)
	c.u32(&m.Port)
}

func (m *MeshLinkState) code(c *coder) {
	c.meshHeader(meshLinkState)
	c.flags(&m.Reset, &m.More)
	each(c, &m.Nodes, func(n *MeshNode) {
		c.addr(&n.Address)
		c.name(&n.Name)
		sizedList(c, &n.Aliases, c.addr)
		sizedList(c, &n.Networks, c.prefix)
		sizedList(c, &n.Edges, func(e *MeshEdge) {
			c.addr(&e.To)
			c.u32(&e.Cost)
		})
	})
}

func (m *MeshNextHops) code(c *coder) {
	c.meshHeader(meshNextHops)
	c.flags(&m.Reset)
	each(c, &m.Routers, func(r *MeshNextHop) {
		c.addr(&r.To)
		sizedList(c, &r.Via, c.addr)
	})
}

func (l *InterfaceLoad) layout(c *coder) {
	c.name(&l.Name)
	c.u32(&l.TxKbps, &l.RxKbps, &l.QueuePackets)
}

func (*MeshLoadRequest) code(c *coder) { c.meshHeader(meshLoadRequest) }

func (m *MeshLoad) code(c *coder) {
	c.meshHeader(meshLoad)
	each(c, &m.Interfaces, func(l *InterfaceLoad) { l.layout(c) })
}

func (m *MeshLoadThreshold) code(c *coder) {
	c.meshHeader(meshLoadThreshold)
	c.u32(&m.Percent, &m.QueuePackets)
}

func (m *MeshLoadAlarm) code(c *coder) {
	c.meshHeader(meshLoadAlarm)
	c.flags(&m.Over)
	m.layout(c)
}

func (m *MeshPathRequest) code(c *coder) {
	c.meshHeader(meshPathRequest)
	c.addr(&m.Destination)
}

func (m *MeshPathResponse) code(c *coder) {
	c.meshHeader(meshPathResponse)
	c.addr(&m.Destination)
	c.name(&m.Reason)
	each(c, &m.Hops, c.addr)
}

func (m *MeshPathUpdate) code(c *coder) {
	c.meshHeader(meshPathUpdate)
	c.flags(&m.Reset)
	each(c, &m.Routes, func(r *MeshRoute) {
		c.prefix(&r.Prefix)
		c.addr(&r.Via)
	})
}

func (m *MeshRateWatch) code(c *coder) {
	c.meshHeader(meshRateWatch)
	c.u32(&m.ChangePercent, &m.ChangeBytes)
	each(c, &m.Cookies, func(cookie *uint64) { c.u64(cookie) })
}

func (m *MeshRates) code(c *coder) {
	c.meshHeader(meshRates)
	each(c, &m.Rates, func(r *MeshRate) {
		c.u32(&r.Port)
		c.u64(&r.Cookie, &r.BytesPerSecond)
	})
}

func (m *MeshStandby) code(c *coder) {
	c.meshHeader(meshStandby)
	c.u8(&m.Rank)
}

func (m *MeshMaster) code(c *coder) {
	c.meshHeader(meshMaster)
	c.flags(&m.Present)
	c.u64(&m.Generation)
}
