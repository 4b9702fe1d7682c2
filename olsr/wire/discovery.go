package wire

import (
	"fmt"
	"net/netip"
	"slices"
)

// The messages by which meshflow's routers find a controller.
const (
	TypeBeacon Type = 224
	TypeJoin   Type = 225
)

// A Beacon says that a controller listens at the address of the message's originator.
type Beacon struct {
	ID     uint64
	Port   uint16
	TLS    bool
	Urgent bool // the controller has just returned, so relays should not wait
	Seq    uint16
	// A controller-only router puts its own path to the controller here when it forwards the beacon.
	Path uint16 // changes whenever a hop of that path does
	Cost uint32
}

const beaconSize = 20

// Encode returns the body of a beacon.
func (b Beacon) Encode() []byte {
	var flags byte
	if b.TLS {
		flags |= 1
	}
	if b.Urgent {
		flags |= 2
	}
	body := append(be.AppendUint16(be.AppendUint64(make([]byte, 0, beaconSize), b.ID), b.Port), flags, 0)
	return be.AppendUint32(be.AppendUint16(be.AppendUint16(body, b.Seq), b.Path), b.Cost)
}

// Beacon decodes the body of a beacon. It ignores what later versions may append.
func (m *Message) Beacon() (Beacon, error) {
	b := m.Body
	if len(b) < beaconSize {
		return Beacon{}, fmt.Errorf("%d bytes are too few for a beacon", len(b))
	}
	return Beacon{
		ID: be.Uint64(b), Port: be.Uint16(b[8:]), TLS: b[10]&1 != 0, Urgent: b[10]&2 != 0,
		Seq: be.Uint16(b[12:]), Path: be.Uint16(b[14:]), Cost: be.Uint32(b[16:]),
	}, nil
}

// A Join travels hop by hop to a controller, and installs downstream routes to the router that sent it.
type Join struct {
	Seq        uint16
	Hops       uint8
	NextHop    netip.Addr // the only receiver that accepts it
	Controller netip.Addr
	Addresses  []netip.Addr // the router's, the main one first
}

// Encode returns the body of a join.
func (j Join) Encode() []byte {
	body := append(be.AppendUint16(nil, j.Seq), j.Hops, 0)
	return append(body, EncodeMID(slices.Concat([]netip.Addr{j.NextHop, j.Controller}, j.Addresses))...)
}

// Join decodes the body of a join.
func (m *Message) Join() (Join, error) {
	if len(m.Body) < 4+3*m.addrSize() {
		return Join{}, fmt.Errorf("%d bytes are too few for a join", len(m.Body))
	}
	var all []netip.Addr
	if err := m.entries(m.Body[4:], func(e Entry) { all = append(all, e.Addr) }); err != nil {
		return Join{}, err
	}
	return Join{Seq: be.Uint16(m.Body), Hops: m.Body[2], NextHop: all[0], Controller: all[1], Addresses: all[2:]}, nil
}
