package olsr

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"strings"
	"testing"
	"time"

	"meshflow/internal/testenv"
	"meshflow/olsr/wire"
)

func parseAll[T any](t *testing.T, parse func(string) (T, error), texts ...string) (all []T) {
	for _, text := range texts {
		v, err := parse(text)
		testenv.Check(t, err)
		all = append(all, v)
	}
	return all
}

func TestRulesReadBackAsTheyPrint(t *testing.T) {
	filters := parseAll(t, ParseFilter, " DENY  10.1.2.3/8 ", "allow any from 10.0.0.7", "deny exactly ::/0 from 2001:DB8::/32")
	costs := parseAll(t, ParseCostRule, "wlan0 X2", "ANY 10.0.0.7  1.50")
	const want = "[deny 10.0.0.0/8 allow any from 10.0.0.7/32 deny exactly ::/0 from 2001:db8::/32] [wlan0 x2 any 10.0.0.7 1.5]"
	if got := fmt.Sprint(filters, costs); got != want {
		t.Error(got)
	}
	for _, bad := range []string{"", "deny", "drop any", "deny exactly any", "deny any from", "deny 10/8", "deny any to 10.0.0.1"} {
		if _, err := ParseFilter(bad); err == nil {
			t.Errorf("%q passes as a filter", bad)
		}
	}
	for _, bad := range []string{"", "x2", "wlan0 x0.5", "wlan0 NaN", "wlan0 101", "wlan0 bob 2"} {
		if _, err := ParseCostRule(bad); err == nil {
			t.Errorf("%q passes as a cost rule", bad)
		}
	}
}

func (b *testRouter) table() (text string) {
	b.wait(time.Second)
	for _, route := range b.Routes() {
		text += fmt.Sprint(route.Prefix, ">", route.Originator.As4()[3], " ")
	}
	return strings.TrimSpace(text)
}

func TestFiltersGoByPrefixAndOriginator(t *testing.T) {
	b := newTestRouter(t, nil)
	filters := parseAll(t, ParseFilter,
		"deny exactly 0.0.0.0/0 from 10.0.0.2", "allow 192.168.5.0/24", "deny 192.168.0.0/16", "deny 10.0.0.0/8")
	b.Configure(b.config, Policy{Filters: filters}, b.clock)
	networks := wire.EncodeHNA(parseAll(t, netip.ParsePrefix, "0.0.0.0/0", "192.0.0.0/8", "192.168.5.0/25", "192.168.6.0/24"))
	b.hello(2, WillDefault, wire.NeighborMPR)
	b.hello(3, WillDefault, wire.NeighborSymmetric)
	err := b.send(2, message(wire.TypeHNA, 2, 1, networks))
	stats := b.Stats()
	if !errors.Is(err, errFiltered) || !strings.Contains(err.Error(), "from 10.0.0.2") || stats.Malformed != 0 || stats.Relayed != 1 {
		t.Errorf("error %v, stats %+v", err, b.Stats())
	}
	testenv.Check(t, b.send(3, message(wire.TypeHNA, 3, 1, networks[:8])))
	if got := b.table(); got != "0.0.0.0/0>3 10.0.0.2/32>2 10.0.0.3/32>3 192.0.0.0/8>2 192.168.5.0/25>2" {
		t.Error(got)
	}
	b.Configure(b.config, Policy{}, b.clock)
	if !strings.Contains(b.table(), "192.168.6.0/24") {
		t.Errorf("without the filters: %s", b.table())
	}
}

func TestCostRulesReachTheMeshAndTheNeighbor(t *testing.T) {
	b := newTestRouter(t, nil)
	b.Configure(b.config, Policy{Costs: parseAll(t, ParseCostRule, "any 10.0.0.3 40", "w0 x2", "w1 9", "w0 10.0.0.4 x20")}, b.clock)
	var messages []wire.Message
	for range 25 {
		for n := 2; n <= 4; n++ {
			b.hello(n, WillDefault, wire.NeighborSymmetric)
		}
		messages = append(messages, b.wait(2*time.Second)...)
	}
	tcs := only(wire.TypeLQTC, messages)
	advertised, _ := tcs[len(tcs)-1].TC()
	if len(advertised.Neighbors) != 2 {
		t.Fatalf("advertised %v", advertised.Neighbors)
	}
	for i, want := range []float64{2, 40} {
		got := MetricETX.cost(MetricETX.decode(advertised.Neighbors[i].Quality))
		if math.Abs(got.ETX()/want-1) > 0.02 || got != b.Links()[i].Cost {
			t.Errorf("advertised %v, uses %v; want %v", got.ETX(), b.Links()[i].Cost.ETX(), want)
		}
	}
}
