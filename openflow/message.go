// Package openflow encodes and decodes OpenFlow 1.3 messages, for switches and
// controllers alike.
//
// [Append] encodes a [Message]. [ReadFrame] cuts one message from a stream and
// [Decode] parses it. Decoding checks structure only: whether a flow makes
// sense is for the switch to validate. Every refusal is an [*Error] that carries
// the code to answer with.
package openflow

import (
	"encoding/binary"
	"fmt"
	"io"
	"slices"
)

// Constants of the framing.
const (
	Version    = 4 // OpenFlow 1.3 on the wire
	HeaderSize = 8
	MaxSize    = 0xffff
)

// Type is the kind of a message.
type Type uint8

// Message types.
const (
	TypeHello Type = iota
	TypeError
	TypeEchoRequest
	TypeEchoReply
	TypeExperimenter
	TypeFeaturesRequest
	TypeFeaturesReply
	TypeGetConfigRequest
	TypeGetConfigReply
	TypeSetConfig
	TypePacketIn
	TypeFlowRemoved
	TypePortStatus
	TypePacketOut
	TypeFlowMod
	TypeGroupMod
	TypePortMod
	TypeTableMod
	TypeMultipartRequest
	TypeMultipartReply
	TypeBarrierRequest
	TypeBarrierReply
	TypeQueueConfigRequest
	TypeQueueConfigReply
	TypeRoleRequest
	TypeRoleReply
	TypeGetAsyncRequest
	TypeGetAsyncReply
	TypeSetAsync
	TypeMeterMod
)

// A Message is the body of an OpenFlow message.
type Message interface {
	messageType() Type
	code(*coder)
}

var messages = [...]func() Message{
	TypeHello:              blank[Hello],
	TypeError:              blank[ErrorMessage],
	TypeEchoRequest:        blank[EchoRequest],
	TypeEchoReply:          blank[EchoReply],
	TypeExperimenter:       blank[Experimenter],
	TypeFeaturesRequest:    blank[FeaturesRequest],
	TypeFeaturesReply:      blank[FeaturesReply],
	TypeGetConfigRequest:   blank[GetConfigRequest],
	TypeGetConfigReply:     blank[GetConfigReply],
	TypeSetConfig:          blank[SetConfig],
	TypePacketIn:           blank[PacketIn],
	TypeFlowRemoved:        blank[FlowRemoved],
	TypePortStatus:         blank[PortStatus],
	TypePacketOut:          blank[PacketOut],
	TypeFlowMod:            blank[FlowMod],
	TypeGroupMod:           blank[GroupMod],
	TypePortMod:            blank[PortMod],
	TypeTableMod:           blank[TableMod],
	TypeMultipartRequest:   blank[MultipartRequest],
	TypeMultipartReply:     blank[MultipartReply],
	TypeBarrierRequest:     blank[BarrierRequest],
	TypeBarrierReply:       blank[BarrierReply],
	TypeQueueConfigRequest: blank[QueueConfigRequest],
	TypeQueueConfigReply:   blank[QueueConfigReply],
	TypeRoleRequest:        blank[RoleRequest],
	TypeRoleReply:          blank[RoleReply],
	TypeGetAsyncRequest:    blank[GetAsyncRequest],
	TypeGetAsyncReply:      blank[GetAsyncReply],
	TypeSetAsync:           blank[SetAsync],
	TypeMeterMod:           blank[MeterMod],
}

func blank[T any, P interface {
	*T
	Message
}]() Message {
	return P(new(T))
}

// newMessage returns an empty message to decode into. The experimenter messages that we know have their own Go types.
func newMessage(t Type, body []byte) Message {
	if t == TypeExperimenter && len(body) >= 8 {
		switch experimenter, expType := binary.BigEndian.Uint32(body), binary.BigEndian.Uint32(body[4:]); {
		case experimenter == ExperimenterMesh && meshMessages[expType] != nil:
			return meshMessages[expType]()
		case experimenter == experimenterONF && expType == onfBundleControl:
			return new(BundleControl)
		case experimenter == experimenterONF && expType == onfBundleAdd:
			return new(BundleAdd)
		}
	}
	return messages[t]()
}

// Header is what every message begins with.
type Header struct {
	Version uint8
	Type    Type
	XID     uint32
}

// Append encodes m onto buf. It fails, leaving buf as it was, if m does not fit
// in MaxSize bytes.
func Append(buf []byte, xid uint32, m Message) ([]byte, error) {
	c := coder{buf: buf}
	c.buf = append(c.buf, Version, byte(m.messageType()))
	whole := c.open(len(buf), ErrBadLength)
	c.u32(&xid)
	m.code(&c)
	c.close(whole)
	if size := len(c.buf) - len(buf); size > MaxSize {
		c.fail(ErrBadLength, "message of %d bytes exceeds the limit of %d", size, MaxSize)
	}
	if c.err != nil {
		return buf, c.err
	}
	return c.buf, nil
}

// Decode parses exactly one message. The result shares no memory with frame.
// The header is returned even with an error, so that the peer can be answered.
func Decode(frame []byte) (Header, Message, error) {
	var h Header
	c := coder{decoding: true, buf: frame, end: len(frame), badLength: ErrBadLength}
	c.u8(&h.Version)
	c.u8((*uint8)(&h.Type))
	var length uint16
	c.u16(&length)
	c.u32(&h.XID)
	switch {
	case c.err != nil:
	case int(length) != len(frame):
		c.fail(ErrBadLength, "header says %d bytes, message has %d", length, len(frame))
	case h.Version != Version && h.Type != TypeHello && h.Type != TypeError:
		c.fail(ErrBadVersion, "wire version %d is not OpenFlow 1.3", h.Version)
	case int(h.Type) >= len(messages):
		c.fail(ErrBadType, "unknown message type %d", h.Type)
	}
	if c.err != nil {
		return h, nil, c.err
	}
	m := newMessage(h.Type, frame[HeaderSize:])
	m.code(&c)
	if c.more() {
		c.fail(ErrBadLength, "%d stray bytes after the message", c.end-c.pos)
	}
	if c.err != nil {
		return h, nil, c.err
	}
	return h, m, nil
}

// ReadFrame reads one message from r, reusing buf if it is large enough.
// After an error the stream has lost its framing and must be closed.
func ReadFrame(r io.Reader, buf []byte) ([]byte, error) {
	buf = slices.Grow(buf[:0], HeaderSize)[:HeaderSize]
	if _, err := io.ReadFull(r, buf); err != nil {
		return nil, err
	}
	length := int(binary.BigEndian.Uint16(buf[2:]))
	if length < HeaderSize {
		return nil, Errorf(ErrBadLength, "message length %d is shorter than a header", length)
	}
	buf = slices.Grow(buf, length-HeaderSize)[:length]
	if _, err := io.ReadFull(r, buf[HeaderSize:]); err != nil {
		return nil, fmt.Errorf("message of %d bytes cut short: %w", length, err)
	}
	return buf, nil
}
