package daemon

import (
	"net/netip"
	"slices"

	"meshflow/agent/internal/kernel"
	"meshflow/olsr"
)

// An outlook is the routes at one moment. Nothing in it changes once posted.
type outlook struct {
	interfaces map[string]kernel.Interface
	families   []familyOutlook
}

type familyOutlook struct {
	main     netip.Addr
	routes   []olsr.Route
	gateways []netip.Addr
}

// family returns that of an address, which is empty if OLSR does not run for it.
func (o outlook) family(a netip.Addr) familyOutlook {
	if at := slices.IndexFunc(o.families, func(f familyOutlook) bool { return f.main.Is4() == a.Is4() }); at >= 0 {
		return o.families[at]
	}
	return familyOutlook{}
}

func (f familyOutlook) defaultRoute() (olsr.Route, bool) {
	if at := slices.IndexFunc(f.routes, func(r olsr.Route) bool { return olsr.IsDefault(r.Prefix) }); at >= 0 {
		return f.routes[at], true
	}
	return olsr.Route{}, false
}

func (f familyOutlook) routeTo(router netip.Addr) (olsr.Route, bool) {
	at, ok := slices.BinarySearchFunc(f.routes, netip.PrefixFrom(router, router.BitLen()), func(r olsr.Route, p netip.Prefix) int { return r.Prefix.Compare(p) })
	if !ok {
		return olsr.Route{}, false
	}
	return f.routes[at], true
}

// isSure reports whether every router on the way must choose the same gateway. They must if all
// others are a whole hop further, since that lead can only grow along the shortest path.
func (f familyOutlook) isSure(chosen olsr.Route) bool {
	const hop = 1024
	return !slices.ContainsFunc(f.gateways, func(other netip.Addr) bool {
		route, _ := f.routeTo(other)
		return other != chosen.Originator && route.Cost < chosen.Cost+hop
	})
}
