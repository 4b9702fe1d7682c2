package kernel

import (
	"fmt"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Attributes that package unix lacks.
const (
	routeNextHopID = 30 // RTA_NH_ID, which may name a group
	ruleFlowLabel  = 26 // FRA_FLOWLABEL
)

// RoutesByConnection reports whether two connections between the same hosts may be routed differently:
// a policy rule reads ports or flow labels, or a route has several next hops.
func RoutesByConnection() (bool, error) {
	for request, reply := range map[int]uint16{unix.RTM_GETRULE: unix.RTM_NEWRULE, unix.RTM_GETROUTE: unix.RTM_NEWROUTE} {
		found, err := retryDump(func() (found bool, err error) {
			dump := nl.NewNetlinkRequest(request, unix.NLM_F_DUMP)
			dump.AddData(&nl.RtMsg{})
			err = dump.ExecuteIter(unix.NETLINK_ROUTE, reply, func(data []byte) bool {
				found = found || separatesConnections(reply, data)
				return true
			})
			return found, err
		})
		if err != nil {
			return true, fmt.Errorf("list rules and routes: %w", err)
		}
		if found {
			return true, nil
		}
	}
	return false, nil
}

// separatesConnections judges a message about a rule or a route. Their headers have the same size.
func separatesConnections(kind uint16, data []byte) bool {
	attributes := []uint16{unix.RTA_MULTIPATH, routeNextHopID}
	if kind == unix.RTM_NEWRULE || kind == unix.RTM_DELRULE {
		attributes = []uint16{unix.FRA_SPORT_RANGE, unix.FRA_DPORT_RANGE, ruleFlowLabel}
	}
	isUnicast := len(data) > 0 && (data[0] == unix.AF_INET || data[0] == unix.AF_INET6)
	return isUnicast && slices.ContainsFunc(attributes, func(a uint16) bool { return attribute(data, unix.SizeofRtMsg, a) != nil })
}
