package kernel

import (
	"context"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
)

// Change is a set of things to look at again.
type Change uint8

// Changes.
const (
	InterfacesChanged Change = 1 << iota // links, addresses or qdiscs
	NeighborsChanged
	RoutesDisturbed // one of ours is gone or replaced, a rule is gone, or a route that was in its way is gone
	DefaultRouteChanged
	OtherRouteChanged // one that is not ours
	ForwardingChanged // anything that a route lookup reads: routes, rules, next hops, neighbours, interfaces and their sysctls
	RouteKeysChanged  // RoutesByConnection may have another answer
)

// A Watcher hears of changes to the network. It reports only what kind they are:
// the listener reads the state anew, so a lost event can do no harm.
type Watcher struct {
	socket    *os.File
	protocol  int
	tables    []int
	metric    int
	neighbors macCache
}

// NewWatcher starts to collect changes. Our routes are those with metric in some tables, or default routes in any table.
func NewWatcher(protocol, metric int, tables ...int) (*Watcher, error) {
	var groups uint32
	for _, group := range []int{
		unix.RTNLGRP_LINK, unix.RTNLGRP_TC, unix.RTNLGRP_NEIGH, unix.RTNLGRP_NEXTHOP,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV4_NETCONF,
		unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_IPV6_NETCONF,
	} {
		groups |= 1 << (group - 1)
	}
	socket, err := subscribe(unix.NETLINK_ROUTE, groups)
	if err != nil {
		return nil, err
	}
	return &Watcher{socket: socket, protocol: protocol, tables: tables, metric: metric}, nil
}

// Close frees the watcher.
func (w *Watcher) Close() error { return w.socket.Close() }

// Run calls report for each change, and unreachable for each neighbour that stops
// answering ARP or neighbour discovery, until ctx ends.
func (w *Watcher) Run(ctx context.Context, report func(Change), unreachable func(Station)) error {
	w.neighbors = loadMACCache()
	return readEvents(ctx, w.socket, func(m syscall.NetlinkMessage) {
		w.neighbors.note(m, unreachable)
		report(w.classify(m) | forwardingChange(m))
	}, func() {
		w.neighbors = loadMACCache()
		report(^Change(0))
	})
}

func forwardingChange(m syscall.NetlinkMessage) Change {
	switch m.Header.Type {
	case unix.RTM_NEWRULE, unix.RTM_DELRULE, unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		if separatesConnections(m.Header.Type, m.Data) {
			return ForwardingChanged | RouteKeysChanged
		}
	}
	return ForwardingChanged
}

func (w *Watcher) classify(m syscall.NetlinkMessage) Change {
	switch m.Header.Type {
	case unix.RTM_NEWLINK, unix.RTM_DELLINK, unix.RTM_NEWADDR, unix.RTM_DELADDR, unix.RTM_NEWQDISC, unix.RTM_DELQDISC:
		// IPv4 routes vanish with their interface, unannounced.
		return InterfacesChanged | RoutesDisturbed | DefaultRouteChanged | OtherRouteChanged
	case unix.RTM_DELRULE: // netifd clears them all when it starts
		return RoutesDisturbed
	case unix.RTM_NEWNEIGH:
		return NeighborsChanged
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		if len(m.Data) >= unix.SizeofRtMsg {
			return w.classifyRoute(m)
		}
	}
	return 0
}

func (w *Watcher) classifyRoute(m syscall.NetlinkMessage) (change Change) {
	const prefixLengthAt, protocolAt = 1, 5 // in struct rtmsg
	if m.Data[prefixLengthAt] == 0 {
		change = DefaultRouteChanged
	}
	if int(m.Data[protocolAt]) != w.protocol {
		change |= OtherRouteChanged
	}
	// A process's first netlink socket is numbered by its pid, and the later ones, such as our
	// FIB writer's, below zero. So this tells `ip route replace` from our own frequent changes.
	byUs := int(m.Data[protocolAt]) == w.protocol && (int32(m.Header.Pid) < 0 || int(m.Header.Pid) == os.Getpid())
	displaces := m.Header.Type == unix.RTM_DELROUTE || m.Header.Flags&unix.NLM_F_REPLACE != 0 && !byUs
	table := number(attribute(m.Data, unix.SizeofRtMsg, unix.RTA_TABLE))
	inOurTables := m.Data[prefixLengthAt] <= longestDefault || slices.Contains(w.tables, table)
	if displaces && inOurTables && number(attribute(m.Data, unix.SizeofRtMsg, unix.RTA_PRIORITY)) == w.metric {
		change |= RoutesDisturbed
	}
	return change
}
