// Package wire encodes and decodes OLSR packets: RFC 3626, and the link-quality
// messages of olsrd. A packet does not say which address family it is for, so
// decoders are told the address size: 4 or 16 bytes.
package wire

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"net/netip"
	"time"
)

// Port is OLSR's UDP port.
const Port = 698

// PacketHeaderSize is what a packet adds to its messages.
const PacketHeaderSize = 4

// Type is the kind of a message.
type Type uint8

// Message types.
const (
	TypeHello   Type = 1
	TypeTC      Type = 2
	TypeMID     Type = 3
	TypeHNA     Type = 4
	TypeLQHello Type = 201
	TypeLQTC    Type = 202
)

var be = binary.BigEndian

// Time is a duration in one byte: a sixteenth of a second, times 1+a/16, times 2^b.
type Time uint8

const timeUnit = time.Second / 16

// TimeOf returns the shortest Time that is not below d, as far as there is one.
func TimeOf(d time.Duration) Time {
	d = min(max(d, timeUnit), Time(0xff).Duration())
	b := bits.Len64(uint64(d/timeUnit)) - 1
	step := timeUnit << b / 16
	a := int((d+step-1)/step) - 16
	if a == 16 {
		a, b = 0, b+1
	}
	return Time(a<<4 | b)
}

// Duration is the inverse of TimeOf.
func (t Time) Duration() time.Duration {
	return timeUnit / 16 * time.Duration(16+t>>4) << (t & 0xf)
}

// A Packet is the payload of one datagram.
type Packet struct {
	Seq      uint16
	Messages []Message
}

// A Message is a header and a body that is still encoded, so that any type can be relayed.
type Message struct {
	Type       Type
	Validity   Time
	Originator netip.Addr
	TTL        uint8
	Hops       uint8
	Seq        uint16
	Body       []byte
}

// HeaderSize returns the size of a message without its body.
func HeaderSize(addrSize int) int { return 8 + addrSize }

// Size returns the length of m on the wire.
func (m *Message) Size() int { return HeaderSize(m.Originator.BitLen()/8) + len(m.Body) }

// Parse decodes a datagram. With an error it also returns the whole messages
// that came before the fault. Bodies share memory with data.
func Parse(data []byte, addrSize int) (Packet, error) {
	if len(data) < PacketHeaderSize || int(be.Uint16(data)) != len(data) {
		return Packet{}, fmt.Errorf("the packet's length field does not say %d bytes", len(data))
	}
	p, header := Packet{Seq: be.Uint16(data[2:])}, HeaderSize(addrSize)
	p.Messages = make([]Message, 0, countMessages(data[PacketHeaderSize:], header))
	for data = data[PacketHeaderSize:]; len(data) > 0; {
		if len(data) < header {
			return p, fmt.Errorf("%d bytes are too few for a message", len(data))
		}
		size := int(be.Uint16(data[2:]))
		if size < header || size > len(data) || size%4 != 0 {
			return p, fmt.Errorf("message size %d is impossible with %d bytes left", size, len(data))
		}
		rest := data[4+addrSize:]
		p.Messages = append(p.Messages, Message{
			Type: Type(data[0]), Validity: Time(data[1]), Originator: address(data[4:], addrSize),
			TTL: rest[0], Hops: rest[1], Seq: be.Uint16(rest[2:]), Body: data[header:size:size],
		})
		data = data[size:]
	}
	return p, nil
}

// countMessages lets Parse allocate its slice once.
func countMessages(messages []byte, header int) (n int) {
	for ; len(messages) >= header; n++ {
		messages = messages[min(max(int(be.Uint16(messages[2:])), header), len(messages)):]
	}
	return n
}

// Append encodes p onto buf.
func (p Packet) Append(buf []byte) []byte {
	start := len(buf)
	buf = be.AppendUint32(buf, uint32(p.Seq))
	for _, m := range p.Messages {
		buf = be.AppendUint16(append(buf, byte(m.Type), byte(m.Validity)), uint16(m.Size()))
		buf = append(append(buf, m.Originator.AsSlice()...), m.TTL, m.Hops)
		buf = append(be.AppendUint16(buf, m.Seq), m.Body...)
	}
	be.PutUint16(buf[start:], uint16(len(buf)-start))
	return buf
}

func address(b []byte, size int) netip.Addr {
	a, _ := netip.AddrFromSlice(b[:size])
	return a
}
