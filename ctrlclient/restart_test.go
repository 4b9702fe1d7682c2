package ctrlclient

import (
	"path/filepath"
	"testing"

	"meshflow/internal/testenv"
)

func TestRestoredFlowsFollowTheFailMode(t *testing.T) {
	for name, c := range map[string]struct {
		secure, returns bool
		want            int
	}{"lost": {false, false, 1}, "returned": {false, true, 2}, "secure": {true, false, 2}} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "flows")
			before := newTestSwitch(t)
			before.OpenJournal(path)
			before.call(before.client(), before.flow("arp actions=drop"))
			before.call(before.controller()(), before.flow("ip actions=drop"))
			testenv.Check(t, before.CloseJournal())

			r := newTestSwitch(t, func(config *Config) { config.FailSecure = c.secure })
			r.OpenJournal(path)
			r.awaitFlows(2)
			if c.returns {
				r.call(r.controller()())
			}
			r.AwaitControllers(t.Context(), 0)
			if r.flowCount() != c.want {
				t.Errorf("%d flows, want %d", r.flowCount(), c.want)
			}
			testenv.Check(t, r.CloseJournal())
		})
	}
}
