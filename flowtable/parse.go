package flowtable

import of "meshflow/openflow"

// Header sizes.
const (
	ethernetSize = 14
	tagSize      = 4 // VLAN and MPLS alike
	arpSize      = 28
	ipv4Size     = 20
	ipv6Size     = 40
	ndSize       = 24
	minFrameSize = 60
)

// Bits of the ipv6_exthdr field.
const (
	extNoNext = 1 << iota
	extESP
	extAuth
	extDest
	extFragment
	extRouter
	extHop
	extRepeated
	extUnordered
)

// headers is what parsing finds in a frame. A header that is cut short or
// malformed counts as absent.
type headers struct {
	key             Key
	present         uint32
	offset          [layerIPProto + 1]int
	tags            int
	options         bool // IPv4 options or an IPv6 hop-by-hop header
	isFragment      bool // so its checksums cover bytes that are not here
	hasSegmentsLeft bool // an IPv6 routing header holds the final destination
}

func (h *headers) has(l Layer) bool { return h.present&(1<<l) != 0 }
func (h *headers) isIP() bool       { return h.has(LayerIPv4) || h.has(LayerIPv6) }

func (h *headers) addLayer(l Layer, offset int) {
	h.present |= 1 << l
	h.offset[l] = offset
}

func (h *headers) etherType() uint16 { return be.Uint16(h.key[keyEthType:]) }

// parse reads a frame of at least ethernetSize bytes.
func parse(frame []byte) (h headers) {
	h.addLayer(LayerEthernet, 0)
	copy(h.key[keyEthDst:keyVLAN], frame)
	at := ethernetSize - 2
	for ; isTag(be.Uint16(frame[at:])) && len(frame) >= at+tagSize+2; at += tagSize {
		h.tags++
		if h.tags == 1 {
			h.addLayer(LayerVLAN, at)
			be.PutUint16(h.key[keyVLAN:], be.Uint16(frame[at+2:])|of.VLANPresent)
		}
	}
	h.addLayer(layerEthType, at)
	copy(h.key[keyEthType:keyTOS], frame[at:])
	at += 2
	switch b := frame[at:]; h.etherType() {
	case etherIPv4:
		h.parseIPv4(frame, at)
	case etherIPv6:
		h.parseIPv6(frame, at)
	case etherARP:
		if len(b) >= arpSize && be.Uint32(b) == 1<<16|etherIPv4 && b[4] == 6 && b[5] == 4 {
			h.addLayer(LayerARP, at)
			h.extractFields(b, of.FieldARPOp, of.FieldARPSHA, of.FieldARPSPA, of.FieldARPTHA, of.FieldARPTPA)
		}
	case etherMPLS, etherMPLSUp:
		if len(b) >= tagSize {
			h.addLayer(LayerMPLS, at)
			copy(h.key[keyLabel:], b[:3])
		}
	}
	return h
}

func isTag(etherType uint16) bool { return etherType == etherVLAN || etherType == etherQinQ }

// extractFields copies byte-aligned fields from their header to the key.
func (h *headers) extractFields(header []byte, fs ...of.Field) {
	for _, f := range fs {
		from := fields[f].places[0]
		copy(h.key[fields[f].key.Offset:], header[from.Offset:from.Offset+from.Size])
	}
}

func (h *headers) parseIPv4(frame []byte, at int) {
	b := frame[at:]
	if len(b) < ipv4Size || b[0]>>4 != 4 {
		return
	}
	size, total := 4*int(b[0]&0xf), int(be.Uint16(b[2:]))
	if size < ipv4Size || total < size || total > len(b) {
		return
	}
	h.addLayer(LayerIPv4, at)
	h.key[keyTOS] = b[1]
	h.extractFields(b, of.FieldIPProto, of.FieldIPv4Src, of.FieldIPv4Dst)
	h.options = size > ipv4Size
	fragment := be.Uint16(b[6:])
	h.isFragment = fragment&0x3fff != 0
	if fragment&0x1fff == 0 {
		h.parseTransport(frame[:at+total], at+size)
	}
}

func (h *headers) parseIPv6(frame []byte, at int) {
	b := frame[at:]
	if len(b) < ipv6Size || b[0]>>4 != 6 || ipv6Size+int(be.Uint16(b[4:])) > len(b) {
		return
	}
	frame = frame[:at+ipv6Size+int(be.Uint16(b[4:]))]
	h.addLayer(LayerIPv6, at)
	h.key[keyTOS] = byte(be.Uint16(b) >> 4)
	be.PutUint32(h.key[keyLabel:], be.Uint32(b)&0xfffff)
	h.extractFields(b, of.FieldIPv6Src, of.FieldIPv6Dst)
	h.addLayer(layerIPProto, at+6)
	h.options = b[6] == 0
	at, more := h.skipExtensions(frame, at+ipv6Size)
	h.key[keyProto] = frame[h.offset[layerIPProto]]
	if more {
		h.parseTransport(frame, at)
	}
}

// extensions gives each IPv6 extension header its flag and its rank in the
// recommended order. Destination options may also come just after hop-by-hop.
var extensions = map[byte]struct{ flag, rank uint16 }{
	0: {extHop, 1}, 43: {extRouter, 3}, 44: {extFragment, 4}, 51: {extAuth, 5},
	50: {extESP, 6}, 60: {extDest, 7}, 59: {extNoNext, 8},
}

// skipExtensions returns where the transport header starts, if there is one.
func (h *headers) skipExtensions(frame []byte, at int) (_ int, more bool) {
	var flags, rank uint16
	defer func() { be.PutUint16(h.key[keyExtHdr:], flags) }()
	for dests := 0; ; {
		ext, ok := extensions[frame[h.offset[layerIPProto]]]
		if !ok {
			return at, true
		}
		if ext.flag == extDest {
			dests++
			if dests == 1 && rank < 2 {
				ext.rank = 2
			}
		}
		if flags&ext.flag != 0 && (ext.flag != extDest || dests > 2) {
			flags |= extRepeated
		}
		if ext.rank < rank {
			flags |= extUnordered
		}
		flags |= ext.flag
		rank = ext.rank
		b := frame[at:]
		if ext.flag&(extESP|extNoNext) != 0 || len(b) < 8 {
			return at, false
		}
		size := 8 + 8*int(b[1])
		switch ext.flag {
		case extAuth:
			size = 8 + 4*int(b[1])
		case extFragment:
			size = 8
			h.isFragment = true
		case extRouter:
			h.hasSegmentsLeft = b[3] > 0
		}
		if size > len(b) {
			return at, false
		}
		h.offset[layerIPProto] = at
		at += size
		if ext.flag == extFragment && be.Uint16(b[2:])&^7 != 0 { // not the first fragment
			return at, false
		}
	}
}

func (h *headers) parseTransport(frame []byte, at int) {
	switch b, proto := frame[at:], h.key[keyProto]; {
	case proto == protoTCP && len(b) >= 20:
		h.addLayer(LayerTCP, at)
		h.extractFields(b, of.FieldTCPSrc, of.FieldTCPDst)
	case proto == protoUDP && len(b) >= 8:
		h.addLayer(LayerUDP, at)
		h.extractFields(b, of.FieldUDPSrc, of.FieldUDPDst)
	case proto == protoSCTP && len(b) >= 12:
		h.addLayer(LayerSCTP, at)
		h.extractFields(b, of.FieldSCTPSrc, of.FieldSCTPDst)
	case proto == protoICMPv4 && len(b) >= 4 && h.has(LayerIPv4):
		h.addLayer(LayerICMPv4, at)
		h.extractFields(b, of.FieldICMPv4Type, of.FieldICMPv4Code)
	case proto == protoICMPv6 && len(b) >= 4 && h.has(LayerIPv6):
		h.addLayer(LayerICMPv6, at)
		h.extractFields(b, of.FieldICMPv6Type, of.FieldICMPv6Code)
		if (b[0] == ndSolicit || b[0] == ndAdvertise) && b[1] == 0 && len(b) >= ndSize {
			h.parseND(frame, at)
		}
	}
}

func (h *headers) parseND(frame []byte, at int) {
	h.addLayer(LayerND, at)
	h.extractFields(frame[at:], of.FieldNDTarget)
	option, layer := byte(1), LayerNDSource
	if frame[at] == ndAdvertise {
		option, layer = 2, LayerNDTarget
	}
	for at += ndSize; at+8 <= len(frame) && frame[at+1] != 0; at += 8 * int(frame[at+1]) {
		if frame[at] == option && frame[at+1] == 1 {
			h.addLayer(layer, at)
			h.extractFields(frame[at:], of.FieldNDSLL)
			return
		}
	}
}
