package hooks

import (
	"testing"

	"meshflow/agent/internal/agenttest"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/statefile"
	"meshflow/bpf"
)

func TestAutoTakesNativeXDPOnlyWhereItIsSafe(t *testing.T) {
	card := kernel.Interface{Ethernet: true, Kind: "device"}
	for name, c := range map[string]struct {
		setting  string
		i        kernel.Interface
		wireless bool
		want     bpf.Hook
	}{
		"card":        {"auto", card, false, bpf.HookXDP},
		"radio":       {"auto", card, true, bpf.HookTC},
		"shaped":      {"auto", kernel.Interface{Ethernet: true, Shaper: "cake"}, false, bpf.HookTC},
		"veth":        {"auto", kernel.Interface{Ethernet: true, Kind: "veth"}, false, bpf.HookTC},
		"veth, asked": {"xdp", kernel.Interface{Ethernet: true, Kind: "veth"}, false, bpf.HookXDP},
		"tunnel":      {"xdp", kernel.Interface{Kind: "wireguard"}, false, bpf.HookTC},
	} {
		if got, why := chooseHook(c.setting, c.i, c.wireless); got != c.want {
			t.Errorf("%s: %s, because %s", name, got, why)
		}
	}
}

func TestReleasedFilesOpenWhole(t *testing.T) {
	agenttest.RoundTrip(t, ".modes", func(from, to *statefile.Store) {
		modes := loadModes(to, agenttest.Log)
		modes.saved = loadModes(from, agenttest.Log).saved
		modes.save()
	})
}
