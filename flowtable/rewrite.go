package flowtable

import (
	"encoding/binary"
	"hash/crc32"
	"slices"

	"meshflow/internal/ippacket"
	of "meshflow/openflow"
)

// A frame is a packet's bytes with their parsed headers, kept in step.
type frame struct {
	data []byte
	headers
}

func newFrame(data []byte) frame { return frame{slices.Clone(data), parse(data)} }

// rewrite applies an action that changes the packet. It reports false if a TTL ran out.
// An action on a header that the packet lacks does nothing.
func (f *frame) rewrite(a of.Action) (alive bool) {
	switch a.Type {
	case of.ActionSetField:
		if a.Field.Field == of.FieldIPProto { // it is part of the pseudo-header
			f.adjustTransport(true, uint16(f.key[keyProto]), uint16(a.Field.Uint()))
		}
		f.setField(Places(a), a.Field.Value)
	case of.ActionSetTTL:
		f.setTTL(a.TTL)
	case of.ActionDecTTL:
		ttl, isIP := f.ttl()
		if isIP && ttl <= 1 {
			return false
		}
		f.setTTL(ttl - 1)
	case of.ActionPushVLAN:
		var tci uint16
		if f.has(LayerVLAN) {
			tci = be.Uint16(f.key[keyVLAN:]) &^ of.VLANPresent
		}
		f.splice(12, 0, be.AppendUint32(nil, uint32(a.EtherType)<<16|uint32(tci)))
	case of.ActionPopVLAN:
		if f.has(LayerVLAN) {
			f.splice(12, tagSize, nil)
		}
	case of.ActionPushMPLS:
		f.pushMPLS(a.EtherType)
	default:
		return !f.has(LayerMPLS) || f.rewriteMPLS(a)
	}
	return true
}

// splice replaces n bytes at an offset.
func (f *frame) splice(at, n int, with []byte) {
	f.data = slices.Replace(f.data, at, at+n, with...)
	f.headers = parse(f.data)
}

func (f *frame) pushMPLS(etherType uint16) {
	const bottomOfStack = 0x100
	entry := uint32(bottomOfStack)
	if f.has(LayerMPLS) {
		entry = be.Uint32(f.data[f.offset[LayerMPLS]:]) &^ bottomOfStack
	} else if ttl, ok := f.ttl(); ok {
		entry |= uint32(ttl)
	}
	f.splice(f.offset[layerEthType], 2, be.AppendUint32(be.AppendUint16(nil, etherType), entry))
}

func (f *frame) rewriteMPLS(a of.Action) (alive bool) {
	at := f.offset[LayerMPLS]
	ttl := &f.data[at+3]
	switch a.Type {
	case of.ActionSetMPLSTTL:
		*ttl = a.TTL
	case of.ActionDecMPLSTTL:
		if *ttl <= 1 {
			return false
		}
		*ttl--
	case of.ActionPopMPLS:
		padded := len(f.data) >= minFrameSize
		f.splice(at-2, 2+tagSize, be.AppendUint16(nil, a.EtherType))
		if short := minFrameSize - len(f.data); padded && short > 0 {
			f.data = append(f.data, make([]byte, short)...)
		}
	case of.ActionCopyTTLIn, of.ActionCopyTTLOut:
		f.copyTTL(ttl, f.data[at+2]&1 != 0, f.data[at+tagSize:], a.Type == of.ActionCopyTTLIn)
	}
	return true
}

// copyTTL copies between the outer label's TTL and that of the header under it.
func (f *frame) copyTTL(outer *byte, bottom bool, under []byte, inwards bool) {
	at := 3
	switch {
	case !bottom && len(under) >= tagSize:
	case bottom && len(under) >= ipv4Size && under[0]>>4 == 4:
		at = 8
	case bottom && len(under) >= ipv6Size && under[0]>>4 == 6:
		at = 7
	default:
		return
	}
	if !inwards {
		*outer = under[at]
		return
	}
	before := onesSum(under[at&^1:][:2])
	under[at] = *outer
	if at == 8 {
		updateChecksum(under[10:], before, onesSum(under[8:10]))
	}
}

func (f *frame) ttl() (byte, bool) {
	for _, p := range ttlPlaces {
		if f.has(p.Layer) {
			return f.data[f.offset[p.Layer]+p.Offset], true
		}
	}
	return 0, false
}

func (f *frame) setTTL(ttl byte) { f.setField(ttlPlaces, []byte{ttl}) }

// setField writes value to the first of the places that the packet has. It updates checksums
// incrementally, so that a corrupt packet stays recognisably corrupt.
func (f *frame) setField(places []Place, value []byte) {
	i := slices.IndexFunc(places, func(p Place) bool { return f.has(p.Layer) })
	if i < 0 {
		return
	}
	p := places[i]
	header := f.data[f.offset[p.Layer]:]
	words := header[p.Offset&^1 : min(len(header), (p.Offset+p.Size+1)&^1)]
	before := onesSum(words)
	crc := f.sctpCRC(p.Layer)
	p.write(header, value)
	after := onesSum(words)

	switch p.Layer {
	case LayerIPv4:
		updateChecksum(header[10:], before, after)
		if p.Offset >= 12 {
			f.adjustTransport(true, before, after)
		}
	case LayerIPv6:
		if p.Offset == 8 || p.Offset == 24 && !f.hasSegmentsLeft {
			f.adjustTransport(true, before, after)
		}
	case LayerSCTP:
		field := header[8:12]
		binary.LittleEndian.PutUint32(field, binary.LittleEndian.Uint32(field)^crc^f.sctpCRC(p.Layer))
	case LayerTCP, LayerUDP, LayerICMPv4, LayerICMPv6, LayerND, LayerNDSource, LayerNDTarget:
		f.adjustTransport(false, before, after)
	}
	f.headers = parse(f.data)
}

// checksumAt returns the offsets of the transport header and of its Internet checksum.
func (h *headers) checksumAt() (header, field int, ok bool) {
	for _, c := range []struct {
		layer  Layer
		offset int
	}{{LayerTCP, 16}, {LayerUDP, 6}, {LayerICMPv4, 2}, {LayerICMPv6, 2}} {
		if h.has(c.layer) {
			return h.offset[c.layer], h.offset[c.layer] + c.offset, true
		}
	}
	return 0, 0, false
}

func (f *frame) adjustTransport(pseudoHeader bool, before, after uint16) {
	_, at, ok := f.checksumAt()
	udp := f.has(LayerUDP) // zero there means "no checksum"
	if !ok || pseudoHeader && f.has(LayerICMPv4) || udp && be.Uint16(f.data[at:]) == 0 {
		return
	}
	updateChecksum(f.data[at:], before, after)
	if udp && be.Uint16(f.data[at:]) == 0 {
		be.PutUint16(f.data[at:], 0xffff)
	}
}

// ipEnd returns where an IP packet ends and any padding starts.
func (f *frame) ipEnd() int {
	if at := f.offset[LayerIPv4]; f.has(LayerIPv4) {
		return at + int(be.Uint16(f.data[at+2:]))
	}
	at := f.offset[LayerIPv6]
	return at + ipv6Size + int(be.Uint16(f.data[at+4:]))
}

func (f *frame) sctpCRC(l Layer) uint32 {
	if l != LayerSCTP {
		return 0
	}
	// The checksum field is left in: it is the same before and after, and so cancels.
	return crc32.Checksum(f.data[f.offset[l]:f.ipEnd()], crc32.MakeTable(crc32.Castagnoli))
}

// onesSum is the ones' complement sum of b and the extra words.
func onesSum(b []byte, extra ...uint16) uint16 {
	tail := make([]byte, 0, 8)
	for _, word := range extra {
		tail = be.AppendUint16(tail, word)
	}
	return ^ippacket.Checksum(tail, b)
}

// updateChecksum updates a checksum field as in RFC 1624.
func updateChecksum(field []byte, before, after uint16) {
	be.PutUint16(field, ^onesSum(nil, ^be.Uint16(field), ^before, after))
}
