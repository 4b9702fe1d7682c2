// Package pipeline lays out the controller's part of a router's OpenFlow pipeline: its tables, cookies and
// priorities. It builds the messages that change those tables, and sends none.
package pipeline

import (
	"net"
	"net/netip"

	of "meshflow/openflow"
)

// The controller uses the last four tables, and enters them from table 0 at the
// lowest priority. So an operator's own flows come first.
const (
	MeterTable       = 12
	FlowWatchTable   = 13
	PrefixWatchTable = 14
	SteerTable       = 15
)

// The upper half of a cookie says what a flow is for.
const (
	SteerCookie   uint64 = 0x6d66_0001 << 32
	entryCookie   uint64 = 0x6d66_0002 << 32
	WatchCookie   uint64 = 0x6d66_0003 << 32
	TrafficCookie uint64 = 0x6d66_0004 << 32
	KindMask      uint64 = 0xffff_ffff << 32 // selects one kind
	OwnMask       uint64 = 0xffff << 48      // selects all kinds
)

const etherIPv4, etherIPv6 = 0x0800, 0x86dd

// Entry returns the flows that lead IP packets from table 0 through the controller's tables.
func Entry() []*of.FlowMod {
	return []*of.FlowMod{
		Goto(MeterTable, FlowWatchTable, entryCookie, 0, nil),
		Goto(FlowWatchTable, PrefixWatchTable, entryCookie, 0, nil),
		Goto(PrefixWatchTable, SteerTable, entryCookie, 0, nil),
		Goto(0, MeterTable, entryCookie, 0, of.Match{of.Uint(of.FieldEthType, etherIPv4)}),
		Goto(0, MeterTable, entryCookie, 0, of.Match{of.Uint(of.FieldEthType, etherIPv6)}),
	}
}

// flow adds a flow, or without instructions deletes it.
func flow(table uint8, cookie uint64, priority uint16, match of.Match, instructions []of.Instruction) *of.FlowMod {
	m := of.NewFlowMod(of.FlowAdd)
	m.TableID, m.Cookie, m.Priority = table, cookie, priority
	m.Match, m.Instructions = match, instructions
	if instructions == nil {
		m.Command = of.FlowDeleteStrict
	}
	return m
}

func output(port uint32) []of.Instruction {
	if port == 0 {
		return nil
	}
	return of.Apply(of.Output(port))
}

// Goto adds a flow that counts packets and passes them to another table.
func Goto(table, next uint8, cookie uint64, priority uint16, match of.Match) *of.FlowMod {
	return flow(table, cookie, priority, match, []of.Instruction{{Type: of.InstructionGotoTable, TableID: next}})
}

// Steer adds the flow that sends a prefix to a port. With port 0 it deletes that flow.
func Steer(prefix netip.Prefix, port uint32) *of.FlowMod {
	return flow(SteerTable, SteerCookie, uint16(prefix.Bits()), MatchDestination(prefix), output(port))
}

// DeleteFlows deletes flows by cookie, in all tables.
func DeleteFlows(cookie, mask uint64) *of.FlowMod {
	m := of.NewFlowMod(of.FlowDelete)
	m.TableID = of.TableAll
	m.Cookie, m.CookieMask = cookie, mask
	return m
}

// RequestFlows asks for flows and their counters by cookie.
func RequestFlows(cookie, mask uint64) *of.MultipartRequest {
	m := &of.MultipartRequest{Type: of.MultipartFlow, FlowFilter: of.AllFlows()}
	m.Cookie, m.CookieMask = cookie, mask
	return m
}

// MatchDestination matches the packets to a prefix.
func MatchDestination(p netip.Prefix) of.Match {
	if p.Addr().Is4() {
		return appendPrefix(of.Match{of.Uint(of.FieldEthType, etherIPv4)}, of.FieldIPv4Dst, p)
	}
	return appendPrefix(of.Match{of.Uint(of.FieldEthType, etherIPv6)}, of.FieldIPv6Dst, p)
}

// MatchPair matches the packets from one prefix to another.
func MatchPair(source, destination netip.Prefix) of.Match {
	if source.Addr().Is4() {
		return appendPrefix(MatchDestination(destination), of.FieldIPv4Src, source)
	}
	return appendPrefix(MatchDestination(destination), of.FieldIPv6Src, source)
}

func appendPrefix(m of.Match, field of.Field, p netip.Prefix) of.Match {
	switch {
	case p.Bits() == 0:
		return m
	case p.IsSingleIP():
		return append(m, of.OXM{Field: field, Value: p.Addr().AsSlice()})
	}
	return append(m, of.OXM{Field: field, Value: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())})
}
