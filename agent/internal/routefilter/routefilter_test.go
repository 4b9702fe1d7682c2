package routefilter

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"meshflow/babel"
	"meshflow/internal/testenv"
)

var prefix = netip.MustParsePrefix

func wantSelected(t *testing.T, parse func(string) (Rule, error), route Route, cases map[string]bool) {
	for text, want := range cases {
		rule, err := parse(text)
		testenv.Check(t, err)
		if got := (Rules{rule}).First(route, []int{254}) != nil; got != want {
			t.Errorf("%q selects %+v: %v", text, route, got)
		}
	}
}

func TestAFilterSelectsByEachOfItsWords(t *testing.T) {
	route := Route{
		Kind: In, Prefix: prefix("2001:db8:1::/48"), Source: prefix("fd00::/16"),
		Interface: "wg_a", Neighbor: netip.MustParseAddr("fe80::1"), RouterID: babel.RouterID{7: 1},
	}
	wantSelected(t, ParseFilter, route, map[string]bool{
		"in": true, "out": false, " IN  IP 2001:DB8::/32 ": true, "in ip 2001:db8:1::/64": false, "in ip 0.0.0.0/0": false,
		"in eq 48": true, "in le 47": false, "in ge 49": false, "in ge 32 le 64": true,
		"in src-ip fd00::/8": true, "in src-eq 0": false, "in if wg_*": true, "in if wg": false,
		"in neigh fe80::1": true, "in neigh fe80::2": false, "in id 00:00:00:00:00:00:00:01": true, "in id 02:00:00:00:00:02": false,
	})
}

func TestAnImportTakesBootRoutesAndOtherTablesOnlyByName(t *testing.T) {
	route := Route{Prefix: prefix("10.0.0.0/8"), Protocol: 186, Table: 254}
	wantSelected(t, ParseBabelImport, route,
		map[string]bool{"allow": true, "proto bgp": true, "proto 12": false, "local": false, "olsr": false})
	route.Protocol, route.Table = bootProtocol, 7
	wantSelected(t, ParseOLSRImport, route, map[string]bool{"table 7": false, "proto boot": false, "table 7 proto boot": true})
}

func TestABadRuleNamesItsFault(t *testing.T) {
	for text, want := range map[string]string{
		"ip 10.0.0.0/8": "begin with in or out", "in ip": "ip needs a value", "in ip 10.0.0/8": "not a prefix", "in le 129": "0 to 128",
		"in neigh 10.0.0.1": "link-local", "in proto 4": `"proto" is not one of`, "in metric -1": "0 to 65535", "in id 5": "router-id",
	} {
		if _, err := ParseFilter(text); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
