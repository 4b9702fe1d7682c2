package packetauth

import (
	"net/netip"
	"slices"

	"meshflow/olsr/wire"
)

// OLSR carries the fields in messages of their own. Their originator is the
// unspecified address and their TTL is 0, so olsrd neither reads nor relays them.
type OLSR struct {
	family  netip.Addr // its unspecified address
	lastSeq uint16     // of the packets that were sealed
}

const (
	typeMAC     wire.Type = 227 // the counter, the index and the MAC; it is a packet's last message
	typeRequest wire.Type = 228 // the nonce, and the address of the interface that is to reply
	typeReply   wire.Type = 229 // the nonce

	olsrMACSize  = 16 // HMAC-SHA-256-128, as in RFC 4868
	olsrBodySize = 4 + indexSize + olsrMACSize
)

// NewOLSR returns the format for one interface, in the family of an address.
func NewOLSR(family netip.Addr) *OLSR {
	return &OLSR{family: netip.PrefixFrom(family, 0).Masked().Addr()}
}

func (o *OLSR) addrSize() int { return o.family.BitLen() / 8 }

// Overhead implements Format.
func (o *OLSR) Overhead() int { return wire.HeaderSize(o.addrSize()) + olsrBodySize }

func (o *OLSR) seal(packet []byte, counter uint32, index []byte, mac func([]byte) []byte) []byte {
	o.lastSeq = be.Uint16(packet[2:])
	body := slices.Concat(be.AppendUint32(nil, counter), index, make([]byte, olsrMACSize))
	alone := wire.Packet{Messages: []wire.Message{{Type: typeMAC, Originator: o.family, Body: body}}}.Append(nil)
	packet = slices.Concat(packet, alone[wire.PacketHeaderSize:])
	be.PutUint16(packet, uint16(len(packet)))
	macAt := len(packet) - olsrMACSize
	copy(packet[macAt:], mac(packet[:macAt]))
	return packet
}

func (o *OLSR) parse(d Datagram) (f fields) {
	packet, err := wire.Parse(d.Data, o.addrSize())
	if err != nil {
		return f
	}
	for at, m := range packet.Messages {
		switch {
		case m.Originator != o.family: // a relayed message is not its sender's word
		case m.Type == typeRequest && len(m.Body) == nonceSize+o.addrSize():
			f.request = m.Body[:nonceSize]
			f.requestTo, _ = netip.AddrFromSlice(m.Body[nonceSize:])
		case m.Type == typeReply:
			f.reply = m.Body
		case m.Type == typeMAC && len(m.Body) == olsrBodySize && at == len(packet.Messages)-1:
			f.hasCounter, f.counter, f.index = true, be.Uint32(m.Body), m.Body[4:][:indexSize]
			f.covered, f.macs = d.Data[:len(d.Data)-olsrMACSize], [][]byte{m.Body[4+indexSize:]}
		}
	}
	return f
}

// challenge goes to all neighbours, since there may be no route to the one yet.
// It repeats the last packet's sequence number, so that nobody's link quality counts it.
func (o *OLSR) challenge(d Datagram, request, reply []byte) Datagram {
	packet := wire.Packet{Seq: o.lastSeq}
	if reply != nil {
		packet.Messages = append(packet.Messages, wire.Message{Type: typeReply, Originator: o.family, Body: reply})
	}
	if request != nil {
		body := slices.Concat(request, d.From.Addr().AsSlice())
		packet.Messages = append(packet.Messages, wire.Message{Type: typeRequest, Originator: o.family, Body: body})
	}
	return Datagram{Data: packet.Append(nil)}
}
