package packetauth

import (
	"crypto/sha256"
	"iter"
	"slices"
)

// Babel is the format of RFC 8967, section 6.
type Babel struct{}

const (
	babelHeaderSize = 4
	babelMaxIndex   = 32

	tlvPad1, tlvMAC, tlvCounter, tlvRequest, tlvReply = 0, 16, 17, 18, 19
)

// Overhead implements Format.
func (Babel) Overhead() int { return 2 + 4 + indexSize + 2 + sha256.Size }

func appendTLV(packet []byte, kind byte, value []byte) []byte {
	return append(append(packet, kind, byte(len(value))), value...)
}

func (b Babel) seal(packet []byte, counter uint32, index []byte, mac func([]byte) []byte) []byte {
	packet = slices.Grow(slices.Clip(packet), b.Overhead())
	packet = appendTLV(packet, tlvCounter, append(be.AppendUint32(nil, counter), index...))
	be.PutUint16(packet[2:], uint16(len(packet)-babelHeaderSize))
	return appendTLV(packet, tlvMAC, mac(packet)) // after the body, in the trailer
}

// tlvs yields each type with its value, up to the first that is not whole.
func tlvs(data []byte) iter.Seq2[byte, []byte] {
	return func(yield func(byte, []byte) bool) {
		for len(data) >= 2 {
			if data[0] == tlvPad1 {
				data = data[1:]
				continue
			}
			end := 2 + int(data[1])
			if end > len(data) || !yield(data[0], data[2:end]) {
				return
			}
			data = data[end:]
		}
	}
}

func (Babel) parse(d Datagram) (f fields) {
	if len(d.Data) < babelHeaderSize || babelHeaderSize+int(be.Uint16(d.Data[2:])) > len(d.Data) {
		return f
	}
	f.covered = d.Data[:babelHeaderSize+int(be.Uint16(d.Data[2:]))]
	for kind, value := range tlvs(d.Data[len(f.covered):]) {
		if kind == tlvMAC && len(value) == sha256.Size {
			f.macs = append(f.macs, value)
		}
	}
	for kind, value := range tlvs(f.covered[babelHeaderSize:]) {
		switch {
		case kind == tlvCounter && !f.hasCounter && len(value) >= 4 && len(value) <= 4+babelMaxIndex:
			f.hasCounter, f.counter, f.index = true, be.Uint32(value), value[4:]
		case kind == tlvRequest:
			f.request, f.requestTo = value, d.To.Addr() // so one that is sent to the group is for nobody
		case kind == tlvReply:
			f.reply = value
		}
	}
	return f
}

func (Babel) challenge(d Datagram, request, reply []byte) Datagram {
	const magic, version = 42, 2
	packet := []byte{magic, version, 0, 0}
	if reply != nil {
		packet = appendTLV(packet, tlvReply, reply)
	}
	if request != nil {
		packet = appendTLV(packet, tlvRequest, request)
	}
	be.PutUint16(packet[2:], uint16(len(packet)-babelHeaderSize))
	return Datagram{To: d.From, Data: packet}
}
