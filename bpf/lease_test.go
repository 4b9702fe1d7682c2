package bpf

import (
	"testing"
	"time"

	"meshflow/flowtable"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

func TestTheKernelGetsEveryPacketWhileTheLeaseIsOver(t *testing.T) {
	for _, hook := range []Hook{HookXDP, HookTC} {
		r := newFixture(t, hook, 1, 10)
		r.add("actions=drop")
		generation := r.settings.Generation
		for _, term := range []time.Duration{time.Hour, -time.Second, time.Hour} {
			testenv.Check(t, r.Lease(term))
			out := r.run(flowtable.Packet{Frame: r.craft("ip"), InPort: 1})
			if passed := len(out) == 1 && out[0].Port == of.PortNormal; passed != (term < 0) {
				t.Errorf("%s, with a lease of %v: outputs %v", hook, term, out)
			}
		}
		if r.settings.Generation != generation || r.packets(0) != 2 {
			t.Errorf("%s: the cache was voided %d times, and %d packets matched", hook, r.settings.Generation-generation, r.packets(0))
		}
	}
}
