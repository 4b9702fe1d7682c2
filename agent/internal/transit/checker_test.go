package transit

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"meshflow/agent/internal/kernel"
	"meshflow/internal/testenv"
)

func TestARuleKeepsOnTheKernelOnlyTheInterfacesThatItMust(t *testing.T) {
	testenv.Tools(t, "nft")
	ns := testenv.QuietNamespace(t)
	var mesh []Interface
	for i, name := range []string{"w0", "w1", "vpn"} {
		mesh = append(mesh, Interface{Interface: kernel.Interface{Index: 10 + i, Name: name}})
	}
	var checker Checker
	defer checker.Close()
	const forward, srcnat = "filter hook forward", "nat hook postrouting"
	for _, c := range []struct{ hook, rule, want string }{
		{forward, "oifname wan drop", ""},
		{forward, "oifname vpn tcp flags syn tcp option maxseg size set 1200", "vpn"},
		{forward, "iifname w0 oifname w1 udp dport 9 drop", "w0 w1"},
		{forward, "iifname vpn ct state new drop", "w0 w1 vpn"}, // its replies need the other direction tracked
		{srcnat, "oifname vpn masquerade", "vpn"},
		{srcnat, "iifname lan masquerade", ""},
		{srcnat, "iifname lan snat ip to 10.0.0.1", ""},
		{srcnat, "iifname lan oifname w1 snat ip to 10.9.0.1", "w1"},
		{srcnat, "iifname lan oifname w1 snat ip to 10.0.0.1-10.0.0.9", "w1"},
	} {
		_, err := ns.Run("nft", fmt.Sprintf("flush ruleset; table inet t { chain c { type %s priority 0; %s; }; }", c.hook, c.rule))
		testenv.Check(t, err)
		var causes Causes
		testenv.Check(t, ns.Do(func() error {
			causes = checker.Check(mesh, []netip.Addr{netip.MustParseAddr("10.0.0.1")}, time.Now())
			return nil
		}))
		var held []string
		for _, i := range mesh {
			if causes[i.Index] != "" {
				held = append(held, i.Name)
			}
		}
		if strings.Join(held, " ") != c.want {
			t.Errorf("%s: got %v, want %s", c.rule, causes, c.want)
		}
	}
}
