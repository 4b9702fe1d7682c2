package interfaces

import (
	"fmt"
	"net/netip"
	"testing"

	"meshflow/agent/internal/agenttest"
	"meshflow/agent/internal/kernel"
)

func TestPatternsLabelsAndChangesSelectTheMesh(t *testing.T) {
	all := map[string]kernel.Interface{"lo": {}, "eth0": {}, "wan": {}, "wg_1": {}, "wg_2": {}, "a,b": {}}
	for _, c := range []struct {
		flags   string
		changes Changes
		want    string
	}{
		{"--mesh wg_* --mesh late --mesh wg_1", Changes{}, "[wg_1 wg_2 late]"},
		{"--mesh * --gateway-uplink wan --switch-port eth0", Changes{}, "[a,b wg_1 wg_2]"},
		{"--mesh a[,]b --mesh eth0:1 --mesh eth0", Changes{}, "[a,b eth0]"},
		{"--mesh wg_*", Changes{Added: []Added{{Name: "eth0"}}, Removed: []string{"wg_1"}}, "[wg_2 eth0]"},
	} {
		if got := fmt.Sprint(Select(agenttest.Config(t, c.flags), c.changes, all).Mesh); got != c.want {
			t.Errorf("%s with %+v selects %s", c.flags, c.changes, got)
		}
	}
}

func TestALabelHasItsOwnAddressAndTheFirstNameHasIPv6(t *testing.T) {
	address := func(text, label string) kernel.Address {
		return kernel.Address{Addr: netip.MustParseAddr(text), Label: label, Stable: true}
	}
	addresses := []kernel.Address{address("10.1.0.1", "eth0:1"), address("10.0.0.1", "eth0"), address("2001:db8::1", "")}
	all := map[string]kernel.Interface{"eth0": {Up: true, Addresses: addresses}}
	table := Select(agenttest.Config(t, "--mesh eth0:1 --mesh eth0 --mesh eth0:2"), Changes{}, all)
	for name, want := range map[string]string{"eth0:1": "[10.1.0.1] [2001:db8::1]", "eth0": "[10.0.0.1] []", "eth0:2": "[] []"} {
		if got := fmt.Sprint(table.Usable(name, "ipv4"), table.Usable(name, "ipv6")); got != want {
			t.Errorf("%s may use %s", name, got)
		}
	}
}
