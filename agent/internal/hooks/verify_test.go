package hooks

import (
	"testing"

	"meshflow/bpf"
)

func TestAHookFailsOnlyIfItKeepsMissingPackets(t *testing.T) {
	type counts struct{ received, inXDP, inTC uint32 }
	for name, c := range map[string]struct {
		hook            bpf.Hook
		checks          []counts
		verified, fails bool
	}{
		"no traffic":             {bpf.HookXDP, []counts{{}, {}, {}}, false, false},
		"XDP runs":               {bpf.HookXDP, []counts{{9, 900, 9}, {20, 2000, 20}}, true, false},
		"XDP never runs":         {bpf.HookXDP, []counts{{5, 0, 5}, {6, 0, 6}}, false, true},
		"XDP stops running":      {bpf.HookXDP, []counts{{0, 9000, 10}, {0, 9000, 15}, {0, 9000, 20}}, true, true},
		"packets were under way": {bpf.HookXDP, []counts{{0, 0, 60}, {0, 200, 70}}, true, false},
		"the counts wrap":        {bpf.HookXDP, []counts{{0, 1<<32 - 1, 9}, {0, 50, 40}, {0, 90, 80}}, true, false},
		"tc runs":                {bpf.HookTC, []counts{{9, 0, 0}, {9, 0, 9}}, true, false},
		"tc never runs":          {bpf.HookTC, []counts{{9, 0, 0}, {9, 0, 0}}, false, true},
	} {
		var f arrivals
		var fails bool
		for _, now := range c.checks {
			fails = f.update(c.hook, now.inXDP, now.inTC, func() uint64 { return uint64(now.received) })
		}
		if f.verified != c.verified || fails != c.fails {
			t.Errorf("%s: verified %v, fails %v", name, f.verified, fails)
		}
	}
}
