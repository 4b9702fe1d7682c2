package kernel

import (
	"errors"
	"net/netip"

	"github.com/vishvananda/netlink"
)

// OtherRoutes lists the prefixes that someone else routes by some interfaces, in any table. It leaves out default routes.
func OtherRoutes(interfaces map[int]bool, ownProtocol int) (prefixes []netip.Prefix, err error) {
	anyTable := &netlink.Route{}
	err = netlink.RouteListFilteredIter(netlink.FAMILY_ALL, anyTable, netlink.RT_FILTER_TABLE, func(r netlink.Route) bool {
		leadsThere := interfaces[r.LinkIndex]
		for _, hop := range r.MultiPath {
			leadsThere = leadsThere || interfaces[hop.LinkIndex]
		}
		if !leadsThere || int(r.Protocol) == ownProtocol || r.Dst == nil {
			return true
		}
		if bits, _ := r.Dst.Mask.Size(); bits > longestDefault {
			prefixes = append(prefixes, netip.PrefixFrom(toAddr(r.Dst.IP), bits))
		}
		return true
	})
	if errors.Is(err, netlink.ErrDumpInterrupted) { // it then has all routes but a few that moved, and no better moment may come
		err = nil
	}
	return prefixes, err
}
