package kernel

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A Place is the part of a routing table that carries one protocol number.
type Place struct {
	Table, Protocol int
}

// Flush removes all routes from the place, and the rules that lead to it.
func (p Place) Flush() error {
	handle := &netlink.Handle{}
	routes, err := ListRoutes(math.MaxInt, func(r Route) bool { return r.Place == p })
	for _, route := range routes {
		err = errors.Join(err, routeSocket(nil).remove(route))
	}
	rules, unlisted := listRules(handle, []Place{p})
	for rule := range rules {
		err = errors.Join(err, removeRule(handle, rule))
	}
	return errors.Join(err, unlisted)
}

func unlessNoSuchRoute(err error) error {
	if errors.Is(err, unix.ESRCH) {
		return nil
	}
	return err
}

// A Layout says where one routing protocol's routes go.
type Layout struct {
	Place, Defaults Place // of most routes, and of default routes; they may be the same
	Metric          int
}

// longestDefault is the longest prefix that counts as a default route, as 2000::/3 does.
const longestDefault = 3

// PlaceOf returns the place for a prefix.
func (l Layout) PlaceOf(prefix netip.Prefix) Place {
	if prefix.Bits() <= longestDefault {
		return l.Defaults
	}
	return l.Place
}

// A Slot holds at most one of our routes.
type Slot struct {
	Destination
	Place
}

// Routes is the routes and rules in some places. It is not safe for concurrent use.
type Routes struct {
	handle    *netlink.Handle // for rules
	socket    routeSocket
	places    []Place
	metric    int
	former    []Place // where earlier daemons with other settings put theirs
	installed map[Slot]NextHop
	refused   map[Slot]NextHop        // not tried again before Reload
	misplaced map[Destination][]Route // in a former place, or with another metric
	inherited map[Destination]bool    // Sync spares them until it has their replacement, or until DropInherited
	rules     map[Rule]bool           // false for one that is refused, until Reload
}

// OpenRoutes takes over the routes that are in place already, or in a former one.
func OpenRoutes(places []Place, metric int, former []Place) (*Routes, error) {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	socket, err := nl.Subscribe(unix.NETLINK_ROUTE) // to no events
	if err != nil {
		handle.Close()
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	r := &Routes{
		handle: handle, socket: routeSocket{unix.NETLINK_ROUTE: {Socket: socket}},
		places: places, metric: metric, former: former, inherited: map[Destination]bool{},
	}
	if err := r.Reload(); err != nil {
		r.Close()
		return nil, err
	}
	for slot := range r.installed {
		r.inherited[slot.Destination] = true
	}
	for destination := range r.misplaced {
		r.inherited[destination] = true
	}
	return r, nil
}

// DropInherited lets the next Sync remove inherited routes too.
func (r *Routes) DropInherited() { r.inherited, r.former = nil, nil }

// DropInheritedIf does the same for some destinations.
func (r *Routes) DropInheritedIf(matches func(Destination) bool) {
	maps.DeleteFunc(r.inherited, func(d Destination, _ bool) bool { return matches(d) })
}

// Reload learns what is really in the table, for others may have changed it.
func (r *Routes) Reload() error {
	all := slices.Concat(r.places, r.former)
	rules, rulesErr := listRules(r.handle, all)
	routes, routesErr := r.socket.list(math.MaxInt, func(route Route) bool { return slices.Contains(all, route.Place) })
	if err := errors.Join(rulesErr, routesErr); err != nil {
		return err
	}
	r.installed, r.misplaced, r.refused, r.rules = map[Slot]NextHop{}, map[Destination][]Route{}, map[Slot]NextHop{}, rules
	for _, route := range routes {
		if slices.Contains(r.places, route.Place) && route.Metric == r.metric {
			r.installed[Slot{route.Destination, route.Place}] = route.NextHop
		} else {
			r.misplaced[route.Destination] = append(r.misplaced[route.Destination], route)
		}
	}
	return nil
}

// Sync changes the routes that differ from want, and no others. It calls refused for each that the kernel will not take.
func (r *Routes) Sync(want map[Slot]NextHop, refused func(Destination, error)) {
	// Neighbours go first: the kernel checks IPv6 gateways against the routes to them.
	for _, direct := range []bool{true, false} {
		for slot, hop := range want {
			if isDirect(slot.Prefix, hop.Peer) != direct {
				continue
			}
			if direct {
				hop.Addr = netip.Addr{}
			}
			if err := r.install(slot, hop); err != nil {
				refused(slot.Destination, err)
			}
		}
	}
	drop := func(route Route) {
		if err := r.socket.remove(route); err != nil {
			refused(route.Destination, err)
		}
	}
	for slot := range r.installed {
		if _, keep := want[slot]; !keep && !r.inherited[slot.Destination] {
			drop(Route{Destination: slot.Destination, Place: slot.Place, Metric: r.metric})
			delete(r.installed, slot)
		}
	}
	for destination, routes := range r.misplaced {
		if !r.inherited[destination] {
			for _, route := range routes {
				drop(route)
			}
			delete(r.misplaced, destination)
		}
	}
}

func isDirect(prefix netip.Prefix, via Peer) bool {
	return prefix.IsSingleIP() && prefix.Addr() == via.Addr
}

func (r *Routes) install(slot Slot, hop NextHop) error {
	if old, wasRefused := r.refused[slot]; wasRefused && old == hop {
		return nil
	}
	if old, isOurs := r.installed[slot]; !isOurs || old != hop {
		inTheWay := func(old Route) bool { return old.Table == slot.Table && old.Metric == r.metric }
		replace := isOurs || slices.ContainsFunc(r.misplaced[slot.Destination], inTheWay)
		if err := r.socket.write(Route{slot.Destination, hop, slot.Place, r.metric}, replace); err != nil {
			r.refused[slot] = hop
			return err
		}
		r.installed[slot] = hop
	}
	delete(r.inherited, slot.Destination)
	return nil
}

// Close leaves the routes as they are.
func (r *Routes) Close() {
	r.handle.Close()
	r.socket[unix.NETLINK_ROUTE].Close()
}

// DescribeRoute says where the kernel would send a packet for an address.
func DescribeRoute(to netip.Addr) string {
	routes, err := netlink.RouteGet(to.AsSlice())
	if err != nil || len(routes) == 0 {
		return "it has no route to " + to.String()
	}
	if routes[0].Type == unix.RTN_LOCAL {
		return "it is for this router"
	}
	text := "its route is"
	if routes[0].Gw != nil {
		text += " via " + routes[0].Gw.String()
	} else if via, ok := routes[0].Via.(*netlink.Via); ok {
		text += " via " + via.Addr.String()
	}
	if i, err := net.InterfaceByIndex(routes[0].LinkIndex); err == nil {
		text += " on " + i.Name
	}
	return text
}
