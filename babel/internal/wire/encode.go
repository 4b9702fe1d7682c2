package wire

import (
	"net/netip"
	"time"
)

// A Writer packs messages into as few packets as it can.
type Writer struct {
	MaxSize int // of a packet

	full   [][]byte
	packet []byte
	parser // as the receiver's will be at the end of packet
}

// Add begins a new packet if the message does not fit.
func (w *Writer) Add(m Message) {
	if w.packet == nil {
		w.packet = []byte{magic, version, 0, 0}
	}
	before := len(w.packet)
	m.appendTo(w)
	if len(w.packet) > w.MaxSize && before > headerSize {
		w.packet = w.packet[:before]
		w.finishPacket()
		w.Add(m)
	}
}

// Packets returns all that was added since the last call.
func (w *Writer) Packets() [][]byte {
	w.finishPacket()
	packets := w.full
	w.full = nil
	return packets
}

func (w *Writer) finishPacket() {
	if w.packet != nil {
		be.PutUint16(w.packet[2:], uint16(len(w.packet)-headerSize))
		w.full = append(w.full, w.packet)
	}
	w.packet, w.parser = nil, parser{}
}

// begin starts a TLV or a sub-TLV. Its result is for end.
func (w *Writer) begin(kind byte) (start int) {
	w.bytes(kind, 0)
	return len(w.packet)
}

func (w *Writer) end(start int) { w.packet[start-1] = byte(len(w.packet) - start) }

func (w *Writer) bytes(b ...byte) { w.packet = append(w.packet, b...) }

func (w *Writer) uint16s(values ...uint16) {
	for _, v := range values {
		w.packet = be.AppendUint16(w.packet, v)
	}
}

func (w *Writer) timestamps(values ...uint32) {
	defer w.end(w.begin(subTimestamp))
	for _, v := range values {
		w.packet = be.AppendUint32(w.packet, v)
	}
}

func (w *Writer) sourcePrefix(p netip.Prefix) {
	if p.IsValid() {
		defer w.end(w.begin(subSourcePrefix))
		w.bytes(byte(p.Bits()))
		w.bytes(prefixBytes(p)...)
	}
}

func centiseconds(d time.Duration) uint16 {
	return uint16((min(d, MaxInterval) + centisecond - 1) / centisecond)
}

func prefixBits(p netip.Prefix) byte { return byte(max(p.Bits(), 0)) }

func prefixBytes(p netip.Prefix) []byte { return p.Addr().AsSlice()[:prefixSize(int(prefixBits(p)))] }

func familyEncoding(a netip.Addr) byte {
	switch {
	case a.Is4():
		return aeIPv4
	case a.Is6():
		return aeIPv6
	}
	return aeWildcard
}

func encodeAddress(a netip.Addr) (encoding byte, data []byte) {
	if linkLocal.Contains(a) {
		return aeLinkLocal, a.AsSlice()[8:]
	}
	return familyEncoding(a), a.AsSlice()
}

func (m AckRequest) appendTo(w *Writer) {
	defer w.end(w.begin(typeAckRequest))
	w.uint16s(0, m.Opaque, centiseconds(time.Second))
}

func (m Ack) appendTo(w *Writer) {
	defer w.end(w.begin(typeAck))
	w.uint16s(m.Opaque)
}

func (m Hello) appendTo(w *Writer) {
	defer w.end(w.begin(typeHello))
	var flags uint16
	if m.Unicast {
		flags = flagUnicast
	}
	w.uint16s(flags, m.Seqno, centiseconds(m.Interval))
	if m.Timestamped {
		w.timestamps(m.Sent)
	}
}

func (m IHU) appendTo(w *Writer) {
	defer w.end(w.begin(typeIHU))
	encoding, address := encodeAddress(m.Address)
	w.bytes(encoding, 0)
	w.uint16s(m.RxCost, centiseconds(m.Interval))
	w.bytes(address...)
	if m.Timestamped {
		w.timestamps(m.HelloSent, m.HelloReceived)
		w.bytes(subPadN, 2, 0, 0) // Wireshark reads four bytes past the timestamps, and calls the packet malformed without them
	}
}

// appendTo also gives a retraction its router-id and next hop, since babeld 1.12 refuses one without.
func (m Update) appendTo(w *Writer) {
	encoding := familyEncoding(m.Prefix.Addr())
	if encoding != aeWildcard {
		w.setRouterID(m.RouterID)
	}
	if encoding == aeIPv4 && m.NextHop.Is4() {
		w.setIPv4NextHop(m.NextHop)
	} else if encoding == aeIPv4 {
		encoding = aeIPv4ViaIPv6
	}
	prefix, last := prefixBytes(m.Prefix), w.defaultPrefix[encoding]
	omitted := 0
	for omitted < min(len(prefix), len(last)) && prefix[omitted] == last[omitted] {
		omitted++
	}
	var flags byte
	if len(prefix) > 0 {
		flags, w.defaultPrefix[encoding] = flagDefaultPrefix, prefix
	}
	defer w.end(w.begin(typeUpdate))
	w.bytes(encoding, flags, prefixBits(m.Prefix), byte(omitted))
	w.uint16s(centiseconds(m.Interval), m.Seqno, m.Metric)
	w.bytes(prefix[omitted:]...)
	w.sourcePrefix(m.Source)
}

func (w *Writer) setRouterID(id [8]byte) {
	if id != w.routerID {
		w.routerID = id
		defer w.end(w.begin(typeRouterID))
		w.bytes(0, 0)
		w.bytes(id[:]...)
	}
}

func (w *Writer) setIPv4NextHop(a netip.Addr) {
	if a != w.nextHop4 {
		w.nextHop4 = a
		defer w.end(w.begin(typeNextHop))
		w.bytes(aeIPv4, 0)
		w.bytes(a.AsSlice()...)
	}
}

func (m RouteRequest) appendTo(w *Writer) {
	defer w.end(w.begin(typeRouteRequest))
	w.bytes(familyEncoding(m.Prefix.Addr()), prefixBits(m.Prefix))
	w.bytes(prefixBytes(m.Prefix)...)
	w.sourcePrefix(m.Source)
}

func (m SeqnoRequest) appendTo(w *Writer) {
	defer w.end(w.begin(typeSeqnoRequest))
	w.bytes(familyEncoding(m.Prefix.Addr()), prefixBits(m.Prefix))
	w.uint16s(m.Seqno)
	w.bytes(m.HopCount, 0)
	w.bytes(m.RouterID[:]...)
	w.bytes(prefixBytes(m.Prefix)...)
	w.sourcePrefix(m.Source)
}
