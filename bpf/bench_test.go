package bpf

import (
	"fmt"
	"testing"

	"github.com/cilium/ebpf"

	"meshflow/internal/testenv"
)

// BenchmarkPrograms times the programs alone, without a driver around them.
func BenchmarkPrograms(b *testing.B) {
	const hop = "set_field:02:00:00:00:00:03->dl_src,set_field:02:00:00:00:00:04->dl_dst,"
	for name, c := range map[string]struct{ actions, packet string }{
		"output":  {"output:2", "udp"},
		"rewrite": {hop + "set_field:8->ip_dscp,output:2", "udp"},
	} {
		b.Run(name, func(b *testing.B) {
			r := newFixture(b, HookXDP, 1, 100)
			for bits := range 4 {
				r.add(fmt.Sprintf("priority=%d,udp,nw_dst=10.0.0.%d/%d actions=%s", bits, bits*32, 32-bits, c.actions))
			}
			frame := r.craft(c.packet + ",nw_dst=10.0.0.0")
			b.ResetTimer()
			_, err := r.loaded["xdp_ingress"].Run(&ebpf.RunOptions{Data: frame, Repeat: uint32(b.N)})
			testenv.Check(b, err)
		})
	}
}
