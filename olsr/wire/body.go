package wire

import (
	"cmp"
	"fmt"
	"math/bits"
	"net"
	"net/netip"
	"slices"
)

// Quality is the four bytes that link-quality messages put after an address.
type Quality [4]byte

// An Entry is an address that a HELLO or TC lists.
type Entry struct {
	Addr    netip.Addr
	Quality Quality
}

// EntrySize returns the size of an entry in a message of type t.
func EntrySize(t Type, addrSize int) int {
	if t == TypeLQHello || t == TypeLQTC {
		return addrSize + len(Quality{})
	}
	return addrSize
}

func (m *Message) addrSize() int { return m.Originator.BitLen() / 8 }

func (m *Message) maxEntries() int { return len(m.Body) / EntrySize(m.Type, m.addrSize()) }

// entries calls yield for each entry in b, which must be a whole number of them.
func (m *Message) entries(b []byte, yield func(Entry)) error {
	size := EntrySize(m.Type, m.addrSize())
	if len(b)%size != 0 {
		return fmt.Errorf("%d bytes are no whole number of addresses", len(b))
	}
	for raw := range slices.Chunk(b, size) {
		e := Entry{Addr: address(raw, m.addrSize())}
		copy(e.Quality[:], raw[m.addrSize():])
		yield(e)
	}
	return nil
}

func (e Entry) append(b []byte, t Type) []byte {
	b = append(b, e.Addr.AsSlice()...)
	return append(b, e.Quality[:EntrySize(t, 0)]...)
}

// LinkType is the state of a link.
type LinkType uint8

// Link types.
const (
	LinkUnspecified LinkType = iota
	LinkAsymmetric
	LinkSymmetric
	LinkLost
)

// NeighborType is what the router at the other end of a link is to the sender.
type NeighborType uint8

// Neighbour types.
const (
	NeighborNone NeighborType = iota
	NeighborSymmetric
	NeighborMPR
)

// Hello is the body of a HELLO.
type Hello struct {
	Interval    Time
	Willingness uint8
	Links       []Link
}

// A Link is an interface that the sender of a HELLO hears.
type Link struct {
	Entry
	Type     LinkType
	Neighbor NeighborType
}

func (l Link) code() byte { return byte(l.Neighbor)<<2 | byte(l.Type) }

// Hello decodes m's body. Links with an undefined code are left out, as the RFC asks.
func (m *Message) Hello() (Hello, error) {
	if len(m.Body) < 4 {
		return Hello{}, fmt.Errorf("%d bytes are too few for a HELLO", len(m.Body))
	}
	h := Hello{Interval: Time(m.Body[2]), Willingness: m.Body[3], Links: make([]Link, 0, m.maxEntries())}
	for b := m.Body[4:]; len(b) > 0; b = b[be.Uint16(b[2:]):] {
		if len(b) < 4 || be.Uint16(b[2:]) < 4 || int(be.Uint16(b[2:])) > len(b) {
			return Hello{}, fmt.Errorf("a link block does not fit the %d bytes left", len(b))
		}
		link := Link{Type: LinkType(b[0] & 3), Neighbor: NeighborType(b[0] >> 2)}
		err := m.entries(b[4:be.Uint16(b[2:])], func(e Entry) {
			link.Entry = e
			if link.Neighbor <= NeighborMPR {
				h.Links = append(h.Links, link)
			}
		})
		if err != nil {
			return Hello{}, err
		}
	}
	return h, nil
}

// Encode returns the body of a message of type t.
func (h Hello) Encode(t Type) []byte {
	b := []byte{0, 0, byte(h.Interval), h.Willingness}
	// olsrd takes the first block that names an address, so real links go before those of other interfaces.
	links := slices.SortedStableFunc(slices.Values(h.Links), func(a, b Link) int {
		return cmp.Or(cmp.Compare(b.Type, a.Type), cmp.Compare(a.Neighbor, b.Neighbor))
	})
	block := 0
	for i, l := range links {
		if i == 0 || l.code() != links[i-1].code() {
			block = len(b)
			b = append(b, l.code(), 0, 0, 0)
		}
		b = l.append(b, t)
		be.PutUint16(b[block+2:], uint16(len(b)-block))
	}
	return b
}

// OpenBorder is the border of a TC that has no fragment on that side.
const OpenBorder = 0xff

// TC is the body of a topology control message.
type TC struct {
	ANSN         uint16
	Lower, Upper uint8 // both zero in RFC 3626
	Neighbors    []Entry
}

// TC decodes m's body.
func (m *Message) TC() (TC, error) {
	if len(m.Body) < 4 {
		return TC{}, fmt.Errorf("%d bytes are too few for a TC", len(m.Body))
	}
	tc := TC{ANSN: be.Uint16(m.Body), Lower: m.Body[2], Upper: m.Body[3], Neighbors: make([]Entry, 0, m.maxEntries())}
	err := m.entries(m.Body[4:], func(e Entry) { tc.Neighbors = append(tc.Neighbors, e) })
	return tc, err
}

// Encode returns the body of a message of type t.
func (tc TC) Encode(t Type) []byte {
	b := append(be.AppendUint16(make([]byte, 0, 4+len(tc.Neighbors)*EntrySize(t, 16)), tc.ANSN), tc.Lower, tc.Upper)
	for _, e := range tc.Neighbors {
		b = e.append(b, t)
	}
	return b
}

// Border returns the border between two fragments: the highest bit, counted
// from 1 at the right, in which the adjoining addresses differ.
func Border(a, b netip.Addr) uint8 {
	x, y := a.As16(), b.As16()
	for i := range x {
		if d := x[i] ^ y[i]; d != 0 {
			return uint8(8*(15-i) + bits.Len8(d))
		}
	}
	return 1
}

// MID decodes m's body: further addresses of its originator.
func (m *Message) MID() (addrs []netip.Addr, err error) {
	err = m.entries(m.Body, func(e Entry) { addrs = append(addrs, e.Addr) })
	return addrs, err
}

// EncodeMID returns the body of a MID message.
func EncodeMID(addrs []netip.Addr) (b []byte) {
	for _, a := range addrs {
		b = append(b, a.AsSlice()...)
	}
	return b
}

// A Network is an entry of an HNA message, as it was sent.
type Network struct{ Addr, Mask netip.Addr }

// Prefix counts only the leading ones of the mask, and clears the host bits.
func (n Network) Prefix() netip.Prefix {
	ones := 0
	for _, b := range n.Mask.AsSlice() {
		ones += bits.LeadingZeros8(^b)
		if b != 0xff {
			break
		}
	}
	return netip.PrefixFrom(n.Addr, ones).Masked()
}

// Contiguous reports whether the mask is ones followed by zeros.
func (n Network) Contiguous() bool {
	_, size := net.IPMask(n.Mask.AsSlice()).Size()
	return size != 0
}

// String keeps host bits, and spells out a mask that is no prefix length.
func (n Network) String() string {
	if n.Contiguous() {
		return fmt.Sprintf("%v/%d", n.Addr, n.Prefix().Bits())
	}
	return fmt.Sprintf("%v/%v", n.Addr, n.Mask)
}

// Networks decodes the body of an HNA message, and keeps the entries as they were sent.
func (m *Message) Networks() ([]Network, error) {
	size := m.addrSize()
	if len(m.Body)%(2*size) != 0 {
		return nil, fmt.Errorf("%d bytes are no whole number of networks", len(m.Body))
	}
	var networks []Network
	for pair := range slices.Chunk(m.Body, 2*size) {
		networks = append(networks, Network{address(pair, size), address(pair[size:], size)})
	}
	return networks, nil
}

// HNA decodes m's body: networks behind its originator. Only the leading ones of
// a mask count, since smart gateways keep data in the rest. Host bits are cleared.
func (m *Message) HNA() ([]netip.Prefix, error) {
	networks, err := m.Networks()
	var prefixes []netip.Prefix
	for _, n := range networks {
		prefixes = append(prefixes, n.Prefix())
	}
	return prefixes, err
}

// EncodeHNA returns the body of an HNA message.
func EncodeHNA(networks []netip.Prefix) (b []byte) {
	for _, n := range networks {
		b = append(append(b, n.Addr().AsSlice()...), net.CIDRMask(n.Bits(), n.Addr().BitLen())...)
	}
	return b
}
