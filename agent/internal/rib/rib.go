// Package rib is the routing information base: it chooses among the routes that the protocols offer.
// It does no I/O. Package fib puts the result into the kernel.
package rib

import (
	"cmp"
	"net/netip"
	"slices"
)

// HopCost is the cost of one lossless link.
const HopCost = 1024

// A Protocol is a source of routes.
type Protocol uint8

// Protocols.
const (
	OLSR Protocol = iota
	Babel
)

// A Route says where to send the packets for a prefix.
type Route struct {
	Prefix     netip.Prefix
	Source     netip.Prefix // zero unless the route is source-specific
	Interface  string
	NextHop    netip.Addr // zero for a route that has just been lost, and refuses its packets
	Neighbor   netip.Addr // the main address of the next hop's router, if that is known
	Originator netip.Addr // the router that announces the prefix, if that is known
	Cost       uint32
	Protocol   Protocol
	Yields     bool // to any other protocol's route, whatever the preference
}

// A Table has the best route for each prefix, in both address families.
type Table struct {
	Routes []Route // by prefix
	// Others are for the kernel alone: routes that are source-specific or refuse their packets, and then second bests.
	Others        []Route
	MainAddresses []netip.Addr // this router's, one for each family that is routed, IPv4 first
	Gateways      []netip.Addr // the routers whose default route this one could take
}

// An Offer is what one protocol has found. All its routes are in Routes, in any order.
type Offer struct {
	Table
	Preference int // the highest wins, whatever the costs, as in BIRD
}

// An Import is a destination that a protocol announces besides those of --announce.
type Import struct {
	Prefix, Source netip.Prefix
	Metric         int
	Kind           ImportKind
}

// An ImportKind says where an Import comes from.
type ImportKind uint8

// Kinds of imports.
const (
	OwnAddress ImportKind = iota
	KernelRoute
	OtherProtocol
)

// Select takes each prefix's route, and each family's main address, from the most preferred offer that has one.
// It leaves out the prefixes that the router itself brings into the mesh, since their packets must not go back there.
func Select(offers []Offer, own []Import) (t Table) {
	byPreference := func(a, b Offer) int { return cmp.Compare(b.Preference, a.Preference) }
	var routes, yielding []Route
	for _, offer := range slices.SortedStableFunc(slices.Values(offers), byPreference) {
		for _, r := range offer.Routes {
			if r.Yields {
				yielding = append(yielding, r)
			} else {
				routes = append(routes, r)
			}
		}
		t.Gateways = append(t.Gateways, offer.Gateways...)
		for _, main := range offer.MainAddresses {
			if !t.MainAddress(main).IsValid() {
				t.MainAddresses = append(t.MainAddresses, main)
			}
		}
	}
	slices.SortFunc(t.MainAddresses, netip.Addr.Compare)
	t.divide(append(routes, yielding...), own)
	return t
}

// divide takes routes of falling preference.
func (t *Table) divide(routes []Route, own []Import) {
	isOwn := map[[2]netip.Prefix]bool{}
	for _, i := range own {
		isOwn[[2]netip.Prefix{i.Prefix, i.Source}] = true
	}
	sortByPrefix(routes)
	t.Routes = routes[:0]
	var last netip.Prefix
	for _, r := range routes {
		isBest := r.Prefix != last
		switch {
		case isOwn[[2]netip.Prefix{r.Prefix, r.Source}]:
		case r.Source.IsValid():
			t.Others = append(t.Others, r)
		case isBest && r.NextHop.IsValid():
			t.Routes, last = append(t.Routes, r), r.Prefix
		case isBest || !r.Yields:
			t.Others, last = append(t.Others, r), r.Prefix
		}
	}
}

func sortByPrefix(routes []Route) {
	slices.SortStableFunc(routes, func(a, b Route) int { return a.Prefix.Compare(b.Prefix) })
}

// DefaultPrefix returns 0.0.0.0/0 or ::/0, in the family of an address.
func DefaultPrefix(family netip.Addr) netip.Prefix { return netip.PrefixFrom(family, 0).Masked() }

// IsDefault reports whether a prefix stands for the Internet. Besides /0 that is up to /3, because of 2000::/3.
func IsDefault(p netip.Prefix) bool { return p.Bits() <= 3 }

// MainAddress returns the router's own in the family of an address, or the zero value.
func (t Table) MainAddress(family netip.Addr) netip.Addr {
	for _, main := range t.MainAddresses {
		if main.Is4() == family.Is4() {
			return main
		}
	}
	return netip.Addr{}
}

// Find returns the route for exactly this prefix.
func (t Table) Find(prefix netip.Prefix) (Route, bool) {
	at, found := slices.BinarySearchFunc(t.Routes, prefix, func(r Route, p netip.Prefix) int { return r.Prefix.Compare(p) })
	if !found {
		return Route{}, false
	}
	return t.Routes[at], true
}

// HostRoute returns the route to one address, such as a router's. Shorter prefixes do not count.
func (t Table) HostRoute(a netip.Addr) (Route, bool) { return t.Find(netip.PrefixFrom(a, a.BitLen())) }

// IsRouter reports whether an address is the main address of a router that the routes reach.
func (t Table) IsRouter(a netip.Addr) bool {
	route, found := t.HostRoute(a)
	return found && (route.Originator == a || !route.Originator.IsValid())
}

// DefaultRoute returns a route to the Internet in the family of an address: the longest, since two halves beat a /0.
func (t Table) DefaultRoute(family netip.Addr) (longest Route, found bool) {
	for _, r := range t.Routes {
		if IsDefault(r.Prefix) && r.Prefix.Addr().Is4() == family.Is4() && r.Prefix.Bits() > longest.Prefix.Bits() {
			longest, found = r, true
		}
	}
	return longest, found
}

// IsClearlyNearest reports whether every router on the way must choose the gateway of a default route too.
// They must if all others are a whole hop further, since that lead can only grow along the shortest path.
// Babel passes on only the route that a router has chosen, so there they always do.
func (t Table) IsClearlyNearest(chosen Route) bool {
	takesAnotherPart := func(r Route) bool {
		return IsDefault(r.Prefix) && r.Prefix.Addr().Is4() == chosen.Prefix.Addr().Is4() && r.Originator != chosen.Originator
	}
	if slices.ContainsFunc(t.Routes, takesAnotherPart) {
		return false
	}
	return chosen.Protocol == Babel || !slices.ContainsFunc(t.Gateways, func(other netip.Addr) bool {
		route, _ := t.HostRoute(other)
		return other.Is4() == chosen.Originator.Is4() && other != chosen.Originator && route.Cost < chosen.Cost+HopCost
	})
}

// WithoutDefault is the filter for a gateway whose uplink works: it takes no other gateway's /0 in that family.
func (t Table) WithoutDefault(family netip.Addr) Table {
	isDefault := func(r Route) bool {
		isPart := r.Protocol == Babel && IsDefault(r.Prefix) && r.Prefix.Addr().Is4() == family.Is4() // OLSR leaves those out itself
		return (isPart || r.Prefix == DefaultPrefix(family)) && !r.Source.IsValid()
	}
	t.Routes = slices.DeleteFunc(slices.Clone(t.Routes), isDefault)
	t.Others = slices.DeleteFunc(slices.Clone(t.Others), isDefault)
	return t
}

// SplitDefault is the filter for a gateway whose uplink has failed. Another gateway's /0 becomes two /1, which beat
// the uplink's route whatever its metric, and leave that route in place for the checks. An announced /1 stays.
func (t Table) SplitDefault(family netip.Addr) Table {
	route, found := t.Find(DefaultPrefix(family))
	if !found {
		return t
	}
	t = t.WithoutDefault(family)
	start := route.Prefix.Addr().AsSlice()
	for _, firstByte := range []byte{0, 0x80} {
		start[0] = firstByte
		half, _ := netip.AddrFromSlice(start)
		route.Prefix = netip.PrefixFrom(half, 1)
		t.Routes = append(t.Routes, route)
	}
	sortByPrefix(t.Routes)
	t.Routes = slices.CompactFunc(t.Routes, func(a, b Route) bool { return a.Prefix == b.Prefix })
	return t
}
