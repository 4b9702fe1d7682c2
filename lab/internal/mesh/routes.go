package mesh

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshflow/internal/netns"
)

// Routing is the host routes in every node's kernel: for each node, the next hop to each address.
type Routing map[*Node]map[netip.Addr]*Node

// Routing reads the kernels' tables.
func (m *Mesh) Routing() (Routing, error) {
	owners := map[netip.Addr]*Node{}
	for _, n := range m.Nodes {
		mac := n.Station.MAC
		linkLocal := netip.AddrFrom16([16]byte{0xfe, 0x80, 8: mac[0] ^ 2, mac[1], mac[2], 0xff, 0xfe, mac[3], mac[4], mac[5]})
		owners[n.IPv4], owners[n.IPv6], owners[linkLocal] = n, n, n
	}
	r := Routing{}
	for _, n := range m.Nodes {
		r[n] = map[netip.Addr]*Node{}
		add := func(route netlink.Route) bool {
			if ones, bits := route.Dst.Mask.Size(); ones == bits {
				to, _ := netip.AddrFromSlice(route.Dst.IP)
				via, _ := netip.AddrFromSlice(route.Gw)
				r[n][to.Unmap()] = owners[cmp.Or(via, to).Unmap()]
			}
			return true
		}
		unicast := &netlink.Route{Type: unix.RTN_UNICAST}
		err := n.Do(func() error {
			return netlink.RouteListFilteredIter(netlink.FAMILY_ALL, unicast, netlink.RT_FILTER_TYPE, add)
		})
		if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
			return r, err
		}
	}
	return r, nil
}

// Path follows the routes from a node to an address. It returns the nodes after the first.
func (r Routing) Path(from *Node, to netip.Addr) (path []*Node, err error) {
	for at := from; at.IPv4 != to && at.IPv6 != to; at = path[len(path)-1] {
		next := r[at][to]
		if next == nil {
			return nil, fmt.Errorf("%s has no route to %v", at.Name, to)
		}
		if len(path) > len(r) {
			return nil, fmt.Errorf("the way from %s to %v loops at %s", from.Name, to, next.Name)
		}
		path = append(path, next)
	}
	return path, nil
}

// A Pair is two nodes that usable links join.
type Pair struct {
	From, To *Node
	Hops     int
}

// Pairs returns every such pair, in both orders.
func (m *Mesh) Pairs() (pairs []Pair) {
	for i, from := range m.Nodes {
		for j, hops := range m.Graph.Hops(i) {
			if hops > 0 {
				pairs = append(pairs, Pair{from, m.Nodes[j], hops})
			}
		}
	}
	return pairs
}

// Converged fails unless every pair has a loop-free route in both families.
func (m *Mesh) Converged() error {
	routing, err := m.Routing()
	if err != nil {
		return err
	}
	var faults []error
	for _, p := range m.Pairs() {
		for _, to := range p.To.Addresses() {
			if _, err := routing.Path(p.From, to); err != nil {
				faults = append(faults, err)
			}
		}
	}
	if len(faults) > 0 {
		return fmt.Errorf("%d routes are missing or loop: %w", len(faults), faults[len(faults)-1])
	}
	return nil
}

// HasRoute fails unless the node's kernel has a route to an address.
func (n *Node) HasRoute(to netip.Addr) error {
	return n.Do(func() error {
		if _, err := netlink.RouteGet(to.AsSlice()); err != nil {
			return fmt.Errorf("%s has no route to %v: %w", n.Name, to, err)
		}
		return nil
	})
}

// HasRoutes fails unless the node's main table has a route for each of exactly these prefixes.
func (n *Node) HasRoutes(prefixes []netip.Prefix) error {
	routes, err := netns.Get(n.Namespace, func() ([]netlink.Route, error) { return netlink.RouteList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return err
	}
	for _, p := range prefixes {
		if !slices.ContainsFunc(routes, func(r netlink.Route) bool { return r.Dst.String() == p.String() }) {
			return fmt.Errorf("%s has no route to %v", n.Name, p)
		}
	}
	return nil
}
