// Package inet adds to net/netip what several of the controller's packages need.
package inet

import (
	"cmp"
	"net/netip"
)

// Host returns the prefix of one address.
func Host(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

// Any returns the prefix of all addresses in the family of an address.
func Any(family netip.Addr) netip.Prefix { return netip.PrefixFrom(family, 0).Masked() }

// SameFamily reports whether both addresses are IPv4, or both IPv6.
func SameFamily(a, b netip.Addr) bool { return a.BitLen() == b.BitLen() }

// A Pair selects packets by source and destination.
type Pair struct{ Source, Destination netip.Prefix }

// HostPair returns the pair of two addresses.
func HostPair(source, destination netip.Addr) Pair { return Pair{Host(source), Host(destination)} }

// Covers reports whether p selects every packet that other does.
func (p Pair) Covers(other Pair) bool {
	return Covers(p.Source, other.Source) && Covers(p.Destination, other.Destination)
}

// Covers reports whether every address of inner is in outer.
func Covers(outer, inner netip.Prefix) bool {
	return outer.Bits() <= inner.Bits() && outer.Contains(inner.Addr())
}

// Overlaps reports whether a packet could belong to both pairs.
func (p Pair) Overlaps(other Pair) bool {
	return p.Source.Overlaps(other.Source) && p.Destination.Overlaps(other.Destination)
}

// Compare orders pairs by source, then by destination.
func (p Pair) Compare(other Pair) int {
	return cmp.Or(p.Source.Compare(other.Source), p.Destination.Compare(other.Destination))
}
