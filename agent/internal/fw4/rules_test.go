package fw4

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"meshflow/internal/testenv"
)

func TestNftablesTakesTheRulesAndZonedDevicesAreLeftToTheirZone(t *testing.T) {
	ns := testenv.QuietNamespace(t)
	testenv.Tools(t, "nft")
	load := func(n needs) string {
		path := filepath.Join(t.TempDir(), "ruleset")
		ruleset := "flush ruleset\ntable inet fw4 {\nchain input {\n" + n.input() + "}\nchain forward {\n" + n.forward() + "}\n}\n"
		testenv.Check(t, os.WriteFile(path, []byte(ruleset), 0o600))
		out, err := ns.Run("sh", "-c", `nft -f "$0" && nft list ruleset`, path)
		testenv.Check(t, err)
		return out
	}
	mesh := []string{"phy0-mesh0", "wg_7", "tap0", `a"b`}
	for _, c := range []struct {
		needs
		want, unwanted string
	}{
		{needs{}, "chain input", "accept"},
		{needs{mesh: mesh}, "udp dport 698 accept", "dport 608"},
		{needs{mesh: mesh, gateway: true}, "udp dport 6080 accept", "6082"},
		{needs{mesh: mesh, multicast: true}, "udp dport 6082 accept", "6080"},
		{needs{mesh: mesh, zoned: []string{"phy0-mesh0", "wg_*"}}, `iifname "tap0" oifname "tap0" accept`, "oifname {"},
		{needs{mesh: mesh[:1], zoned: mesh}, "698", "oifname"},
	} {
		if got := load(c.needs); !strings.Contains(got, c.want) || strings.Contains(got, c.unwanted) {
			t.Errorf("%+v gives\n%s", c.needs, got)
		}
	}
}
