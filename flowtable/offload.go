package flowtable

import "slices"

// FinishOffloads does what the kernel had left to the network card when the
// datapath took a packet from it: it completes a checksum that holds only the
// pseudo-header, and, if segmentSize is not zero, cuts a TCP or UDP
// super-packet into segments with that much payload.
func FinishOffloads(data []byte, segmentSize int) [][]byte {
	if len(data) < ethernetSize {
		return nil
	}
	f := frame{data, parse(data)}
	header, field, _ := f.checksumAt()
	if !f.has(LayerTCP) && !f.has(LayerUDP) || f.isFragment {
		return [][]byte{data}
	}
	payload := header + 8
	if f.has(LayerTCP) {
		payload = header + max(20, 4*int(data[header+12]>>4))
	}
	if segmentSize == 0 || f.ipEnd()-payload <= segmentSize {
		if be.Uint16(data[field:]) == f.pseudoHeaderSum(header) {
			f.setChecksum(header, field)
		}
		return [][]byte{data}
	}
	var segments [][]byte
	for at := payload; at < f.ipEnd(); at += segmentSize {
		end := min(at+segmentSize, f.ipEnd())
		s := frame{slices.Concat(data[:payload], data[at:end]), f.headers}
		s.fixSegmentHeaders(len(segments), at-payload, end == f.ipEnd())
		s.setChecksum(header, field)
		segments = append(segments, s.data)
	}
	return segments
}

// fixSegmentHeaders adapts the copied headers to the nth segment, whose payload began at offset.
func (f *frame) fixSegmentHeaders(n, offset int, last bool) {
	if ip := f.data[f.offset[LayerIPv4]:]; f.has(LayerIPv4) {
		before := onesSum(ip[2:6])
		be.PutUint16(ip[2:], uint16(len(ip)))
		be.PutUint16(ip[4:], be.Uint16(ip[4:])+uint16(n))
		updateChecksum(ip[10:], before, onesSum(ip[2:6]))
	} else {
		ip = f.data[f.offset[LayerIPv6]:]
		be.PutUint16(ip[4:], uint16(len(ip)-ipv6Size))
	}
	if udp := f.data[f.offset[LayerUDP]:]; f.has(LayerUDP) {
		be.PutUint16(udp[4:], uint16(len(udp)))
		return
	}
	const fin, push, cwr = 0x01, 0x08, 0x80
	tcp := f.data[f.offset[LayerTCP]:]
	be.PutUint32(tcp[4:], be.Uint32(tcp[4:])+uint32(offset))
	if n > 0 {
		tcp[13] &^= cwr
	}
	if !last {
		tcp[13] &^= fin | push
	}
}

func (f *frame) pseudoHeaderSum(header int) uint16 {
	return onesSum(f.key[keySrc:keyDst+16], uint16(f.key[keyProto]), uint16(f.ipEnd()-header))
}

func (f *frame) setChecksum(header, field int) {
	be.PutUint16(f.data[field:], 0)
	checksum := ^onesSum(f.data[header:f.ipEnd()], f.pseudoHeaderSum(header))
	if checksum == 0 && f.has(LayerUDP) {
		checksum = 0xffff
	}
	be.PutUint16(f.data[field:], checksum)
}
