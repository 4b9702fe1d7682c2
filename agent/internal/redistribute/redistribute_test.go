package redistribute

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/rib"
	"meshflow/agent/internal/routefilter"
)

func route(prefix string, yields bool) rib.Route {
	return rib.Route{Prefix: netip.MustParsePrefix(prefix), NextHop: netip.MustParseAddr("10.0.0.1"), Cost: 2 * rib.HopCost, Yields: yields}
}

func TestARouteNeverReturnsToTheProtocolThatItBeganIn(t *testing.T) {
	// Another border has already passed each protocol's network to the other. Babel has just lost a third.
	lost := rib.Route{Prefix: netip.MustParsePrefix("10.3.0.0/16")}
	offers := make([]rib.Offer, 2)
	offers[rib.OLSR].Routes = []rib.Route{route("10.1.0.0/16", false), route("10.2.0.0/16", false), route("10.3.0.0/16", false)}
	offers[rib.Babel].Routes = []rib.Route{route("10.1.0.0/16", true), route("10.2.0.0/16", false), lost}

	var unasked, border config.Config
	intoOLSR, _ := routefilter.ParseOLSRImport("babel")
	intoBabel, _ := routefilter.ParseBabelImport("olsr metric 5")
	border.OLSRImports, border.Babel.Imports = routefilter.Rules{intoOLSR}, routefilter.Rules{intoBabel}
	for into, want := range map[rib.Protocol]string{rib.OLSR: "10.2.0.0/16 0", rib.Babel: "10.1.0.0/16 16901"} {
		imports, err := Imports{}.Into(into, &border, offers)
		if err != nil || len(imports) != 1 || fmt.Sprint(imports[0].Prefix, imports[0].Metric) != want {
			t.Errorf("got %+v and %v, want %s", imports, err, want)
		}
		if imports, _ := (Imports{}).Into(into, &unasked, offers); len(imports) > 0 {
			t.Errorf("%+v pass unasked", imports)
		}
	}
}

func TestImportsPastTheLimitAreCutWithAnError(t *testing.T) {
	var k Imports
	k.ByProtocol[rib.OLSR] = slices.Repeat([]rib.Import{{}}, 1025)
	if imports, err := k.Into(rib.OLSR, new(config.Config), nil); len(imports) != 1024 || err == nil {
		t.Error(len(imports), err)
	}
}
