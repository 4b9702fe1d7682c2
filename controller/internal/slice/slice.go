// Package slice lets another OpenFlow controller, the tenant, control a part of a router's traffic, as FlowVisor does.
//
// Flows in the first table write a slice's tag into the metadata of its packets and send them to one table
// that all tenants share. A proxy presents that table to each tenant as a switch of its own:
// it validates the tenant's requests and adds the tag to their matches on the way to the router.
package slice

import (
	"fmt"
	"hash/fnv"
	"net"
	"net/netip"
	"slices"

	of "meshflow/openflow"
)

// The tables, cookies, priorities and meters that slices use in a router's pipeline.
const (
	Table     = 11
	nextTable = Table + 1 // the mesh controller's first table

	// Cookie marks the classifier flows, which lead to Table. Its lower half contains the tag.
	Cookie uint64 = 0x6d66_0005 << 32
	// The mesh controller's cookies begin like Cookie.
	reservedCookieBits uint64 = 0xffff << 48

	entryPriority, exemptPriority = 1, 2
	firstMeter                    = 0x6d67_0000
	// packetInRate limits a slice's packet-ins per second, so that one tenant cannot use up the router's allowance.
	packetInRate = 250

	firstNeighborPort = 1001
)

const etherIPv4, etherARP, etherVLAN, etherIPv6 = 0x0800, 0x0806, 0x8100, 0x86dd
const protoTCP, protoUDP, protoICMPv6 = 6, 17, 58

// A Slice is the packets whose two addresses both lie in its prefixes, or else those of its VLAN.
type Slice struct {
	ID       string
	Tenant   string // host and port
	Prefixes []netip.Prefix
	VLAN     uint16
	MaxFlows int
	// ControlPorts are TCP ports whose packets belong to no slice.
	ControlPorts []uint16
}

// Tag marks the slice's packets and flows. It changes with the slice's id, tenant, prefixes or VLAN.
func (s Slice) Tag() uint16 {
	h := fnv.New32a()
	fmt.Fprint(h, s.ID, s.Tenant, s.Prefixes, s.VLAN)
	return uint16(1 + h.Sum32()%0xffff)
}

func (s Slice) contains(a netip.Addr) bool {
	return slices.ContainsFunc(s.Prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
}

// isControl reports whether a TCP or UDP port carries the mesh's control traffic.
func (s Slice) isControl(port uint16) bool {
	const olsr, echo = 698, 3785
	return port == olsr || port == echo || port == of.TunnelPort || port == of.MulticastPort || slices.Contains(s.ControlPorts, port)
}

func tagged(tag uint16) of.OXM { return of.Uint(of.FieldMetadata, uint64(tag)) }

func (s Slice) meter() *of.MeterMod {
	return &of.MeterMod{Command: of.CommandAdd, Meter: of.Meter{
		MeterID: firstMeter + uint32(s.Tag()), Flags: of.MeterPktps | of.MeterBurst,
		Bands: []of.Band{{Type: of.BandDrop, Rate: packetInRate, BurstSize: packetInRate}},
	}}
}

// classifierFlows returns the flows that lead the slice's packets to Table. A miss there goes on to the mesh controller's tables.
func (s Slice) classifierFlows() (flows []of.Message) {
	add := func(table uint8, priority uint16, match of.Match, instructions ...of.Instruction) {
		m := of.NewFlowMod(of.FlowAdd)
		m.TableID, m.Priority, m.Match = table, priority, match
		m.Cookie = Cookie | uint64(s.Tag())
		m.Instructions = instructions
		flows = append(flows, m)
	}
	pass := of.Instruction{Type: of.InstructionGotoTable, TableID: nextTable}
	enter := func(match ...of.OXM) {
		writeTag := of.Instruction{Type: of.InstructionWriteMetadata, Metadata: uint64(s.Tag()), MetadataMask: ^uint64(0)}
		add(0, entryPriority, match, writeTag, of.Instruction{Type: of.InstructionGotoTable, TableID: Table})
	}
	add(Table, 0, nil, pass)
	if s.VLAN != 0 {
		enter(of.Uint(of.FieldVLANID, uint64(of.VLANPresent|s.VLAN)))
		return flows
	}
	untagged := of.Uint(of.FieldVLANID, 0)
	for _, etherType := range []uint64{etherIPv4, etherIPv6} {
		exempt := func(protocol uint64, field of.Field, port uint16) {
			match := of.Match{untagged, of.Uint(of.FieldEthType, etherType), of.Uint(of.FieldIPProto, protocol)}
			add(0, exemptPriority, append(match, of.Uint(field, uint64(port))), pass)
		}
		exempt(protoUDP, of.FieldUDPDst, of.TunnelPort)
		exempt(protoUDP, of.FieldUDPDst, of.MulticastPort)
		for _, port := range s.ControlPorts {
			exempt(protoTCP, of.FieldTCPSrc, port)
			exempt(protoTCP, of.FieldTCPDst, port)
		}
	}
	for _, from := range s.Prefixes {
		for _, to := range s.Prefixes {
			if from.Addr().Is4() && to.Addr().Is4() {
				enter(untagged, of.Uint(of.FieldEthType, etherIPv4), within(of.FieldIPv4Src, from), within(of.FieldIPv4Dst, to))
				enter(untagged, of.Uint(of.FieldEthType, etherARP), within(of.FieldARPSPA, from), within(of.FieldARPTPA, to))
			} else if from.Addr().Is6() && to.Addr().Is6() {
				enter(untagged, of.Uint(of.FieldEthType, etherIPv6), within(of.FieldIPv6Src, from), within(of.FieldIPv6Dst, to))
			}
		}
	}
	return flows
}

func within(field of.Field, p netip.Prefix) of.OXM {
	return of.OXM{Field: field, Value: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

// deletion returns the messages that delete a slice from a router: its classifier flows, its tenant's flows and its meter.
func deletion(tag uint16) []of.Message {
	entries, flows := of.NewFlowMod(of.FlowDelete), of.NewFlowMod(of.FlowDelete)
	entries.TableID, entries.Cookie, entries.CookieMask = of.TableAll, Cookie|uint64(tag), ^uint64(0)
	flows.TableID, flows.Match = Table, of.Match{tagged(tag)}
	return []of.Message{entries, flows, &of.MeterMod{Command: of.CommandDelete, Meter: of.Meter{MeterID: firstMeter + uint32(tag)}}}
}
