package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A Place is the part of a routing table that carries one protocol number.
type Place struct {
	Table, Protocol int
}

func (p Place) list(handle *netlink.Handle) ([]netlink.Route, error) {
	filter := &netlink.Route{Table: p.Table, Protocol: netlink.RouteProtocol(p.Protocol)}
	routes, err := retryDump(func() ([]netlink.Route, error) {
		return handle.RouteListFiltered(netlink.FAMILY_ALL, filter, netlink.RT_FILTER_TABLE|netlink.RT_FILTER_PROTOCOL)
	})
	if err != nil {
		return nil, fmt.Errorf("list routes: %w", err)
	}
	return slices.DeleteFunc(routes, func(r netlink.Route) bool { return r.Dst == nil }), nil
}

// Flush removes all routes from the place, and the rules that lead to it.
func (p Place) Flush() error {
	handle := &netlink.Handle{}
	routes, err := p.list(handle)
	for _, route := range routes {
		err = errors.Join(err, remove(handle, route))
	}
	rules, unlisted := listRules(handle, []Place{p})
	for rule := range rules {
		err = errors.Join(err, removeRule(handle, rule))
	}
	return errors.Join(err, unlisted)
}

func remove(handle *netlink.Handle, route netlink.Route) error {
	route.Flags, route.Scope = 0, netlink.SCOPE_NOWHERE // any
	if err := handle.RouteDel(&route); !errors.Is(err, unix.ESRCH) {
		return err
	}
	return nil
}

// A Layout says where routes go.
type Layout struct {
	Place, Defaults Place // of most routes, and of default routes; they may be the same
	Metric          int
}

// longestDefault is the longest prefix that counts as a default route, as 2000::/3 does.
const longestDefault = 3

// Places returns the one or two places in use.
func (l Layout) Places() []Place { return slices.Compact([]Place{l.Place, l.Defaults}) }

func (l Layout) placeOf(prefix netip.Prefix) Place {
	if prefix.Bits() <= longestDefault {
		return l.Defaults
	}
	return l.Place
}

// A nextHop is all that can differ between two routes for a prefix.
type nextHop struct {
	via    Peer
	source netip.Addr
}

// Routes is the routes and rules of a Layout. It is not safe for concurrent use.
type Routes struct {
	handle    *netlink.Handle
	layout    Layout
	former    []Place // where earlier daemons with other settings put theirs
	installed map[netip.Prefix]nextHop
	refused   map[netip.Prefix]nextHop         // not tried again before Reload
	misplaced map[netip.Prefix][]netlink.Route // in another place, or with another metric
	inherited map[netip.Prefix]bool            // Sync spares them until it has their replacement, or until DropInherited
	rules     map[Rule]bool                    // false for one that is refused, until Reload
}

// OpenRoutes takes over the routes that are in place already, or in a former one.
func OpenRoutes(layout Layout, former []Place) (*Routes, error) {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	r := &Routes{handle: handle, layout: layout, former: former, inherited: map[netip.Prefix]bool{}}
	if err := r.Reload(); err != nil {
		r.Close()
		return nil, err
	}
	for prefix := range r.installed {
		r.inherited[prefix] = true
	}
	for prefix := range r.misplaced {
		r.inherited[prefix] = true
	}
	return r, nil
}

// DropInherited lets the next Sync remove inherited routes too.
func (r *Routes) DropInherited() { r.inherited, r.former = nil, nil }

// DropInheritedIf does the same for some prefixes.
func (r *Routes) DropInheritedIf(matches func(netip.Prefix) bool) {
	maps.DeleteFunc(r.inherited, func(prefix netip.Prefix, _ bool) bool { return matches(prefix) })
}

// Reload learns what is really in the table, for others may have changed it.
func (r *Routes) Reload() error {
	installed, misplaced := map[netip.Prefix]nextHop{}, map[netip.Prefix][]netlink.Route{}
	places := append(r.layout.Places(), r.former...)
	rules, err := listRules(r.handle, places)
	if err != nil {
		return err
	}
	for _, place := range places {
		routes, err := place.list(r.handle)
		if err != nil {
			return err
		}
		for _, route := range routes {
			bits, _ := route.Dst.Mask.Size()
			prefix := netip.PrefixFrom(toAddr(route.Dst.IP), bits)
			if place != r.layout.placeOf(prefix) || route.Priority != r.layout.Metric {
				misplaced[prefix] = append(misplaced[prefix], route)
			} else {
				installed[prefix] = nextHop{Peer{route.LinkIndex, cmp.Or(toAddr(route.Gw), prefix.Addr())}, toAddr(route.Src)}
			}
		}
	}
	r.installed, r.misplaced, r.refused, r.rules = installed, misplaced, map[netip.Prefix]nextHop{}, rules
	return nil
}

func (r *Routes) route(prefix netip.Prefix) *netlink.Route {
	place := r.layout.placeOf(prefix)
	return &netlink.Route{
		Table: place.Table, Protocol: netlink.RouteProtocol(place.Protocol), Priority: r.layout.Metric,
		Dst: &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())},
	}
}

// Sync changes the routes that differ from want, and no others. source, unless it is zero, becomes the
// preferred source of its family's routes. It calls refused for each route that the kernel will not take.
func (r *Routes) Sync(want map[netip.Prefix]Peer, source netip.Addr, refused func(netip.Prefix, error)) {
	// Neighbours go first: the kernel checks IPv6 gateways against the routes to them.
	for _, direct := range []bool{true, false} {
		for prefix, via := range want {
			hop := nextHop{via: via}
			if source.BitLen() == prefix.Addr().BitLen() {
				hop.source = source
			}
			if isDirect(prefix, via) != direct || r.installed[prefix] == hop || r.refused[prefix] == hop {
				continue
			}
			if err := r.install(prefix, hop); err != nil {
				r.refused[prefix] = hop
				refused(prefix, err)
			}
		}
	}
	drop := func(prefix netip.Prefix, route netlink.Route) {
		if err := remove(r.handle, route); err != nil {
			refused(prefix, err)
		}
	}
	for prefix := range r.installed {
		if _, keep := want[prefix]; keep {
			delete(r.inherited, prefix)
		} else if !r.inherited[prefix] {
			drop(prefix, *r.route(prefix))
			delete(r.installed, prefix)
		}
	}
	for prefix, routes := range r.misplaced {
		if !r.inherited[prefix] {
			for _, route := range routes {
				drop(prefix, route)
			}
			delete(r.misplaced, prefix)
		}
	}
}

func isDirect(prefix netip.Prefix, via Peer) bool {
	return prefix.IsSingleIP() && prefix.Addr() == via.Addr
}

func (r *Routes) install(prefix netip.Prefix, hop nextHop) error {
	route, via := r.route(prefix), hop.via
	route.Src = hop.source.AsSlice()
	route.LinkIndex = via.Ifindex
	if isDirect(prefix, via) {
		route.Scope = netlink.SCOPE_LINK
	} else {
		route.Gw, route.Flags = via.Addr.AsSlice(), int(netlink.FLAG_ONLINK)
	}
	write := r.handle.RouteAdd // which never overwrites another program's route
	inTheWay := func(old netlink.Route) bool { return old.Table == route.Table && old.Priority == route.Priority }
	if _, ours := r.installed[prefix]; ours || slices.ContainsFunc(r.misplaced[prefix], inTheWay) {
		write = r.handle.RouteReplace
	}
	err := write(route)
	if err == nil {
		r.installed[prefix] = hop
	}
	return err
}

// Close leaves the routes as they are.
func (r *Routes) Close() { r.handle.Close() }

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
	}
	if i, err := net.InterfaceByIndex(routes[0].LinkIndex); err == nil {
		text += " on " + i.Name
	}
	return text
}
