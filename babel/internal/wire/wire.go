// Package wire is the codec of Babel: RFC 8966, with timestamps (RFC 9616), source prefixes (RFC 9079) and
// IPv4 routes with an IPv6 next hop (RFC 9229). It hides the parser state, so each message stands for itself.
package wire

import (
	"encoding/binary"
	"net/netip"
	"time"
)

// Infinity is the metric of a retraction, and the cost of a link that is down.
const Infinity = 0xffff

// MaxInterval is the longest that a message can state.
const MaxInterval = 0xfffe * centisecond

const (
	magic, version = 42, 2
	headerSize     = 4
	centisecond    = 10 * time.Millisecond
)

// Types of TLVs.
const (
	typePad1         = 0
	typeAckRequest   = 2
	typeAck          = 3
	typeHello        = 4
	typeIHU          = 5
	typeRouterID     = 6
	typeNextHop      = 7
	typeUpdate       = 8
	typeRouteRequest = 9
	typeSeqnoRequest = 10
)

// Types of sub-TLVs.
const (
	subPadN         = 1
	subTimestamp    = 3
	subSourcePrefix = 128
	subMandatory    = 0x80 // a bit of the type
)

// Address encodings.
const (
	aeWildcard = iota
	aeIPv4
	aeIPv6
	aeLinkLocal
	aeIPv4ViaIPv6
	encodings
)

const (
	flagUnicast       = 0x8000 // of a Hello
	flagDefaultPrefix = 0x80   // of an Update
	flagRouterID      = 0x40   // of an Update
)

var (
	be        = binary.BigEndian
	linkLocal = netip.MustParsePrefix("fe80::/64")
)

// A Message is one of the structs below.
type Message interface{ appendTo(*Writer) }

// A Destination is what a route is for. The zero value is the wildcard.
type Destination struct {
	Prefix netip.Prefix
	Source netip.Prefix // zero unless the route is source-specific
}

// An AckRequest asks for an Ack.
type AckRequest struct{ Opaque uint16 }

// An Ack answers an AckRequest.
type Ack struct{ Opaque uint16 }

// A Hello lets neighbours find the sender and measure loss.
type Hello struct {
	Unicast  bool
	Seqno    uint16
	Interval time.Duration // zero if it is unscheduled

	Timestamped bool
	Sent        uint32 // in microseconds
}

// An IHU ("I heard you") tells a neighbour how well its Hellos arrive.
type IHU struct {
	Address  netip.Addr // the neighbour's; zero for whoever receives it
	RxCost   uint16
	Interval time.Duration

	Timestamped              bool
	HelloSent, HelloReceived uint32 // of that neighbour's latest Hello, by its clock and by the sender's
}

// An Update advertises or retracts a route.
type Update struct {
	Destination
	RouterID      [8]byte
	NextHop       netip.Addr // zero for the sender's link-local address
	Seqno, Metric uint16
	Interval      time.Duration
}

// A RouteRequest asks for an Update.
type RouteRequest struct{ Destination }

// A SeqnoRequest asks the origin of a route for an Update with a newer sequence number.
type SeqnoRequest struct {
	Destination
	RouterID [8]byte
	Seqno    uint16
	HopCount uint8
}

// prefixSize returns the bytes that a prefix of some length takes.
func prefixSize(bits int) int { return (bits + 7) / 8 }
