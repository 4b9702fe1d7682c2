package lab_test

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"meshflow/internal/netns"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// twoWays has a relay that can reach the far router by two others: left, on its radio, and right, by a cable.
type twoWays struct {
	testbed
	near, relay, left, right, far *mesh.Node
}

func newTwoWays(t *testing.T, hook string, cable bool, flags ...string) twoWays {
	g := topology.New(5, [2]int{1, 2}, [2]int{2, 3}, [2]int{2, 4}, [2]int{3, 5}, [2]int{4, 5})
	f := twoWays{testbed: newTestbed(t, g, hook, "nft", "ping", "ip", "tc")}
	f.near, f.relay, f.left, f.right, f.far = f.Nodes[0], f.Nodes[1], f.Nodes[2], f.Nodes[3], f.Nodes[4]
	extra := map[*mesh.Node][]string{}
	if cable {
		a, b := &netns.End{In: f.relay.Namespace, Name: "cable"}, &netns.End{In: f.right.Namespace, Name: "cable"}
		f.check(f.SetCut(f.relay, f.right, true), netns.Connect(a, b), a.SuitXDP(), b.SuitXDP(),
			a.AddAddresses(netip.MustParsePrefix("10.1.0.2/24"), netip.MustParsePrefix("fd00::2/64")),
			b.AddAddresses(netip.MustParsePrefix("10.1.0.4/24"), netip.MustParsePrefix("fd00::4/64")))
		extra[f.relay], extra[f.right] = []string{"--mesh", "cable"}, []string{"--mesh", "cable"}
	}
	for _, n := range f.Nodes {
		if n != f.relay {
			f.start(n, append(extra[n], "--hook", "off", "--link-probes=false")...)
		}
	}
	// The routes prefer left.
	f.start(f.relay, append(append(extra[f.relay], flags...), "--olsr-link-cost", "any 10.0.0.4 5", "--olsr-link-cost", "any 2001:db8::4 5")...)
	for _, n := range []*mesh.Node{f.left, f.right} {
		f.nft(n, `table inet count { chain c { type filter hook prerouting priority 0; iifname { "mesh0", "cable" } udp dport 7 counter; }; }`)
	}
	f.await(func() error { return errors.Join(f.near.Ping(f.far.IPv4), f.near.Ping(f.far.IPv6)) })
	return f
}

func (f twoWays) passed(n *mesh.Node) int {
	return f.number(f.sh(n, "nft list table inet count"), `packets (\d+)`)
}

// send has near send five datagrams, and returns how many of them pass left and right.
func (f twoWays) send(to netip.Addr, size int) [2]int {
	f.Helper()
	before := [2]int{f.passed(f.left), f.passed(f.right)}
	conn, err := f.near.Dial(f.Context(), "udp", netip.AddrPortFrom(to, 7).String())
	f.check(err)
	defer conn.Close()
	for sent := 0; sent < 5; {
		if _, err := conn.Write(make([]byte, size)); err == nil { // else it reports the ICMP error for an earlier one
			sent++
		}
	}
	f.check(f.near.Ping(f.right.IPv4), f.near.Ping(f.left.IPv4)) // these follow them
	return [2]int{f.passed(f.left) - before[0], f.passed(f.right) - before[1]}
}

func (f twoWays) awaitWay(to netip.Addr, size int, want [2]int) {
	f.Helper()
	f.await(func() error {
		if got := f.send(to, size); got != want {
			return fmt.Errorf("to %v, %v passed left and right, want %v; %q", to, got, want, f.transit(f.relay))
		}
		return nil
	})
}

func (f twoWays) flows(actions string) {
	f.Helper()
	actions = strings.NewReplacer("LEFT", fmt.Sprint(f.port(f.relay, f.left).Number), "RIGHT", fmt.Sprint(f.port(f.relay, f.right).Number)).Replace(actions)
	f.check(f.client(f.relay).AddFlows("reset_counts,udp,udp_dst=7 actions="+actions, "reset_counts,udp6,udp_dst=7 actions="+actions))
}

var byLeft, byRight, byBoth, byNone = [2]int{5, 0}, [2]int{0, 5}, [2]int{5, 5}, [2]int{}

func TestFlowsWorkTheSameThroughTheKernelAndObeyItsFirewall(t *testing.T) {
	eachHook(t, func(t *testing.T, hook string) {
		f := newTwoWays(t, hook, true)
		unrouted := netip.MustParseAddr("10.9.9.9")
		f.sh(f.near, "ip route add %v via %v", unrouted, f.relay.IPv4)
		f.awaitWay(f.far.IPv4, 10, byLeft)
		for verdict, ruleset := range map[string]string{"fast": "", "kernel": forwardRule("ct state invalid drop; udp dport 7 counter")} {
			f.nft(f.relay, ruleset)
			f.awaitTransit(f.relay, verdict+": ")
			for _, c := range []struct {
				actions string
				want    [2]int
			}{
				{"output:RIGHT", byRight}, {"dec_ttl,output:RIGHT", byRight}, {"output:LEFT,output:RIGHT", byBoth},
				{"NORMAL,output:RIGHT", byBoth}, {"output:RIGHT,NORMAL", byBoth},
				{"drop", byNone}, {"output:1999", byLeft}, {"push_mpls:0x8847,pop_mpls:0x0800,output:RIGHT", byRight},
			} {
				f.flows(c.actions)
				f.awaitWay(f.far.IPv4, 10, c.want)
				if !strings.Contains(c.actions, "mpls") {
					f.awaitWay(f.far.IPv6, 10, c.want)
				}
			}
			f.flows("output:RIGHT")
			f.awaitWay(unrouted, 10, byRight)
			f.flows("output:RIGHT")
			f.send(f.far.IPv4, 10)
			f.check(contains(f.show(f.relay, "flows"), "n_packets=5, n_bytes=260"))
			f.awaitWay(f.far.IPv4, 3000, byRight) // only its first fragment has the port
		}

		f.nft(f.relay, forwardRule(`oifname "cable" udp dport 7 drop`))
		f.await(func() error { return contains(f.transit(f.relay)["cable"], "drop") })
		for _, actions := range []string{"output:RIGHT", "push_mpls:0x8847,pop_mpls:0x0800,output:RIGHT", "push_vlan:0x8100,output:RIGHT"} {
			f.flows(actions)
			if got := f.send(f.far.IPv4, 10); got != byNone {
				t.Errorf("with %s, %v passed the firewall", actions, got)
			}
		}
		f.relay.Stop()
		if rules := f.sh(f.relay, "ip rule; ip -6 rule; ip route show table all"); strings.Contains(rules, "proto 77") {
			t.Errorf("left behind:\n%s", rules)
		}
	})
}

// A mark of meshflow's could pass for one of the firewall's own, as for a captive portal's "has paid".
func TestFlowsSteerWithoutMarksWhereTheFirewallReadsThem(t *testing.T) {
	f := newTwoWays(t, "tc", false, "--transit", "kernel")
	f.nft(f.relay, forwardRule("meta mark != 0 drop"))
	// A filter that sets tc_index, a device that queues, and a class that only the flow's queue leads to.
	f.sh(f.relay, `ip link add ifb0 up type ifb; tc qdisc add dev mesh0 ingress || true
		tc filter add dev mesh0 ingress pref 50000 u32 match u32 0 0 flowid 1:1 action mirred egress redirect dev ifb0
		tc qdisc add dev mesh0 root handle 1: htb; tc class add dev mesh0 parent 1: classid 1:4 htb rate 1gbit quantum 1514`)
	f.flows("set_queue:3,output:RIGHT")
	f.awaitTransit(f.relay, "kernel: --transit kernel; flows steer only", "marks may matter to nftables inet f forward, handle 2")
	f.awaitWay(f.far.IPv4, 10, byRight)
	f.awaitWay(f.far.IPv6, 10, byRight)
	if queued := f.number(f.sh(f.relay, "tc -s class show dev mesh0"), `bytes (\d+) pkt`); queued < 10 {
		t.Errorf("%d packets took the flow's queue", queued)
	}
}

func TestAFlowSendsWhatEntersTheMeshOnlyWhereTheFirewallWould(t *testing.T) {
	f := newTwoWays(t, "tc", true)
	client, err := f.relay.AddClient()
	f.check(err)
	f.near = &mesh.Node{Namespace: client.Namespace, Name: "the client"}
	const hideLAN = "table ip nat { chain out { type nat hook postrouting priority srcnat; iifname lan masquerade; }; }\n"
	for _, actions := range []string{"output:RIGHT", "push_mpls:0x8847,pop_mpls:0x0800,output:RIGHT"} {
		f.flows(actions)
		f.nft(f.relay, hideLAN+forwardRule(`policy drop; iifname != lan accept; oifname { "mesh0", "cable" } accept`))
		f.awaitWay(f.far.IPv4, 10, byRight)
		f.nft(f.relay, hideLAN+forwardRule(`iifname . oifname . udp dport { lan . cable . 7, wan . mesh0 . 7 } drop`))
		f.awaitWay(f.far.IPv4, 10, byLeft)
	}
}
