package kernel

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Routes is the part of a routing table that carries one protocol number.
// It is not safe for concurrent use.
type Routes struct {
	handle    *netlink.Handle
	template  netlink.Route
	installed map[netip.Prefix]Peer
	refused   map[netip.Prefix]Peer // not tried again before Reload
	inherited map[netip.Prefix]Peer // from a daemon that crashed; Sync spares them until Sweep
}

// OpenRoutes takes over the routes that have the protocol number already.
func OpenRoutes(table, protocol, metric int) (*Routes, error) {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	r := &Routes{handle: handle, template: netlink.Route{Table: table, Protocol: netlink.RouteProtocol(protocol), Priority: metric}}
	err = r.Reload()
	r.inherited = maps.Clone(r.installed)
	return r, err
}

// Sweep lets the next Sync remove inherited routes too.
func (r *Routes) Sweep() { clear(r.inherited) }

// Reload learns what is really in the table, for others may have changed it.
func (r *Routes) Reload() error {
	routes, err := consistent(func() ([]netlink.Route, error) {
		return r.handle.RouteListFiltered(netlink.FAMILY_ALL, &r.template, netlink.RT_FILTER_TABLE|netlink.RT_FILTER_PROTOCOL)
	})
	if err != nil {
		return fmt.Errorf("list routes: %w", err)
	}
	r.installed, r.refused = map[netip.Prefix]Peer{}, map[netip.Prefix]Peer{}
	for _, route := range routes {
		if route.Dst == nil {
			continue
		}
		if route.Priority != r.template.Priority { // left by a run with other settings
			route.Flags = 0
			err = errors.Join(err, r.handle.RouteDel(&route))
			continue
		}
		bits, _ := route.Dst.Mask.Size()
		prefix := netip.PrefixFrom(toAddr(route.Dst.IP), bits)
		via := Peer{route.LinkIndex, prefix.Addr()}
		if route.Gw != nil {
			via.Addr = toAddr(route.Gw)
		}
		r.installed[prefix] = via
	}
	return err
}

func (r *Routes) route(prefix netip.Prefix) *netlink.Route {
	route := r.template
	route.Dst = &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())}
	return &route
}

// Sync changes the routes that differ from want, and no others. It calls
// refused for each route that the kernel will not take.
func (r *Routes) Sync(want map[netip.Prefix]Peer, refused func(netip.Prefix, error)) {
	// Neighbours go first: the kernel checks IPv6 gateways against the routes to them.
	for _, direct := range []bool{true, false} {
		for prefix, via := range want {
			if isDirect(prefix, via) != direct || r.installed[prefix] == via || r.refused[prefix] == via {
				continue
			}
			if err := r.install(prefix, via); err != nil {
				r.refused[prefix] = via
				refused(prefix, err)
			}
		}
	}
	for prefix := range r.installed {
		if _, keep := want[prefix]; keep {
			delete(r.inherited, prefix)
			continue
		} else if _, spare := r.inherited[prefix]; spare {
			continue
		}
		route := r.route(prefix)
		route.Scope = netlink.SCOPE_NOWHERE // any
		if err := r.handle.RouteDel(route); err != nil && !errors.Is(err, unix.ESRCH) {
			refused(prefix, err)
		}
		delete(r.installed, prefix)
	}
}

func isDirect(prefix netip.Prefix, via Peer) bool {
	return prefix.IsSingleIP() && prefix.Addr() == via.Addr
}

func (r *Routes) install(prefix netip.Prefix, via Peer) error {
	route := r.route(prefix)
	if route.LinkIndex = via.Ifindex; isDirect(prefix, via) {
		route.Scope = netlink.SCOPE_LINK
	} else {
		route.Gw, route.Flags = via.Addr.AsSlice(), int(netlink.FLAG_ONLINK)
	}
	write := r.handle.RouteAdd // which never overwrites another program's route
	if _, ours := r.installed[prefix]; ours {
		write = r.handle.RouteReplace
	}
	err := write(route)
	if err == nil {
		r.installed[prefix] = via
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
