package flowtable

import (
	"encoding/binary"
	"slices"

	of "meshflow/openflow"
)

// Layer is a header that a packet may have.
type Layer uint8

// The layers. The BPF datapath numbers them alike.
const (
	LayerEthernet Layer = iota
	LayerVLAN
	LayerIPv4
	LayerIPv6
	LayerARP
	LayerTCP
	LayerUDP
	LayerICMPv4
	LayerICMPv6
	LayerSCTP
	LayerMPLS
	LayerND
	LayerNDSource // the link-layer address options of neighbour discovery
	LayerNDTarget
	numLayers
)

// Ethernet types and IP protocols.
const (
	etherIPv4    = 0x0800
	etherARP     = 0x0806
	etherVLAN    = 0x8100
	etherIPv6    = 0x86dd
	etherMPLS    = 0x8847
	etherMPLSUp  = 0x8848
	etherQinQ    = 0x88a8
	etherLLDP    = 0x88cc
	etherBDDP    = 0x8942
	protoICMPv4  = 1
	protoTCP     = 6
	protoUDP     = 17
	protoICMPv6  = 58
	protoSCTP    = 132
	ndSolicit    = 135
	ndAdvertise  = 136
	layerEthType = numLayers // pseudo-layers for fields whose place depends on other headers
	layerIPProto = numLayers + 1
)

var be = binary.BigEndian

// A Span is a run of bits within Size bytes at Offset, Shift bits from their end.
type Span struct {
	Offset, Size int
	Shift, Bits  int
}

func whole(offset, size int) Span { return Span{offset, size, 0, 8 * size} }

// Spread shifts a field's value to its bits within the span, and returns it
// with the mask of those bits. Both are Size bytes long.
func (s Span) Spread(field []byte) (value, mask []byte) {
	if s.Size == len(field) && s.Bits == 8*s.Size {
		return field, ones[:s.Size]
	}
	bits := uint32(1<<s.Bits-1) << s.Shift
	both := be.AppendUint32(make([]byte, 0, 8), uint32(of.OXM{Value: field}.Uint())<<s.Shift&bits)
	both = be.AppendUint32(both, bits)
	return both[4-s.Size : 4], both[8-s.Size:]
}

var ones = slices.Repeat([]byte{0xff}, 16)

// write stores a field's value in the span of b.
func (s Span) write(b, field []byte) {
	value, mask := s.Spread(field)
	for i := range value {
		b[s.Offset+i] = b[s.Offset+i]&^mask[i] | value[i]
	}
}

// A Place is where a field lies in a packet.
type Place struct {
	Layer Layer
	Span
}

// A prerequisite is a field that a match must contain before it may contain another (OpenFlow 1.3.5, 7.2.3.6).
type prerequisite struct {
	field  of.Field
	values []uint64 // any of these; nil when there is no prerequisite
}

type fieldInfo struct {
	key      Span
	maskable bool
	needs    prerequisite
	places   []Place // nil if set-field cannot change it in a packet
}

func needs(f of.Field, values ...uint64) prerequisite { return prerequisite{f, values} }
func at(l Layer, offset, size int) []Place            { return []Place{{l, whole(offset, size)}} }

var (
	always    = prerequisite{}
	needsIP   = needs(of.FieldEthType, etherIPv4, etherIPv6)
	needsIPv4 = needs(of.FieldEthType, etherIPv4)
	needsIPv6 = needs(of.FieldEthType, etherIPv6)
	needsARP  = needs(of.FieldEthType, etherARP)
	needsMPLS = needs(of.FieldEthType, etherMPLS, etherMPLSUp)
)

// fields describes every supported field. PBB's entry is empty.
var fields = [of.NumFields]fieldInfo{
	of.FieldInPort:    {whole(keyInPort, 4), false, always, nil},
	of.FieldInPhyPort: {whole(keyInPort, 4), false, always, nil},
	of.FieldMetadata:  {whole(keyMetadata, 8), true, always, nil},
	of.FieldTunnelID:  {whole(keyTunnelID, 8), true, always, nil},

	of.FieldEthDst:  {whole(keyEthDst, 6), true, always, at(LayerEthernet, 0, 6)},
	of.FieldEthSrc:  {whole(keyEthSrc, 6), true, always, at(LayerEthernet, 6, 6)},
	of.FieldEthType: {whole(keyEthType, 2), false, always, at(layerEthType, 0, 2)},
	of.FieldVLANID:  {Span{keyVLAN, 2, 0, 13}, true, always, []Place{{LayerVLAN, Span{2, 2, 0, 12}}}},
	of.FieldVLANPCP: {Span{keyVLAN, 2, 13, 3}, false, always, []Place{{LayerVLAN, Span{2, 2, 13, 3}}}},

	of.FieldMPLSLabel: {Span{keyLabel, 4, 12, 20}, false, needsMPLS, []Place{{LayerMPLS, Span{0, 4, 12, 20}}}},
	of.FieldMPLSTC:    {Span{keyLabel, 4, 9, 3}, false, needsMPLS, []Place{{LayerMPLS, Span{0, 4, 9, 3}}}},
	of.FieldMPLSBOS:   {Span{keyLabel, 4, 8, 1}, false, needsMPLS, []Place{{LayerMPLS, Span{0, 4, 8, 1}}}},

	of.FieldARPOp:  {whole(keyL4Src, 2), false, needsARP, at(LayerARP, 6, 2)},
	of.FieldARPSHA: {whole(keySrc+4, 6), true, needsARP, at(LayerARP, 8, 6)},
	of.FieldARPSPA: {whole(keySrc, 4), true, needsARP, at(LayerARP, 14, 4)},
	of.FieldARPTHA: {whole(keyDst+4, 6), true, needsARP, at(LayerARP, 18, 6)},
	of.FieldARPTPA: {whole(keyDst, 4), true, needsARP, at(LayerARP, 24, 4)},

	of.FieldIPDSCP:  {Span{keyTOS, 1, 2, 6}, false, needsIP, []Place{{LayerIPv4, Span{0, 2, 2, 6}}, {LayerIPv6, Span{0, 2, 6, 6}}}},
	of.FieldIPECN:   {Span{keyTOS, 1, 0, 2}, false, needsIP, []Place{{LayerIPv4, Span{0, 2, 0, 2}}, {LayerIPv6, Span{0, 2, 4, 2}}}},
	of.FieldIPProto: {whole(keyProto, 1), false, needsIP, []Place{{LayerIPv4, whole(9, 1)}, {layerIPProto, whole(0, 1)}}},
	of.FieldIPv4Src: {whole(keySrc, 4), true, needsIPv4, at(LayerIPv4, 12, 4)},
	of.FieldIPv4Dst: {whole(keyDst, 4), true, needsIPv4, at(LayerIPv4, 16, 4)},

	of.FieldIPv6Src:    {whole(keySrc, 16), true, needsIPv6, at(LayerIPv6, 8, 16)},
	of.FieldIPv6Dst:    {whole(keyDst, 16), true, needsIPv6, at(LayerIPv6, 24, 16)},
	of.FieldIPv6Label:  {Span{keyLabel, 4, 0, 20}, true, needsIPv6, []Place{{LayerIPv6, Span{0, 4, 0, 20}}}},
	of.FieldIPv6ExtHdr: {Span{keyExtHdr, 2, 0, 9}, true, needsIPv6, nil},

	// Masks on ports go beyond OpenFlow 1.3, but ovs-ofctl sends them for port ranges.
	of.FieldTCPSrc:  {whole(keyL4Src, 2), true, needs(of.FieldIPProto, protoTCP), at(LayerTCP, 0, 2)},
	of.FieldTCPDst:  {whole(keyL4Dst, 2), true, needs(of.FieldIPProto, protoTCP), at(LayerTCP, 2, 2)},
	of.FieldUDPSrc:  {whole(keyL4Src, 2), true, needs(of.FieldIPProto, protoUDP), at(LayerUDP, 0, 2)},
	of.FieldUDPDst:  {whole(keyL4Dst, 2), true, needs(of.FieldIPProto, protoUDP), at(LayerUDP, 2, 2)},
	of.FieldSCTPSrc: {whole(keyL4Src, 2), true, needs(of.FieldIPProto, protoSCTP), at(LayerSCTP, 0, 2)},
	of.FieldSCTPDst: {whole(keyL4Dst, 2), true, needs(of.FieldIPProto, protoSCTP), at(LayerSCTP, 2, 2)},

	of.FieldICMPv4Type: {whole(keyL4Src+1, 1), false, needs(of.FieldIPProto, protoICMPv4), at(LayerICMPv4, 0, 1)},
	of.FieldICMPv4Code: {whole(keyL4Dst+1, 1), false, needs(of.FieldIPProto, protoICMPv4), at(LayerICMPv4, 1, 1)},
	of.FieldICMPv6Type: {whole(keyL4Src+1, 1), false, needs(of.FieldIPProto, protoICMPv6), at(LayerICMPv6, 0, 1)},
	of.FieldICMPv6Code: {whole(keyL4Dst+1, 1), false, needs(of.FieldIPProto, protoICMPv6), at(LayerICMPv6, 1, 1)},

	of.FieldNDTarget: {whole(keyNDTarget, 16), true, needs(of.FieldICMPv6Type, ndSolicit, ndAdvertise), at(LayerND, 8, 16)},
	of.FieldNDSLL:    {whole(keyNDLink, 6), false, needs(of.FieldICMPv6Type, ndSolicit), at(LayerNDSource, 2, 6)},
	of.FieldNDTLL:    {whole(keyNDLink, 6), false, needs(of.FieldICMPv6Type, ndAdvertise), at(LayerNDTarget, 2, 6)},
}

// ttlPlaces is where an IP packet keeps its TTL.
var ttlPlaces = []Place{{LayerIPv4, whole(8, 1)}, {LayerIPv6, whole(7, 1)}}

// Places returns where a set-field or TTL action writes. A packet has at most one of them.
func Places(a of.Action) []Place {
	if a.Type == of.ActionSetField {
		return fields[a.Field.Field].places
	}
	return ttlPlaces
}

// KeySpan returns where a Key holds f.
func KeySpan(f of.Field) Span { return fields[f].key }

func matchable(f of.Field) bool { return f < of.NumFields && fields[f].key.Size != 0 }

func settable(f of.Field) bool {
	return matchable(f) && (fields[f].places != nil || f == of.FieldTunnelID)
}

// fitsField reports whether value has no bits beyond f's width.
func fitsField(f of.Field, value []byte) bool {
	bits := fields[f].key.Bits
	return bits >= 8*len(value) || of.OXM{Value: value}.Uint()>>bits == 0
}
