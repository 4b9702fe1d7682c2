package core

import (
	"net"
	"net/netip"
	"slices"

	"meshflow/controller/internal/routing"
	of "meshflow/openflow"
)

// The controller keeps to the last four tables, and enters them with the
// lowest priority of the first. So an operator's own flows come before it.
const (
	meterTable       = 12
	flowWatchTable   = 13
	prefixWatchTable = 14
	steerTable       = 15
)

// The upper half of a cookie says what a flow is for.
const (
	steerCookie   uint64 = 0x6d66_0001 << 32
	entryCookie   uint64 = 0x6d66_0002 << 32
	watchCookie   uint64 = 0x6d66_0003 << 32
	trafficCookie uint64 = 0x6d66_0004 << 32
	kindMask      uint64 = 0xffff_ffff << 32
	ownMask       uint64 = 0xffff << 48 // takes all kinds
)

const etherIPv4, etherIPv6 = 0x0800, 0x86dd

// steering is what a router has been told.
type steering struct {
	installed map[netip.Prefix]hop
	entered   bool // its first table leads to ours
	refusing  bool // it has refused a flow, and so is left to OLSR
	routes    []of.MeshRoute
	changes   uint64 // since the last barrier
	barrier   uint32
	confirmed uint32 // the latest barrier that it has answered
	meters    map[lane]meter
	carried   map[lane]uint32 // the port of each lane that it has confirmed
	// resetRoutes is set while it may have routes that only an earlier master knew.
	resetRoutes bool
}

func newSteering() steering {
	return steering{installed: map[netip.Prefix]hop{}, meters: map[lane]meter{}, carried: map[lane]uint32{}}
}

type hop struct {
	via  routing.Node
	port uint32 // 0 for a route
}

// direct has n send a prefix to a neighbour, or as OLSR says.
func (n *node) direct(prefix netip.Prefix, next routing.Node) {
	s, want := n.session, hop{via: next}
	old, had := s.installed[prefix]
	route := of.MeshRoute{Prefix: prefix}
	if next == routing.None {
		delete(s.installed, prefix)
	} else {
		if route.Via = n.byIndex[next].addr; n.role != routing.Dependent {
			want.port = n.links[n.byIndex[next]]
			old.via = next // a flow names only the port
		}
		s.installed[prefix] = want
	}
	switch {
	case s.remote(), had && old == want, !had && next == routing.None:
		return
	case n.role == routing.Dependent:
		s.routes = append(s.routes, route)
	default:
		s.enter()
		s.Send(steerFlow(prefix, want.port))
	}
	s.changes++
}

const routesInMessage = 1500

// flush sends the routes that wait, and returns the number of changes since the last time.
func (s *session) flush() (changes uint64) {
	for routes := range slices.Chunk(s.routes, routesInMessage) {
		s.Send(&of.MeshPathUpdate{Routes: routes})
	}
	changes, s.routes, s.changes = s.changes, nil, 0
	return changes
}

// restate replaces a controller-only router's routes with those that it has just been given.
func (c *Core) restate(s *session) {
	for prefix, h := range s.installed {
		if h.port == 0 && h.via != routing.None && c.graphOf(prefix.Addr()).byIndex[h.via] != nil {
			s.routes = append(s.routes, of.MeshRoute{Prefix: prefix, Via: c.graphOf(prefix.Addr()).byIndex[h.via].addr})
		}
	}
	first := min(len(s.routes), routesInMessage)
	s.Send(&of.MeshPathUpdate{Reset: true, Routes: s.routes[:first]})
	s.routes = s.routes[first:]
	s.flush()
}

// clear takes back all steering.
func (s *session) clear() {
	if s.router.ControllerOnly {
		s.Send(&of.MeshPathUpdate{Reset: true})
	}
	s.Send(deleteFlows(steerCookie, kindMask))
	clear(s.installed)
}

// refusedBy stops steering a router that refuses anything, most likely for a
// full table: the plan counts on each of its flows.
func (c *Core) refusedBy(s *session, m *of.ErrorMessage) {
	if c.cluster != nil && (m.Code == of.ErrIsSlave || m.Code == of.ErrRoleStale) { // its word on its master is under way
		return
	}
	c.warn("a router refuses a request; it is left to OLSR until it connects again", "peer", s.RemoteAddr(), "code", m.Code)
	if !s.refusing && !s.router.ControllerOnly {
		s.refusing = true
		c.withdrawFlows(s)
		c.refreshSession(s)
	}
}

func (s *session) enter() {
	if s.entered {
		return
	}
	s.entered = true
	s.Send(passOn(meterTable, flowWatchTable, entryCookie, 0, nil))
	s.Send(passOn(flowWatchTable, prefixWatchTable, entryCookie, 0, nil))
	s.Send(passOn(prefixWatchTable, steerTable, entryCookie, 0, nil))
	for _, family := range []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
		s.Send(passOn(0, meterTable, entryCookie, 0, matchDestination(netip.PrefixFrom(family, 0))))
	}
}

func passOn(table, next uint8, cookie uint64, priority uint16, match of.Match) *of.FlowMod {
	m := of.NewFlowMod(of.FlowAdd)
	m.TableID, m.Cookie, m.Priority, m.Match = table, cookie, priority, match
	m.Instructions = []of.Instruction{{Type: of.InstructionGotoTable, TableID: next}}
	return m
}

// steerFlow deletes the flow if there is no port.
func steerFlow(prefix netip.Prefix, port uint32) *of.FlowMod {
	m := of.NewFlowMod(of.FlowDeleteStrict)
	m.TableID, m.Cookie, m.Priority, m.Match = steerTable, steerCookie, uint16(prefix.Bits()), matchDestination(prefix)
	if port != 0 {
		m.Command, m.Instructions = of.FlowAdd, of.Apply(of.Output(port))
	}
	return m
}

func deleteFlows(cookie, mask uint64) *of.FlowMod {
	m := of.NewFlowMod(of.FlowDelete)
	m.TableID, m.Cookie, m.CookieMask = of.TableAll, cookie, mask
	return m
}

func flowRequest(cookie, mask uint64) *of.MultipartRequest {
	m := &of.MultipartRequest{Type: of.MultipartFlow, FlowFilter: of.AllFlows()}
	m.Cookie, m.CookieMask = cookie, mask
	return m
}

func matchDestination(p netip.Prefix) of.Match {
	if p.Addr().Is4() {
		return matchPrefix(of.Match{of.Uint(of.FieldEthType, etherIPv4)}, of.FieldIPv4Dst, p)
	}
	return matchPrefix(of.Match{of.Uint(of.FieldEthType, etherIPv6)}, of.FieldIPv6Dst, p)
}

func matchPair(source, destination netip.Prefix) of.Match {
	if source.Addr().Is4() {
		return matchPrefix(matchDestination(destination), of.FieldIPv4Src, source)
	}
	return matchPrefix(matchDestination(destination), of.FieldIPv6Src, source)
}

func matchPrefix(m of.Match, field of.Field, p netip.Prefix) of.Match {
	switch {
	case p.Bits() == 0:
		return m
	case p.IsSingleIP():
		return append(m, of.OXM{Field: field, Value: p.Addr().AsSlice()})
	}
	return append(m, of.OXM{Field: field, Value: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())})
}
