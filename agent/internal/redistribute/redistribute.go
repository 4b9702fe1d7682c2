// Package redistribute decides what each protocol announces besides --announce: the router's addresses,
// kernel routes, and the other protocol's routes. reader.go follows the kernel; this file is pure.
package redistribute

import (
	"fmt"
	"net/netip"
	"slices"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/rib"
	"meshflow/agent/internal/routefilter"
	"meshflow/babel"
)

// limits has the most imports of each protocol. A meshflow router accepts no more networks from one OLSR router.
var limits = [...]int{rib.OLSR: 1024, rib.Babel: 8192}

// redistributedMetric is added to OLSR's routes in Babel, so that every router prefers a route that began in Babel.
const redistributedMetric = 16384

// Imports are the addresses and kernel routes that the rules select.
type Imports struct {
	ByProtocol [2][]rib.Import
	Own        []rib.Import // those of both
}

func rulesOf(into rib.Protocol, c *config.Config) routefilter.Rules {
	if into == rib.OLSR {
		return c.OLSRImports
	}
	return c.Babel.Imports
}

// apply returns what a rule makes of a route. It reports false if there is no rule, or it denies.
func apply(rule *routefilter.Rule, route routefilter.Route, kind rib.ImportKind) (rib.Import, bool) {
	if rule == nil || rule.Metric >= babel.Infinity {
		return rib.Import{}, false
	}
	if rule.SetSource.Bits() > 0 {
		route.Source = rule.SetSource
	}
	return rib.Import{Prefix: route.Prefix, Source: route.Source, Metric: rule.Metric, Kind: kind}, true
}

// Into returns all that a protocol is to announce, given the offers of both. With an error, the list is cut at the limit.
func (k Imports) Into(into rib.Protocol, c *config.Config, offers []rib.Offer) (imports []rib.Import, err error) {
	imports = slices.Clip(k.ByProtocol[into])
	switch rules := rulesOf(into, c); {
	case into == rib.OLSR && rules.Allow(routefilter.Babel):
		imports = append(imports, k.babelAddresses(rules, offers[rib.OLSR].MainAddresses)...)
		imports = append(imports, fromBabel(rules, offers[rib.Babel].Routes, offers[rib.OLSR].Routes)...)
	case into == rib.Babel && rules.Allow(routefilter.OLSR):
		imports = append(imports, k.fromOLSR(rules, offers[rib.OLSR].Routes, offers[rib.Babel].Routes)...)
	}
	if limit := limits[into]; len(imports) > limit {
		return imports[:limit], fmt.Errorf("the limit is %d: narrow the rules, or announce a shorter prefix", limit)
	}
	return imports, nil
}

// babelAddresses returns the router's own addresses on Babel's side, which OLSR's routers could not reach otherwise.
func (k Imports) babelAddresses(rules routefilter.Rules, inOLSR []netip.Addr) (imports []rib.Import) {
	for _, own := range k.ByProtocol[rib.Babel] {
		route := routefilter.Route{Kind: routefilter.Babel, Prefix: own.Prefix}
		one, allowed := apply(rules.First(route, nil), route, rib.OwnAddress)
		if allowed && own.Kind == rib.OwnAddress && !slices.Contains(inOLSR, own.Prefix.Addr()) {
			imports = append(imports, one)
		}
	}
	return imports
}

// fromBabel takes only routes that began in Babel. So none ever returns to OLSR, and each ends with its origin.
func fromBabel(rules routefilter.Rules, routes, inOLSR []rib.Route) (imports []rib.Import) {
	originators := map[netip.Prefix]netip.Addr{}
	for _, r := range inOLSR {
		originators[r.Prefix] = r.Originator
	}
	for _, r := range routes {
		announcesItself := r.Originator.IsValid() && originators[r.Prefix] == r.Originator
		if r.Yields || !r.NextHop.IsValid() || r.Source.IsValid() || announcesItself {
			continue
		}
		route := routefilter.Route{Kind: routefilter.Babel, Prefix: r.Prefix, Interface: r.Interface}
		if one, allowed := apply(rules.First(route, nil), route, rib.OtherProtocol); allowed {
			imports = append(imports, one)
		}
	}
	return imports
}

// fromOLSR leaves out the prefixes that Babel has of its own, or has just lost. OLSR's route may be another border's copy of those.
func (k Imports) fromOLSR(rules routefilter.Rules, routes, inBabel []rib.Route) (imports []rib.Import) {
	isBabels := map[netip.Prefix]bool{}
	for _, own := range k.ByProtocol[rib.Babel] {
		isBabels[own.Prefix] = !own.Source.IsValid()
	}
	for _, r := range inBabel {
		if !r.Yields && !r.Source.IsValid() {
			isBabels[r.Prefix] = true
		}
	}
	for _, r := range routes {
		route := routefilter.Route{Kind: routefilter.OLSR, Prefix: r.Prefix, Interface: r.Interface}
		one, allowed := apply(rules.First(route, nil), route, rib.OtherProtocol)
		if allowed && !isBabels[r.Prefix] {
			const wirelessHop, maxHops = 256, 64 // whole hops, so that a drifting ETX changes nothing
			one.Metric += redistributedMetric + wirelessHop*int(min(r.Cost/rib.HopCost, maxHops))
			imports = append(imports, one)
		}
	}
	return imports
}
