package flowtable

import (
	"slices"

	of "meshflow/openflow"
)

// Craft is the earlier name of ComposePacket.
func Craft(m of.Match, ttl uint8) (Packet, error) { return ComposePacket(m, ttl) }

// ComposePacket builds a packet that has the fields of an exact match, and zeros elsewhere.
func ComposePacket(m of.Match, ttl uint8) (Packet, error) {
	match, err := compileMatch(m)
	if err != nil {
		return Packet{}, err
	}
	k := &match.value
	data := slices.Clone(k[keyEthDst:keyVLAN])
	if be.Uint16(k[keyVLAN:])&of.VLANPresent != 0 {
		data = be.AppendUint32(data, etherVLAN<<16)
	}
	data = append(data, k[keyEthType:keyTOS]...)

	const payload = ndSize + 8 // room for any transport header, and for an option of neighbour discovery
	transport := make([]byte, payload)
	if k[keyProto] == protoICMPv6 {
		linkAddressOption := 1 + k[keyL4Src+1] - ndSolicit // the source's in a solicitation, the target's in an advertisement
		copy(transport[ndSize:], []byte{linkAddressOption, 1})
	} else {
		transport[12] = 5 << 4 // TCP's data offset
	}
	switch be.Uint16(k[keyEthType:]) {
	case etherIPv4:
		data = slices.Concat(data, []byte{0x45, 0, 0, ipv4Size + payload}, make([]byte, ipv4Size-4), transport)
	case etherIPv6:
		data = slices.Concat(data, []byte{0x60, 0, 0, 0, 0, payload, k[keyProto]}, make([]byte, ipv6Size-7), transport)
	case etherARP:
		data = slices.Concat(data, []byte{0, 1, 8, 0, 6, 4}, make([]byte, arpSize-6))
	default:
		data = slices.Concat(data, []byte{0, 0, 1, ttl}, make([]byte, payload)) // as MPLS, a stack of one
	}

	f := newFrame(data)
	if ip := f.data[f.offset[LayerIPv4]:]; f.has(LayerIPv4) {
		be.PutUint16(ip[10:], ^onesSum(ip[:ipv4Size]))
	}
	f.setTTL(ttl)
	for field := range of.NumFields { // ascending order sets each field after its prerequisite
		if o, ok := m.Get(field); ok {
			f.setField(fields[field].places, o.Value)
		}
	}
	return Packet{Frame: f.data, InPort: be.Uint32(k[keyInPort:])}, nil
}

// Dissect is the inverse of ComposePacket. The TTL is 0 unless the frame is IP.
func Dissect(data []byte) (m of.Match, ttl uint8) {
	f := frame{data, parse(data)}
	for field, info := range fields {
		if field != int(of.FieldVLANID) && !slices.ContainsFunc(info.places, func(p Place) bool { return f.has(p.Layer) }) {
			continue
		}
		o := of.OXM{Field: of.Field(field), Value: f.key[info.key.Offset:][:info.key.Size]}
		if info.key.Bits != 8*len(o.Value) {
			o = of.Uint(o.Field, o.Uint()>>info.key.Shift&(1<<info.key.Bits-1))
		}
		m = append(m, o)
	}
	ttl, _ = f.ttl()
	return m, ttl
}
