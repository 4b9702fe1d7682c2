package rib

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

var ip = netip.MustParseAddr

func route(prefix, iface string, cost uint32) Route {
	return Route{Prefix: netip.MustParsePrefix(prefix), Interface: iface, NextHop: ip("10.0.0.99"), Cost: cost}
}

func show(t Table) string {
	var routes []string
	for _, r := range t.Routes {
		routes = append(routes, fmt.Sprint(r.Prefix, " ", r.Interface))
	}
	return strings.Join(routes, ", ")
}

func TestThePreferredProtocolWinsEachPrefixWhateverTheCost(t *testing.T) {
	low := Offer{Preference: 1, Table: Table{
		Routes:        []Route{route("10.0.0.1/32", "low", 1), route("10.0.0.3/32", "low", 1)},
		MainAddresses: []netip.Addr{ip("10.0.0.8"), ip("fd00::8")},
	}}
	high := Offer{Preference: 2, Table: Table{
		Routes:        []Route{route("10.0.0.2/32", "high", 9), route("10.0.0.3/32", "high", 9)},
		MainAddresses: []netip.Addr{ip("fd00::9")},
	}}
	for _, offers := range [][]Offer{{low, high}, {high, low}} {
		table := Select(offers, nil)
		got := fmt.Sprint(show(table), table.MainAddresses)
		if got != "10.0.0.1/32 low, 10.0.0.2/32 high, 10.0.0.3/32 high[10.0.0.8 fd00::9]" {
			t.Error(got)
		}
		if r, found := table.HostRoute(ip("10.0.0.3")); !found || r.Interface != "high" {
			t.Errorf("the host route is %+v", r)
		}
	}
}

func TestAGatewayFiltersTheDefaultRouteOfOneFamily(t *testing.T) {
	table := Table{Routes: []Route{route("0.0.0.0/0", "a", 1), route("128.0.0.0/1", "b", 1), route("::/0", "c", 1)}}
	for want, got := range map[string]Table{
		"128.0.0.0/1 b, ::/0 c":                          table.WithoutDefault(ip("10.0.0.1")),
		"0.0.0.0/1 a, 128.0.0.0/1 b, ::/0 c":             table.SplitDefault(ip("10.0.0.1")),
		"0.0.0.0/0 a, 128.0.0.0/1 b, ::/1 c, 8000::/1 c": table.SplitDefault(ip("fd00::1")),
		"0.0.0.0/0 a, 128.0.0.0/1 b, ::/0 c":             table,
	} {
		if show(got) != want {
			t.Errorf("got %s, want %s", show(got), want)
		}
	}
}

func TestAGatewayIsClearlyNearestOnlyByAWholeHop(t *testing.T) {
	chosen := Route{Originator: ip("10.0.0.1"), Cost: HopCost}
	for otherCost, want := range map[uint32]bool{2*HopCost - 1: false, 2 * HopCost: true} {
		table := Table{
			Routes:   []Route{route("10.0.0.2/32", "a", otherCost), route("fd00::1/128", "a", HopCost)},
			Gateways: []netip.Addr{ip("10.0.0.1"), ip("10.0.0.2"), ip("fd00::1")},
		}
		if got := table.IsClearlyNearest(chosen); got != want {
			t.Errorf("beside one at cost %d: %v", otherCost, got)
		}
	}
}

func TestRedistributedLostAndOwnRoutes(t *testing.T) {
	redistributed, lost, specific := route("10.1.0.0/16", "babel", 1), route("10.2.0.0/16", "lost", 1), route("::/0", "specific", 1)
	redistributed.Yields, lost.NextHop, specific.Source = true, netip.Addr{}, netip.MustParsePrefix("fd00::/8")
	babel := Offer{Preference: 1, Table: Table{Routes: []Route{redistributed, lost, specific, route("10.3.0.0/16", "babel", 1)}}}
	olsr := Offer{Table: Table{Routes: []Route{route("10.1.0.0/16", "olsr", 9), route("10.2.0.0/16", "olsr", 9)}}}
	table := Select([]Offer{olsr, babel}, []Import{{Prefix: netip.MustParsePrefix("10.3.0.0/16")}})
	got := show(table) + "; " + show(Table{Routes: table.Others})
	if got != "10.1.0.0/16 olsr; 10.2.0.0/16 lost, 10.2.0.0/16 olsr, ::/0 specific" {
		t.Error(got)
	}
}
