package babel

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"net"
	"net/netip"
	"time"

	"meshflow/babel/internal/wire"
)

// Port is Babel's UDP port.
const Port = 6696

// Infinity is the metric of a destination that cannot be reached, and the cost of a link that is down.
const Infinity = wire.Infinity

// A RouterID names the origin of a route. As text it is eight bytes in hexadecimal, with colons.
type RouterID [8]byte

func (id RouterID) String() string { return net.HardwareAddr(id[:]).String() }

// MarshalText returns String.
func (id RouterID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText also takes a MAC address, of which it makes a modified EUI-64.
func (id *RouterID) UnmarshalText(text []byte) error {
	b, _ := net.ParseMAC(string(text))
	switch len(b) {
	case 6:
		*id = RouterID{b[0] ^ 2, b[1], b[2], 0xff, 0xfe, b[3], b[4], b[5]}
	case 8:
		*id = RouterID(b)
	default:
		return errors.New("a router-id is six or eight bytes in hexadecimal, with colons")
	}
	return nil
}

// redistributedTag begins the router-id of routes that come from another routing protocol.
// The router-id is the only part of an Update that every implementation passes on unchanged.
const redistributedTag = "mfrd"

// IsRedistributed reports whether routes with this id stem from an Origin that is Redistributed.
func (id RouterID) IsRedistributed() bool { return bytes.HasPrefix(id[:], []byte(redistributedTag)) }

func (id RouterID) forRedistributed() RouterID {
	return RouterID(binary.BigEndian.AppendUint32([]byte(redistributedTag), crc32.ChecksumIEEE(id[:])))
}

// A Destination is what a route is for.
type Destination struct {
	Prefix netip.Prefix `json:"prefix"`
	Source netip.Prefix `json:"source,omitzero"` // zero unless the route is source-specific
}

func (d Destination) compare(other Destination) int {
	return cmp.Or(d.Prefix.Compare(other.Prefix), d.Source.Compare(other.Source))
}

// An Origin is a destination that the router announces itself.
type Origin struct {
	Destination
	Metric int `json:"metric"`
	// Redistributed marks one from another routing protocol. Any route that began in Babel takes precedence over it.
	Redistributed bool `json:"redistributed,omitempty"`
}

// A LinkType chooses the default settings of an interface.
type LinkType string

// Link types, with the defaults of babeld.
const (
	Wired    LinkType = "wired"
	Wireless LinkType = "wireless"
	Tunnel   LinkType = "tunnel"
)

// An Interface is a network interface that Babel runs on. Start from NewInterface.
type Interface struct {
	Name      string
	LinkLocal netip.Addr // from which it sends
	IPv4      netip.Addr // the next hop of IPv4 routes, if it has one
	MTU       int
	Overhead  int // bytes that the owner adds to each packet

	RxCost       int  // of a link without loss
	LinkQuality  bool // the cost is an ETX. Otherwise a link is up while two of three Hellos arrive.
	SplitHorizon bool // all neighbours hear each other, so routes are not repeated where they were learned
	Unicast      bool // each neighbour gets its own copy of the updates
	V4ViaV6      bool // without an IPv4 address, IPv4 routes get the link-local next hop

	HelloInterval, UpdateInterval time.Duration

	Timestamps     bool // measure the round-trip time
	RTTMin, RTTMax time.Duration
	MaxRTTPenalty  int // the cost that is added at RTTMax
	RTTDecay       int // the weight of a new sample, in 256ths
}

// NewInterface returns the default settings for a type of link.
func NewInterface(name string, kind LinkType) Interface {
	i := Interface{
		Name: name, MTU: 1280, RxCost: 96, V4ViaV6: true, HelloInterval: 4 * time.Second, UpdateInterval: 16 * time.Second,
		RTTMin: 10 * time.Millisecond, RTTMax: 120 * time.Millisecond, RTTDecay: 42,
	}
	switch kind {
	case Wired:
		i.SplitHorizon = true
	case Wireless:
		i.RxCost, i.LinkQuality = etxUnit, true
	case Tunnel:
		i.Timestamps, i.MaxRTTPenalty = true, 96
	}
	return i
}

// A Hop names a link.
type Hop struct {
	Interface string     `json:"interface"`
	Neighbor  netip.Addr `json:"neighbor"` // its link-local address
}

// A Filter returns what to add to a route's metric, or Infinity to deny the route.
// For an update that goes to all neighbours of an interface, the hop has no Neighbor.
type Filter func(Destination, RouterID, Hop) int

func (f Filter) apply(d Destination, id RouterID, hop Hop) int {
	if f == nil {
		return 0
	}
	return f(d, id, hop)
}

// A Packet is a datagram to send.
type Packet struct {
	Interface string
	To        netip.Addr // zero for the group ff02::1:6
	Data      []byte
}

// A Route is the one selected for a destination.
// With the metric Infinity it has just been lost, and its packets must be refused, not sent by a shorter prefix.
type Route struct {
	Destination
	Hop
	NextHop  netip.Addr
	RouterID RouterID
	Seqno    uint16
	Metric   int
}

// A LinkState is what the router's owner has found out about a link, as by probing it.
type LinkState uint8

// Link states.
const (
	Working LinkState = iota
	Silent            // it is avoided where that needs no other router's help
	Failed            // it is the last resort
)

// A Link leads to a neighbour.
type Link struct {
	Hop
	RouterID       RouterID // the neighbour's, if it announces anything with metric 0
	RxCost, TxCost int
	Cost           int
	Delivery       float64       // the share of its recent Hellos that have arrived
	RTT            time.Duration // zero unless both ends send timestamps
	State          LinkState
	PathMTU        int // as given to SetPathMTU
}

// Stats counts a router's work.
type Stats struct {
	PacketsReceived uint64 `json:"packets_received"`
	PacketsSent     uint64 `json:"packets_sent"`
	BytesSent       uint64 `json:"bytes_sent"`
	Malformed       uint64 `json:"malformed"`  // packets
	OverLimit       uint64 `json:"over_limit"` // messages
	Filtered        uint64 `json:"filtered"`   // updates that the input filter has denied
}
