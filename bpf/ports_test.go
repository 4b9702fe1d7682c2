package bpf

import (
	"fmt"
	"testing"

	"github.com/cilium/ebpf"

	"meshflow/flowtable"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

func TestNoPortCountsLinkProbes(t *testing.T) {
	for _, hook := range []Hook{HookXDP, HookTC} {
		r := newFixture(t, hook, flowtable.PortUnknownNeighbor, 10)
		frame := func(packet string, dst, src [6]byte) []byte {
			return append(append(dst[:], src[:]...), r.craft(packet)[12:]...)
		}
		for _, c := range []struct{ port, want uint64 }{{3785, 0}, {3786, 3}} {
			for _, kind := range []string{"udp", "udp,nw_dst=10.2.0.4", "udp6"} {
				packet := fmt.Sprintf("%s,udp_dst=%d", kind, c.port)
				r.run(flowtable.Packet{Frame: frame(packet, ownMAC, peerMAC(1001)), InPort: 1001})
				leaving := frame(packet, peerMAC(1001), ownMAC)
				r.run(flowtable.Packet{Frame: leaving, InPort: of.PortLocal, Own: true})
				testenv.Check(t, r.ns.Do(func() error { // as forwarded by the kernel within the mesh
					_, err := r.loaded["tc_egress"].Run(&ebpf.RunOptions{Data: leaving, Context: [10]uint32{9: loopback}})
					return err
				}))
			}
			if rx, tx := r.PortUsage(1001); rx.Packets != c.want || tx.Packets != 2*c.want {
				t.Errorf("%s, UDP port %d: %d received, %d sent", hook, c.port, rx.Packets, tx.Packets)
			}
		}
	}
}
