package slice

import (
	"encoding/binary"
	"math"
	"net/netip"
	"slices"

	of "meshflow/openflow"
)

func forbidden(format string, args ...any) error { return of.Errorf(of.ErrPermission, format, args...) }

// confineFilter narrows the table and match of a tenant's request to its own flows.
func (s Slice) confineFilter(table *uint8, match *of.Match) error {
	if *table != 0 && *table != of.TableAll {
		return of.Errorf(of.ErrFlowTable, "a slice has only table 0")
	} else if _, has := match.Get(of.FieldMetadata); has {
		return of.Errorf(of.ErrMatchField, "a slice has no metadata")
	}
	*table, *match = Table, append(slices.Clone(*match), tagged(s.Tag()))
	return nil
}

// confineFlow makes a tenant's change one that touches only the slice.
func (s Slice) confineFlow(m *of.FlowMod) error {
	if m.Command == of.FlowAdd && m.Cookie&reservedCookieBits == Cookie&reservedCookieBits {
		return forbidden("cookies that begin with %#x are the mesh controller's", Cookie>>48)
	}
	m.Priority = min(m.Priority, math.MaxUint16-1) + 1 // 0 is for what no flow takes
	if m.Command >= of.FlowDelete {
		m.Instructions = nil
	}
	sendsUp := false
	for _, in := range m.Instructions {
		if in.Type != of.InstructionApplyActions && in.Type != of.InstructionWriteActions && in.Type != of.InstructionClearActions {
			return of.Errorf(of.ErrUnsupportedInstruction, "a slice has no further tables, metadata or meters")
		} else if err := s.checkActions(in.Actions); err != nil {
			return err
		}
		sendsUp = sendsUp || slices.ContainsFunc(in.Actions, func(a of.Action) bool { return a.Type == of.ActionOutput && a.Port == of.PortController })
	}
	if sendsUp {
		m.Instructions = append([]of.Instruction{{Type: of.InstructionMeter, MeterID: s.meter().MeterID}}, m.Instructions...)
	}
	return s.confineFilter(&m.TableID, &m.Match)
}

// checkActions allows those that leave a packet in the slice.
func (s Slice) checkActions(actions []of.Action) error {
	for _, a := range actions {
		switch a.Type {
		case of.ActionOutput, of.ActionDecTTL:
		case of.ActionSetField:
			if !s.maySet(a.Field) {
				return forbidden("that value of %v would take packets out of the slice", a.Field.Field)
			}
		default:
			return forbidden("a slice has no action of type %d", a.Type)
		}
	}
	return nil
}

func (s Slice) maySet(field of.OXM) bool {
	const networkControl = 48 // and above, as a DSCP
	switch field.Field {
	case of.FieldEthSrc, of.FieldEthDst, of.FieldVLANPCP, of.FieldIPECN, of.FieldARPOp, of.FieldARPSHA, of.FieldARPTHA:
		return true
	case of.FieldIPDSCP:
		return field.Uint() < networkControl
	case of.FieldIPv4Src, of.FieldIPv4Dst, of.FieldIPv6Src, of.FieldIPv6Dst, of.FieldARPSPA, of.FieldARPTPA:
		return s.VLAN != 0 || s.holdsBytes(field.Value)
	case of.FieldTCPSrc, of.FieldTCPDst, of.FieldUDPSrc, of.FieldUDPDst:
		return s.VLAN != 0 || !s.isControl(uint16(field.Uint()))
	}
	return false
}

func (s Slice) holdsBytes(address []byte) bool {
	a, _ := netip.AddrFromSlice(address)
	return s.holds(a)
}

// confinePacket lets a tenant send only packets of its slice. ARP and tagged frames stay off the mesh.
func (s Slice) confinePacket(m *of.PacketOut, switchPorts []uint32) error {
	etherType, ours := s.inspect(m.Data)
	if !ours {
		return forbidden("the packet is not of the slice")
	} else if err := s.checkActions(m.Actions); err != nil {
		return err
	}
	if slices.ContainsFunc(m.Actions, func(a of.Action) bool { return a.Type == of.ActionOutput && a.Port == of.PortController }) {
		return forbidden("a packet from a tenant cannot go to the controllers")
	}
	if etherType == etherIPv4 || etherType == etherIPv6 || m.InPort < firstNeighborPort { // nothing passes from a switch port to the mesh
		return nil
	}
	var actions []of.Action
	for _, a := range m.Actions {
		switch {
		case a.Type != of.ActionOutput || a.Port < firstNeighborPort:
			actions = append(actions, a)
		case a.Port == of.PortFlood || a.Port == of.PortAll:
			for _, port := range switchPorts {
				actions = append(actions, of.Output(port))
			}
		default:
			return forbidden("only IP can be sent into the mesh")
		}
	}
	m.Actions = actions
	return nil
}

// inspect reports whether a frame is of the slice.
func (s Slice) inspect(frame []byte) (etherType uint16, ours bool) {
	const ethernetHeader = 14
	if len(frame) < ethernetHeader+2 {
		return 0, false
	}
	be := binary.BigEndian
	etherType, p := be.Uint16(frame[12:]), frame[ethernetHeader:]
	switch {
	case s.VLAN != 0:
		ours = etherType == etherVLAN && be.Uint16(p)&0xfff == s.VLAN
	case etherType == etherARP && len(p) >= 28:
		ours = s.holdsBytes(p[14:18]) && s.holdsBytes(p[24:28])
	case etherType == etherIPv4 && len(p) >= 20 && len(p) >= int(p[0]&0xf)*4:
		laterFragment := be.Uint16(p[6:])&0x1fff != 0
		ours = s.holdsBytes(p[12:16]) && s.holdsBytes(p[16:20]) && (laterFragment || s.isData(p[9], p[int(p[0]&0xf)*4:]))
	case etherType == etherIPv6 && len(p) >= 40:
		ours = s.holdsBytes(p[8:24]) && s.holdsBytes(p[24:40]) && s.isData(p[6], p[40:])
	}
	return etherType, ours
}

// isData is false for control traffic, and for headers that could hide it.
func (s Slice) isData(protocol byte, payload []byte) bool {
	const hopByHop, routing, fragment, authentication, options = 0, 43, 44, 51, 60
	const routerSolicitation, redirect = 133, 137
	switch protocol {
	case protoTCP, protoUDP:
		return len(payload) >= 4 && !s.isControl(binary.BigEndian.Uint16(payload)) && !s.isControl(binary.BigEndian.Uint16(payload[2:]))
	case protoICMPv6:
		return len(payload) > 0 && (payload[0] < routerSolicitation || payload[0] > redirect)
	case hopByHop, routing, fragment, authentication, options:
		return false
	}
	return true
}

// reveal is the inverse of confineFlow, for what the router says of a flow.
func reveal(table *uint8, priority *uint16, match *of.Match) {
	*table, *priority = 0, *priority-1
	*match = slices.DeleteFunc(slices.Clone(*match), func(o of.OXM) bool { return o.Field == of.FieldMetadata })
}

// owns reports whether a packet-in or a removed flow is the slice's.
func (s Slice) owns(table uint8, match of.Match) bool {
	metadata, _ := match.Get(of.FieldMetadata)
	return table == Table && metadata.Uint() == uint64(s.Tag())
}
