package core

import (
	"math/bits"
	"net/netip"
	"slices"

	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/slice"
	of "meshflow/openflow"
)

// adopt notes the flows that a router has kept from an earlier connection, or an earlier master.
func (s *session) adopt(flows []of.FlowStats) {
	const limit = 1 << 17
	for _, f := range flows {
		if len(f.Instructions) == 0 || len(s.installed)+len(s.carried)+len(s.handed)+len(s.meters) >= limit {
			continue
		}
		var port uint32
		if actions := f.Instructions[0].Actions; len(actions) == 1 {
			port = actions[0].Port
		}
		l, isPair := laneOf(f)
		switch kind := f.Cookie & kindMask; {
		case kind == slice.Cookie && !slices.Contains(s.sliceTags, uint16(f.Cookie)):
			s.sliceTags = append(s.sliceTags, uint16(f.Cookie))
		case !isPair:
		case kind == steerCookie && port != 0:
			s.installed[l.Destination] = hop{routing.None, port}
		case kind == trafficCookie && f.TableID == meterTable:
			s.meters[l] = meter{id: meterOf(f.Instructions)}
		case kind == trafficCookie && port == of.PortLocal:
			s.handed[l.Pair] = true
		case kind == trafficCookie && port != 0:
			s.carried[l] = port
		}
	}
}

func meterOf(instructions []of.Instruction) uint32 {
	if at := slices.IndexFunc(instructions, func(in of.Instruction) bool { return in.Type == of.InstructionMeter }); at >= 0 {
		return instructions[at].MeterID
	}
	return 0
}

// laneOf is the inverse of lane.flow. It is false for a flow that does not take IP.
func laneOf(f of.FlowStats) (l lane, ok bool) {
	source, destination, family := of.FieldIPv4Src, of.FieldIPv4Dst, netip.IPv4Unspecified()
	etherType, ok := f.Match.Get(of.FieldEthType)
	if etherType.Uint() == etherIPv6 {
		source, destination, family = of.FieldIPv6Src, of.FieldIPv6Dst, netip.IPv6Unspecified()
	}
	prefix := func(field of.Field) netip.Prefix {
		o, _ := f.Match.Get(field)
		address, given := netip.AddrFromSlice(o.Value)
		if !given {
			return anywhere(family)
		}
		length := address.BitLen()
		for _, b := range o.Mask {
			length -= bits.OnesCount8(^b)
		}
		return netip.PrefixFrom(address, length)
	}
	port, _ := f.Match.Get(of.FieldUDPSrc)
	l.Source, l.Destination, l.priority, l.tunnelPort = prefix(source), prefix(destination), f.Priority, uint16(port.Uint())
	return l, ok
}
