package bpf

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshflow/flowtable"
	"meshflow/internal/ofsyntax"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

// clearScratch forgets the last packet and the rate limits, and keeps the plan cache.
func (r *fixture) clearScratch() {
	packets := perCPU[cPacket](r.maps[cMapScratch], 0)
	for i, p := range packets {
		packets[i] = cPacket{Digests: p.Digests, Evictions: p.Evictions}
	}
	testenv.Check(r, r.maps[cMapScratch].Put(uint32(0), packets))
}

// hitMegaflow reports whether no packet has been parsed since clearScratch.
func (r *fixture) hitMegaflow() bool {
	return !slices.ContainsFunc(perCPU[cPacket](r.maps[cMapScratch], 0), func(p cPacket) bool { return p.Generation != 0 })
}

// nextHop returns the last byte of the MAC address that a packet from neighbour 1001 is sent to, or "kernel" or "dropped".
func (r *fixture) nextHop(packet string) string {
	r.clearScratch()
	frame := r.craft(fmt.Sprintf("%s,dl_dst=%v,dl_src=%v", packet, net.HardwareAddr(ownMAC[:]), net.HardwareAddr(new(peerMAC(1001))[:])))
	switch out := r.run(flowtable.Packet{Frame: frame, InPort: 1001}); {
	case len(out) == 0:
		return "dropped"
	case out[0].Port == of.PortNormal:
		return "kernel"
	default:
		return fmt.Sprint(out[0].Frame[5])
	}
}

func (r *fixture) wantHop(packet, want string) {
	r.Helper()
	if got := r.nextHop(packet); got != want {
		r.Errorf("%s: %s went to %s, want %s", r.hook, packet, got, want)
	}
}

func (r *fixture) ip(args ...string) {
	r.Helper()
	_, err := r.ns.Run("ip", args...)
	testenv.Check(r, err)
}

// stayOnOneCPU lasts for the rest of the test. Each CPU has caches of its own.
func stayOnOneCPU(t testing.TB) {
	runtime.LockOSThread() // and never unlocked, so that the thread ends with the test
	var allowed, one unix.CPUSet
	testenv.Check(t, unix.SchedGetaffinity(0, &allowed))
	for cpu := 0; one.Count() == 0; cpu++ {
		if allowed.IsSet(cpu) {
			one.Set(cpu)
		}
	}
	testenv.Check(t, unix.SchedSetaffinity(0, &one))
}

func (r *fixture) eventually(holds func() bool) {
	r.Helper()
	testenv.Eventually(r, func() error {
		if holds() {
			return nil
		}
		return errors.New("the condition never held")
	})
}

// newRelay is a fixture whose kernel routes 10.9.0.0/16 and fd09::/16 to next hop 2, and also knows next hop 3.
func newRelay(t *testing.T, hook Hook) *fixture {
	testenv.Tools(t, "ip")
	r := newFixture(t, hook, flowtable.PortUnknownNeighbor, 10)
	stayOnOneCPU(t)
	wire := r.interfaces[r.ports[0].Ifindex]
	wire.Port = flowtable.PortUnknownNeighbor
	both := []int{loopback, wire.Index}
	testenv.Check(t, errors.Join(
		r.register(wire),
		r.SetTransit(Transit{Fast: both, Direct: both, Term: time.Hour}),
		r.RoutesChanged(false),
		r.ns.Sysctl("ipv6/conf/wire/disable_ipv6", "0", "ipv6/conf/lo/disable_ipv6", "0"),
		r.ns.Sysctl("ipv4/ip_forward", "1", "ipv6/conf/all/forwarding", "1"),
	))
	r.copies = nil // no flow makes any, and IPv6 would add its own packets
	r.ip("address", "add", "10.8.0.1/24", "dev", "wire")
	for _, hop := range []string{"10.8.0.2", "10.8.0.3", "fe80::2", "fe80::3"} {
		r.ip("neighbor", "add", hop, "dev", "wire", "lladdr", "02:00:00:00:08:0"+hop[len(hop)-1:])
	}
	r.ip("route", "add", "10.9.0.0/16", "via", "10.8.0.2")
	r.ip("route", "add", "fd09::/16", "via", "fe80::2", "dev", "wire")
	return r
}

const (
	transit4 = "udp,nw_src=10.7.0.1,nw_dst=10.9.0.1"
	transit6 = "udp6,ipv6_src=fd07::1,ipv6_dst=fd09::1"
)

func eachHook(t *testing.T, test func(r *fixture)) {
	for _, hook := range []Hook{HookXDP, HookTC} {
		t.Run(string(hook), func(t *testing.T) { test(newRelay(t, hook)) })
	}
}

func TestOneMegaflowServesAllConnectionsOfTwoHosts(t *testing.T) {
	eachHook(t, func(r *fixture) {
		started := time.Now()
		for i := range 100 {
			r.wantHop(fmt.Sprintf("%s,udp_src=%d,udp_dst=%d", transit4, 1000+i, 2000+i), "2")
			r.wantHop(fmt.Sprintf("%s,udp_src=%d,ipv6_label=%d", transit6, 1000+i, i), "2")
		}
		lifetimes := 1 + uint64(time.Since(started).Seconds()+0.1) // a megaflow's route is kept for a second
		if misses := r.Events().CacheMisses; misses < 2 || misses > 2*lifetimes {
			r.Errorf("%d packets searched the tables, want %d in each family", misses, lifetimes)
		}
		r.eventually(func() bool { return r.nextHop(transit4) == "2" && r.hitMegaflow() })
	})
}

func TestAMegaflowCoversNoPortThatIsTreatedDifferently(t *testing.T) {
	eachHook(t, func(r *fixture) {
		const toController = "tcp,nw_src=10.7.0.1,nw_dst=10.1.0.2,tcp_dst="
		r.add("actions=drop")
		r.wantHop(transit4+",udp_dst=53", "dropped")
		r.wantHop(transit4+",udp_dst=698", "2")
		r.wantHop(transit4+",udp_dst=3785", "2")
		r.wantHop(toController+"80", "dropped")
		r.wantHop(toController+"6653", "kernel")

		r.pipeline.SetBypass(flowtable.Bypass{Controllers: []netip.AddrPort{
			netip.MustParseAddrPort("10.1.0.2:6653"), netip.MustParseAddrPort("10.1.0.2:7000"),
		}})
		r.commit(r.pipeline)
		r.wantHop(toController+"80", "dropped")
		r.wantHop(toController+"7000", "kernel")

		r.add("priority=40000,udp,udp_dst=0x2/0xfffe actions=NORMAL")
		r.wantHop(transit4+",udp_dst=699", "dropped")
		r.wantHop(transit4+",udp_dst=3", "2")
	})
}

func TestASelectGroupSpreadsTheConnectionsOfTwoHosts(t *testing.T) {
	eachHook(t, func(r *fixture) {
		group, err := ofsyntax.ParseGroup("group_id=1,type=select,bucket=actions=output:1002,bucket=actions=NORMAL")
		testenv.Check(r, err)
		testenv.Check(r, r.pipeline.GroupMod(group, flowtable.Operator, time.Now()))
		r.add("actions=group:1")
		hops := map[string]bool{}
		for i := range 50 {
			hops[r.nextHop(fmt.Sprintf("%s,udp_src=%d", transit4, 1000+i))] = true
		}
		if len(hops) != 2 {
			r.Errorf("the connections went to %v", hops)
		}
	})
}

func TestTheNextPacketFollowsAChangedRoute(t *testing.T) {
	eachHook(t, func(r *fixture) {
		r.wantHop(transit4, "2")
		r.ip("route", "replace", "10.9.0.0/16", "via", "10.8.0.3")
		testenv.Check(r, r.RoutesChanged(false))
		r.wantHop(transit4, "3")

		r.ip("rule", "add", "ipproto", "17", "dport", "53", "prohibit")
		testenv.Check(r, r.RoutesChanged(true))
		r.wantHop(transit4+",udp_dst=80", "3")
		r.wantHop(transit4+",udp_dst=53", "kernel")
		r.wantHop(transit4+",udp_dst=81", "3")
	})
}

func TestARouteChangeThatNoOneReportsStillApplies(t *testing.T) {
	r := newRelay(t, HookTC)
	r.wantHop(transit4, "2")
	r.ip("route", "replace", "10.9.0.0/16", "via", "10.8.0.3")
	r.eventually(func() bool { return r.nextHop(transit4) == "3" })
}

func TestAMegaflowEndsWithTheLeaseAndWithTheFirewallsCheck(t *testing.T) {
	eachHook(t, func(r *fixture) {
		for _, term := range []time.Duration{time.Hour, -time.Second, time.Hour} {
			testenv.Check(r, r.Lease(term))
			r.wantHop(transit4, map[bool]string{true: "2", false: "kernel"}[term > 0])
		}
		overdue := *r.transit
		overdue.Term = -time.Second
		testenv.Check(r, r.SetTransit(overdue))
		r.wantHop(transit4, "kernel")
	})
}

func TestAMegaflowForwardsNoPacketAboveThePathMTU(t *testing.T) {
	eachHook(t, func(r *fixture) {
		testenv.Check(r, r.ns.Do(func() error {
			_, to, _ := net.ParseCIDR("10.9.0.0/16")
			return netlink.RouteReplace(&netlink.Route{Dst: to, Gw: net.IPv4(10, 8, 0, 2), MTU: 600, MTULock: true})
		}))
		small := r.craft(transit4 + ",dl_dst=02:00:00:00:00:01")
		large := append(slices.Clone(small), make([]byte, 700)...)
		be.PutUint16(large[ethernetHeader+2:], uint16(len(large)-ethernetHeader))
		setHeaderChecksum(large[ethernetHeader:])
		for _, frame := range [][]byte{small, large, small, large} {
			out := r.run(flowtable.Packet{Frame: frame, InPort: 1001})
			if toKernel := out[0].Port == of.PortNormal; toKernel != (len(frame) > 600) {
				r.Errorf("a frame of %d bytes went to the kernel: %v", len(frame), toKernel)
			}
		}
	})
}

func TestMegaflowsCountTalkers(t *testing.T) {
	eachHook(t, func(r *fixture) {
		counted := map[string]uint64{}
		r.eventually(func() bool { // counting ends by itself, which a slow machine may run into
			_, err := r.Talkers()
			testenv.Check(r, err)
			for range 10 {
				r.wantHop(transit4, "2")
				r.wantHop(transit6, "2")
			}
			talkers, err := r.Talkers()
			testenv.Check(r, err)
			for _, talker := range talkers {
				counted[fmt.Sprint(talker.Source, " ", talker.Destination)] = talker.Bytes
			}
			return counted["10.7.0.1 10.9.0.1"] == uint64(10*len(r.craft(transit4))) &&
				counted["fd07::1 fd09::1"] == uint64(10*len(r.craft(transit6)))
		})
	})
}
