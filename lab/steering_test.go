package lab_test

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// A steeringTestbed has a relay that can reach the far router by two others: left, on its radio, and right, by a cable.
type steeringTestbed struct {
	testbed
	near, relay, left, right, far *mesh.Node
}

func newSteeringTestbed(t *testing.T, hook string, cable bool, flags ...string) steeringTestbed {
	g := topology.New(5, [2]int{1, 2}, [2]int{2, 3}, [2]int{2, 4}, [2]int{3, 5}, [2]int{4, 5})
	tb := steeringTestbed{testbed: newTestbed(t, g, hook, "nft", "ping", "ip", "tc")}
	tb.near, tb.relay, tb.left, tb.right, tb.far = tb.Nodes[0], tb.Nodes[1], tb.Nodes[2], tb.Nodes[3], tb.Nodes[4]
	extra := map[*mesh.Node][]string{}
	if cable {
		a, b := tb.veth("cable", tb.relay, tb.right, 0)
		tb.check(tb.SetCut(tb.relay, tb.right, true), a.PrepareForXDP(), b.PrepareForXDP())
		tb.addAddresses(a, "10.1.0.2/24", "fd00::2/64")
		tb.addAddresses(b, "10.1.0.4/24", "fd00::4/64")
		extra[tb.relay], extra[tb.right] = []string{"--mesh", "cable"}, []string{"--mesh", "cable"}
	}
	for _, n := range tb.Nodes {
		if n != tb.relay {
			tb.start(n, append(extra[n], "--hook", "off", "--link-probes=false")...)
		}
	}
	// The routes prefer left.
	costs := mesh.Each("--olsr-link-cost", []string{"any 10.0.0.4 5", "any 2001:db8::4 5"})
	tb.start(tb.relay, slices.Concat(extra[tb.relay], flags, costs)...)
	for _, n := range []*mesh.Node{tb.left, tb.right} {
		tb.nft(n, `table inet count {
			chain c { type filter hook prerouting priority 0; iifname { "mesh0", "cable" } udp dport 7 counter; }
		}`)
	}
	tb.await(func() error { return errors.Join(tb.near.Ping(tb.far.IPv4), tb.near.Ping(tb.far.IPv6)) })
	return tb
}

func (tb steeringTestbed) passed(n *mesh.Node) int {
	return tb.findNumber(tb.sh(n, "nft list table inet count"), `packets (\d+)`)
}

// send has near send five datagrams, and returns how many of them pass left and right.
func (tb steeringTestbed) send(to netip.Addr, size int) [2]int {
	tb.Helper()
	before := [2]int{tb.passed(tb.left), tb.passed(tb.right)}
	conn, err := tb.near.Dial(tb.Context(), "udp", netip.AddrPortFrom(to, 7).String())
	tb.check(err)
	defer conn.Close()
	for sent := 0; sent < 5; {
		if _, err := conn.Write(make([]byte, size)); err == nil { // else it reports the ICMP error for an earlier one
			sent++
		}
	}
	tb.check(tb.near.Ping(tb.right.IPv4), tb.near.Ping(tb.left.IPv4)) // these follow them
	return [2]int{tb.passed(tb.left) - before[0], tb.passed(tb.right) - before[1]}
}

func (tb steeringTestbed) awaitPath(to netip.Addr, size int, want [2]int) {
	tb.Helper()
	tb.await(func() error {
		if got := tb.send(to, size); got != want {
			return fmt.Errorf("to %v, %v passed left and right, want %v; %q", to, got, want, tb.transit(tb.relay))
		}
		return nil
	})
}

// setActions gives the relay's flows for the datagrams new actions, in which LEFT and RIGHT stand for ports.
func (tb steeringTestbed) setActions(actions string) {
	tb.Helper()
	left, right := tb.port(tb.relay, tb.left).Number, tb.port(tb.relay, tb.right).Number
	actions = strings.NewReplacer("LEFT", fmt.Sprint(left), "RIGHT", fmt.Sprint(right)).Replace(actions)
	tb.check(tb.client(tb.relay).AddFlows("reset_counts,udp,udp_dst=7 actions="+actions, "reset_counts,udp6,udp_dst=7 actions="+actions))
}

var byLeft, byRight, byBoth, byNone = [2]int{5, 0}, [2]int{0, 5}, [2]int{5, 5}, [2]int{}

func TestFlowsWorkTheSameThroughTheKernelAndObeyItsFirewall(t *testing.T) {
	eachHook(t, func(t *testing.T, hook string) {
		tb := newSteeringTestbed(t, hook, true)
		unrouted := netip.MustParseAddr("10.9.9.9")
		tb.sh(tb.near, "ip route add %v via %v", unrouted, tb.relay.IPv4)
		tb.awaitPath(tb.far.IPv4, 10, byLeft)
		for verdict, ruleset := range map[string]string{"fast": "", "kernel": forwardRule("ct state invalid drop; udp dport 7 counter")} {
			tb.nft(tb.relay, ruleset)
			tb.awaitTransit(tb.relay, verdict+": ")
			for _, c := range []struct {
				actions string
				want    [2]int
			}{
				{"output:RIGHT", byRight}, {"dec_ttl,output:RIGHT", byRight}, {"output:LEFT,output:RIGHT", byBoth},
				{"NORMAL,output:RIGHT", byBoth}, {"output:RIGHT,NORMAL", byBoth},
				{"drop", byNone}, {"output:1999", byLeft}, {"push_mpls:0x8847,pop_mpls:0x0800,output:RIGHT", byRight},
			} {
				tb.setActions(c.actions)
				tb.awaitPath(tb.far.IPv4, 10, c.want)
				if !strings.Contains(c.actions, "mpls") {
					tb.awaitPath(tb.far.IPv6, 10, c.want)
				}
			}
			tb.setActions("output:RIGHT")
			tb.awaitPath(unrouted, 10, byRight)
			tb.setActions("output:RIGHT")
			tb.send(tb.far.IPv4, 10)
			tb.check(contains(tb.show(tb.relay, "flows"), "n_packets=5, n_bytes=260"))
			tb.awaitPath(tb.far.IPv4, 3000, byRight) // only its first fragment has the port
		}

		tb.nft(tb.relay, forwardRule(`oifname "cable" udp dport 7 drop`))
		tb.await(func() error { return contains(tb.transit(tb.relay)["cable"], "drop") })
		for _, actions := range []string{"output:RIGHT", "push_mpls:0x8847,pop_mpls:0x0800,output:RIGHT", "push_vlan:0x8100,output:RIGHT"} {
			tb.setActions(actions)
			if got := tb.send(tb.far.IPv4, 10); got != byNone {
				t.Errorf("with %s, %v passed the firewall", actions, got)
			}
		}
		tb.relay.Stop()
		if rules := tb.sh(tb.relay, "ip rule; ip -6 rule; ip route show table all"); strings.Contains(rules, "proto 77") {
			t.Errorf("left behind:\n%s", rules)
		}
	})
}

// A mark of meshflow's could be mistaken for one of the firewall's own, as for a captive portal's "has paid".
func TestFlowsSteerWithoutMarksWhereTheFirewallReadsThem(t *testing.T) {
	tb := newSteeringTestbed(t, "tc", false, "--transit", "kernel")
	tb.nft(tb.relay, forwardRule("meta mark != 0 drop"))
	// A filter that sets tc_index, a device that queues, and a class that only the flow's queue leads to.
	tb.sh(tb.relay, `ip link add ifb0 up type ifb; tc qdisc add dev mesh0 ingress || true
		tc filter add dev mesh0 ingress pref 50000 u32 match u32 0 0 flowid 1:1 action mirred egress redirect dev ifb0
		tc qdisc add dev mesh0 root handle 1: htb; tc class add dev mesh0 parent 1: classid 1:4 htb rate 1gbit quantum 1514`)
	tb.setActions("set_queue:3,output:RIGHT")
	tb.awaitTransit(tb.relay, "kernel: --transit kernel; flows steer only", "marks may matter to nftables inet f forward, handle 2")
	tb.awaitPath(tb.far.IPv4, 10, byRight)
	tb.awaitPath(tb.far.IPv6, 10, byRight)
	if queued := tb.findNumber(tb.sh(tb.relay, "tc -s class show dev mesh0"), `bytes (\d+) pkt`); queued < 10 {
		t.Errorf("%d packets took the flow's queue", queued)
	}
}

func TestAFlowSendsWhatEntersTheMeshOnlyWhereTheFirewallWould(t *testing.T) {
	tb := newSteeringTestbed(t, "tc", true)
	client, err := tb.relay.AddClient()
	tb.check(err)
	tb.near = &mesh.Node{Namespace: client.Namespace, Name: "the client"}
	const hideLAN = "table ip nat { chain out { type nat hook postrouting priority srcnat; iifname lan masquerade; }; }\n"
	for _, actions := range []string{"output:RIGHT", "push_mpls:0x8847,pop_mpls:0x0800,output:RIGHT"} {
		tb.setActions(actions)
		tb.nft(tb.relay, hideLAN+forwardRule(`policy drop; iifname != lan accept; oifname { "mesh0", "cable" } accept`))
		tb.awaitPath(tb.far.IPv4, 10, byRight)
		tb.nft(tb.relay, hideLAN+forwardRule(`iifname . oifname . udp dport { lan . cable . 7, wan . mesh0 . 7 } drop`))
		tb.awaitPath(tb.far.IPv4, 10, byLeft)
	}
}
