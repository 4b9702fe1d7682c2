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

// confineFlow validates a tenant's flow mod, and rewrites it to affect only the slice.
func (s Slice) confineFlow(m *of.FlowMod) error {
	if m.Command == of.FlowAdd && m.Cookie&reservedCookieBits == Cookie&reservedCookieBits {
		return forbidden("cookies that begin with %#x are the mesh controller's", Cookie>>48)
	}
	m.Priority = min(m.Priority, math.MaxUint16-1) + 1 // priority 0 is the shared table-miss flow's
	if m.Command >= of.FlowDelete {
		m.Instructions = nil
	}
	toController := false
	for _, in := range m.Instructions {
		if in.Type != of.InstructionApplyActions && in.Type != of.InstructionWriteActions && in.Type != of.InstructionClearActions {
			return of.Errorf(of.ErrUnsupportedInstruction, "a slice has no further tables, metadata or meters")
		} else if err := s.validateActions(in.Actions); err != nil {
			return err
		}
		toController = toController || slices.ContainsFunc(in.Actions, outputsToController)
	}
	if toController {
		m.Instructions = append([]of.Instruction{{Type: of.InstructionMeter, MeterID: s.meter().MeterID}}, m.Instructions...)
	}
	return s.confineFilter(&m.TableID, &m.Match)
}

func outputsToController(a of.Action) bool {
	return a.Type == of.ActionOutput && a.Port == of.PortController
}

// validateActions allows only actions that keep a packet in the slice.
func (s Slice) validateActions(actions []of.Action) error {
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
	const networkControl = 48 // DSCP CS6; it and higher values are for control traffic
	switch field.Field {
	case of.FieldEthSrc, of.FieldEthDst, of.FieldVLANPCP, of.FieldIPECN, of.FieldARPOp, of.FieldARPSHA, of.FieldARPTHA:
		return true
	case of.FieldIPDSCP:
		return field.Uint() < networkControl
	case of.FieldIPv4Src, of.FieldIPv4Dst, of.FieldIPv6Src, of.FieldIPv6Dst, of.FieldARPSPA, of.FieldARPTPA:
		return s.VLAN != 0 || s.containsBytes(field.Value)
	case of.FieldTCPSrc, of.FieldTCPDst, of.FieldUDPSrc, of.FieldUDPDst:
		return s.VLAN != 0 || !s.isControl(uint16(field.Uint()))
	}
	return false
}

func (s Slice) containsBytes(address []byte) bool {
	a, _ := netip.AddrFromSlice(address)
	return s.contains(a)
}

// confinePacket lets a tenant send only packets of its slice. ARP and tagged frames stay off the mesh.
func (s Slice) confinePacket(m *of.PacketOut, switchPorts []uint32) error {
	etherType, inSlice := s.classify(m.Data)
	if !inSlice {
		return forbidden("the packet is not of the slice")
	} else if err := s.validateActions(m.Actions); err != nil {
		return err
	}
	if slices.ContainsFunc(m.Actions, outputsToController) {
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

// classify returns a frame's EtherType, and whether the frame belongs to the slice.
func (s Slice) classify(frame []byte) (etherType uint16, inSlice bool) {
	const ethernetHeader = 14
	if len(frame) < ethernetHeader+2 {
		return 0, false
	}
	be := binary.BigEndian
	etherType, p := be.Uint16(frame[12:]), frame[ethernetHeader:]
	switch {
	case s.VLAN != 0:
		inSlice = etherType == etherVLAN && be.Uint16(p)&0xfff == s.VLAN
	case etherType == etherARP && len(p) >= 28:
		inSlice = s.containsBytes(p[14:18]) && s.containsBytes(p[24:28])
	case etherType == etherIPv4 && len(p) >= 20 && len(p) >= int(p[0]&0xf)*4:
		laterFragment := be.Uint16(p[6:])&0x1fff != 0
		inSlice = s.containsBytes(p[12:16]) && s.containsBytes(p[16:20]) && (laterFragment || s.isData(p[9], p[int(p[0]&0xf)*4:]))
	case etherType == etherIPv6 && len(p) >= 40:
		inSlice = s.containsBytes(p[8:24]) && s.containsBytes(p[24:40]) && s.isData(p[6], p[40:])
	}
	return etherType, inSlice
}

// isData is false for control traffic, and for extension headers that could hide it.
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

// toTenant undoes confineFlow's rewriting in a message from the router.
func toTenant(table *uint8, priority *uint16, match *of.Match) {
	*table, *priority = 0, *priority-1
	*match = slices.DeleteFunc(slices.Clone(*match), func(o of.OXM) bool { return o.Field == of.FieldMetadata })
}

// owns reports whether a packet-in or a removed flow is the slice's.
func (s Slice) owns(table uint8, match of.Match) bool {
	metadata, _ := match.Get(of.FieldMetadata)
	return table == Table && metadata.Uint() == uint64(s.Tag())
}
