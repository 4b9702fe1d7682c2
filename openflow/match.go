package openflow

import (
	"fmt"
	"slices"
)

// Field names a match field: an OXM class in the upper bits, the field's number
// in the lowest seven. The basic class is zero here, so that its fields count from 0.
type Field uint32

// The fields of the basic class.
const (
	FieldInPort Field = iota
	FieldInPhyPort
	FieldMetadata
	FieldEthDst
	FieldEthSrc
	FieldEthType
	FieldVLANID
	FieldVLANPCP
	FieldIPDSCP
	FieldIPECN
	FieldIPProto
	FieldIPv4Src
	FieldIPv4Dst
	FieldTCPSrc
	FieldTCPDst
	FieldUDPSrc
	FieldUDPDst
	FieldSCTPSrc
	FieldSCTPDst
	FieldICMPv4Type
	FieldICMPv4Code
	FieldARPOp
	FieldARPSPA
	FieldARPTPA
	FieldARPSHA
	FieldARPTHA
	FieldIPv6Src
	FieldIPv6Dst
	FieldIPv6Label
	FieldICMPv6Type
	FieldICMPv6Code
	FieldNDTarget
	FieldNDSLL
	FieldNDTLL
	FieldMPLSLabel
	FieldMPLSTC
	FieldMPLSBOS
	FieldPBBISID
	FieldTunnelID
	FieldIPv6ExtHdr

	// NumFields is the number of fields that OpenFlow 1.3 defines.
	NumFields
)

// VLANPresent is set in FieldVLANID when a frame has a tag.
const VLANPresent = 0x1000

const (
	classBasic        = 0x8000
	classExperimenter = 0xffff
	matchTypeOXM      = 1
)

var fields = [NumFields]struct {
	name string
	size int
}{
	{"in_port", 4}, {"in_phy_port", 4}, {"metadata", 8},
	{"eth_dst", 6}, {"eth_src", 6}, {"eth_type", 2}, {"vlan_vid", 2}, {"vlan_pcp", 1},
	{"ip_dscp", 1}, {"ip_ecn", 1}, {"ip_proto", 1}, {"ipv4_src", 4}, {"ipv4_dst", 4},
	{"tcp_src", 2}, {"tcp_dst", 2}, {"udp_src", 2}, {"udp_dst", 2}, {"sctp_src", 2}, {"sctp_dst", 2},
	{"icmpv4_type", 1}, {"icmpv4_code", 1},
	{"arp_op", 2}, {"arp_spa", 4}, {"arp_tpa", 4}, {"arp_sha", 6}, {"arp_tha", 6},
	{"ipv6_src", 16}, {"ipv6_dst", 16}, {"ipv6_flabel", 4}, {"icmpv6_type", 1}, {"icmpv6_code", 1},
	{"ipv6_nd_target", 16}, {"ipv6_nd_sll", 6}, {"ipv6_nd_tll", 6},
	{"mpls_label", 4}, {"mpls_tc", 1}, {"mpls_bos", 1},
	{"pbb_isid", 3}, {"tunnel_id", 8}, {"ipv6_exthdr", 2},
}

// String returns the specification's name for f.
func (f Field) String() string {
	if f < NumFields {
		return fields[f].name
	}
	return fmt.Sprintf("field %d of class %#x", f&0x7f, f.class())
}

// Size returns the length of f's value in bytes, or 0 if f is not a basic field.
func (f Field) Size() int {
	if f < NumFields {
		return fields[f].size
	}
	return 0
}

func (f Field) class() uint32 { return uint32(f)>>7 ^ classBasic }

// ID returns the OXM header that announces f in table features.
func (f Field) ID(masked bool) uint32 {
	id := f.class()<<16 | uint32(f&0x7f)<<9
	if masked {
		return id | 1<<8 | uint32(2*f.Size())
	}
	return id | uint32(f.Size())
}

// OXM is one field with its value, in network byte order.
type OXM struct {
	Field Field
	Value []byte
	Mask  []byte // nil for an exact match
}

// Uint returns an exact OXM for a field of at most eight bytes.
func Uint(f Field, value uint64) OXM {
	o := OXM{Field: f, Value: make([]byte, f.Size())}
	for i := range slices.Backward(o.Value) {
		o.Value[i] = byte(value)
		value >>= 8
	}
	return o
}

// Uint returns the value of a field of at most eight bytes.
func (o OXM) Uint() uint64 {
	var value uint64
	for _, b := range o.Value {
		value = value<<8 | uint64(b)
	}
	return value
}

func (o *OXM) code(c *coder) {
	header := o.Field.ID(o.Mask != nil)&^0xff | uint32(len(o.Value)+len(o.Mask))
	c.u32(&header)
	if !c.decoding {
		c.array(o.Value)
		c.array(o.Mask)
		return
	}
	o.Field = Field(header>>9 ^ classBasic<<7)
	o.Value = slices.Clone(c.next(int(header & 0xff)))
	if header&(1<<8) != 0 {
		half := len(o.Value) / 2
		if o.Field.class() == classExperimenter { // the vendor's id precedes the value
			half = min(half+2, len(o.Value))
		}
		o.Value, o.Mask = o.Value[:half:half], o.Value[half:]
	}
	if size := o.Field.Size(); size != 0 && (len(o.Value) != size || o.Mask != nil && len(o.Mask) != size) {
		c.fail(c.badLength, "%v has %d bytes, not %d", o.Field, header&0xff, size)
	}
}

// Match selects packets. An empty one selects all.
type Match []OXM

// Get returns the entry for f.
func (m Match) Get(f Field) (OXM, bool) {
	for _, o := range m {
		if o.Field == f {
			return o, true
		}
	}
	return OXM{}, false
}

// Pack returns m's fields as on the wire: a compact form for storage.
func (m Match) Pack() string {
	c := coder{buf: make([]byte, 0, 64)}
	list(&c, (*[]OXM)(&m))
	return string(c.buf)
}

// UnpackMatch is the inverse of Match.Pack.
func UnpackMatch(packed string) Match {
	m := make([]OXM, 0, 8)
	list(&coder{decoding: true, buf: []byte(packed), end: len(packed)}, &m)
	return m
}

func (m *Match) code(c *coder) {
	start := c.offset()
	matchType := uint16(matchTypeOXM)
	c.u16(&matchType)
	if matchType != matchTypeOXM {
		c.fail(ErrMatchType, "match type %d is not OXM", matchType)
	}
	b := c.open(start, ErrMatchLength)
	list(c, (*[]OXM)(m))
	c.close(b)
	c.align(start)
}
