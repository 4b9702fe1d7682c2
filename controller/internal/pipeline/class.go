package pipeline

import (
	"cmp"
	"math/bits"
	"net/netip"
	"syscall"

	"meshflow/controller/internal/inet"
	of "meshflow/openflow"
)

// Priorities of traffic classes. All are above those of destinations, which are prefix lengths.
const (
	PairPriority = 1000 + iota
	TunnelPriority
	ReservedPriority
)

// A Class is a traffic class: the packets that one flow entry steers or meters.
type Class struct {
	inet.Pair
	Priority   uint16
	TunnelPort uint16 // if not 0, only the packets of the gateway tunnel with this UDP source port
}

// Compare orders classes.
func (c Class) Compare(other Class) int {
	return cmp.Or(c.Pair.Compare(other.Pair), cmp.Compare(c.Priority, other.Priority), cmp.Compare(c.TunnelPort, other.TunnelPort))
}

// Steer adds the flow that sends the class to a port. With port 0 it deletes that flow.
func (c Class) Steer(port uint32) *of.FlowMod {
	return flow(SteerTable, TrafficCookie, c.Priority, c.match(), output(port))
}

// Meter adds the flow that passes the class through a meter.
func (c Class) Meter(id uint32) *of.FlowMod {
	instructions := []of.Instruction{{Type: of.InstructionMeter, MeterID: id}, {Type: of.InstructionGotoTable, TableID: FlowWatchTable}}
	return flow(MeterTable, TrafficCookie, c.Priority, c.match(), instructions)
}

func (c Class) match() of.Match {
	match := MatchPair(c.Source, c.Destination)
	if c.TunnelPort == 0 {
		return match
	}
	udp := of.Uint(of.FieldIPProto, syscall.IPPROTO_UDP)
	return append(match, udp, of.Uint(of.FieldUDPSrc, uint64(c.TunnelPort)), of.Uint(of.FieldUDPDst, of.TunnelPort))
}

// ClassOf returns the class that a flow matches. It is false for a flow that matches no Ethernet type.
func ClassOf(f of.FlowStats) (Class, bool) {
	source, destination, family := of.FieldIPv4Src, of.FieldIPv4Dst, netip.IPv4Unspecified()
	etherType, ok := f.Match.Get(of.FieldEthType)
	if etherType.Uint() == etherIPv6 {
		source, destination, family = of.FieldIPv6Src, of.FieldIPv6Dst, netip.IPv6Unspecified()
	}
	prefix := func(field of.Field) netip.Prefix {
		oxm, _ := f.Match.Get(field)
		address, given := netip.AddrFromSlice(oxm.Value)
		if !given {
			return inet.Any(family)
		}
		length := address.BitLen()
		for _, b := range oxm.Mask {
			length -= bits.OnesCount8(^b)
		}
		return netip.PrefixFrom(address, length)
	}
	port, _ := f.Match.Get(of.FieldUDPSrc)
	return Class{inet.Pair{Source: prefix(source), Destination: prefix(destination)}, f.Priority, uint16(port.Uint())}, ok
}
