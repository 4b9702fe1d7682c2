package kernel

import (
	"encoding/binary"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// This file reads and writes netlink's route messages. Package netlink cannot: it has no source prefixes.

// A Destination is what a route is for.
type Destination struct {
	Prefix netip.Prefix
	From   netip.Prefix // zero unless it is a source-specific IPv6 route
}

// A NextHop says where a route leads.
type NextHop struct {
	Peer              // zero for a route that refuses its packets. An IPv4 route may have an IPv6 gateway.
	Source netip.Addr // that the router's own packets prefer, or zero
}

// A Route is an entry of a routing table.
type Route struct {
	Destination
	NextHop // the address is zero if the route has no gateway
	Place
	Metric int
}

// A routeSocket is one for several requests. With nil, each request opens its own.
type routeSocket map[int]*nl.SocketHandle

func (s routeSocket) newRequest(kind, flags int) *nl.NetlinkRequest {
	request := nl.NewNetlinkRequest(kind, flags)
	request.Sockets = s
	return request
}

// ListRoutes returns up to limit routes, of any table, that a test selects. It leaves out local and multicast routes.
func ListRoutes(limit int, selects func(Route) bool) ([]Route, error) {
	return routeSocket(nil).list(limit, selects)
}

func (s routeSocket) list(limit int, selects func(Route) bool) ([]Route, error) {
	routes, err := retryDump(func() (routes []Route, err error) {
		dump := s.newRequest(unix.RTM_GETROUTE, unix.NLM_F_DUMP)
		dump.AddData(&nl.RtMsg{})
		err = dump.ExecuteIter(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE, func(data []byte) bool {
			if route, ok := parseRoute(data); ok && len(routes) < limit && selects(route) {
				routes = append(routes, route)
			}
			return true
		})
		return routes, err
	})
	if err != nil {
		return nil, fmt.Errorf("list routes: %w", err)
	}
	return routes, nil
}

func parseRoute(data []byte) (r Route, ok bool) {
	header := nl.DeserializeRtMsg(data)
	get := func(kind uint16) []byte { return attribute(data, unix.SizeofRtMsg, kind) }
	r.Prefix = netip.PrefixFrom(netip.IPv4Unspecified(), 0)
	if header.Family == unix.AF_INET6 {
		r.Prefix = netip.PrefixFrom(netip.IPv6Unspecified(), 0)
	}
	if address, found := netip.AddrFromSlice(get(unix.RTA_DST)); found {
		r.Prefix = netip.PrefixFrom(address, int(header.Dst_len))
	}
	if address, found := netip.AddrFromSlice(get(unix.RTA_SRC)); found {
		r.From = netip.PrefixFrom(address, int(header.Src_len))
	}
	r.Table, r.Protocol, r.Metric = number(get(unix.RTA_TABLE)), int(header.Protocol), number(get(unix.RTA_PRIORITY))
	switch header.Type {
	case unix.RTN_UNICAST:
		r.Ifindex, r.Addr, r.Source = number(get(unix.RTA_OIF)), toAddr(get(unix.RTA_GATEWAY)), toAddr(get(unix.RTA_PREFSRC))
		if via := get(unix.RTA_VIA); len(via) > viaHeaderSize {
			r.Addr = toAddr(via[viaHeaderSize:])
		}
	case unix.RTN_UNREACHABLE, unix.RTN_BLACKHOLE, unix.RTN_PROHIBIT:
	default:
		return r, false
	}
	return r, (header.Family == unix.AF_INET || header.Family == unix.AF_INET6) && header.Flags&unix.RTM_F_CLONED == 0
}

// viaHeaderSize is that of the address family in struct rtvia.
const viaHeaderSize = 2

// change starts a request about one route.
func (s routeSocket) change(kind, flags int, r Route) (*nl.NetlinkRequest, *nl.RtMsg) {
	header := &nl.RtMsg{}
	header.Family, header.Dst_len, header.Protocol = unix.AF_INET6, uint8(r.Prefix.Bits()), uint8(r.Protocol)
	if r.Prefix.Addr().Is4() {
		header.Family = unix.AF_INET
	}
	request := s.newRequest(kind, flags|unix.NLM_F_ACK)
	request.AddData(header)
	request.AddData(nl.NewRtAttr(unix.RTA_DST, r.Prefix.Addr().AsSlice()))
	request.AddData(nl.NewRtAttr(unix.RTA_TABLE, nl.Uint32Attr(uint32(r.Table))))
	request.AddData(nl.NewRtAttr(unix.RTA_PRIORITY, nl.Uint32Attr(uint32(r.Metric))))
	if r.From.IsValid() {
		header.Src_len = uint8(r.From.Bits())
		request.AddData(nl.NewRtAttr(unix.RTA_SRC, r.From.Addr().AsSlice()))
	}
	return request, header
}

// write adds a route. Only with replace does it overwrite one, which may be another program's.
func (s routeSocket) write(r Route, replace bool) error {
	flags := unix.NLM_F_CREATE | unix.NLM_F_EXCL
	if replace {
		flags = unix.NLM_F_CREATE | unix.NLM_F_REPLACE
	}
	request, header := s.change(unix.RTM_NEWROUTE, flags, r)
	header.Type = unix.RTN_UNREACHABLE
	if r.Ifindex != 0 {
		header.Type, header.Scope = unix.RTN_UNICAST, unix.RT_SCOPE_LINK
		request.AddData(nl.NewRtAttr(unix.RTA_OIF, nl.Uint32Attr(uint32(r.Ifindex))))
	}
	if r.Source.IsValid() {
		request.AddData(nl.NewRtAttr(unix.RTA_PREFSRC, r.Source.AsSlice()))
	}
	if r.Addr.IsValid() {
		header.Scope, header.Flags = unix.RT_SCOPE_UNIVERSE, unix.RTNH_F_ONLINK
		request.AddData(gatewayAttribute(r))
	}
	_, err := request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}

func gatewayAttribute(r Route) *nl.RtAttr {
	if r.Addr.Is4() == r.Prefix.Addr().Is4() {
		return nl.NewRtAttr(unix.RTA_GATEWAY, r.Addr.AsSlice())
	}
	return nl.NewRtAttr(unix.RTA_VIA, append(binary.NativeEndian.AppendUint16(nil, unix.AF_INET6), r.Addr.AsSlice()...))
}

// remove takes a route that is gone already for done.
func (s routeSocket) remove(r Route) error {
	request, header := s.change(unix.RTM_DELROUTE, 0, r)
	header.Scope = unix.RT_SCOPE_NOWHERE // any
	_, err := request.Execute(unix.NETLINK_ROUTE, 0)
	return unlessNoSuchRoute(err)
}
