package lab_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/internal/testenv/rulesets"
	"meshflow/lab/internal/dropin"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// A relayTestbed is a line of three routers. The relay's mesh interface also has a LAN, with one host.
type relayTestbed struct {
	testbed
	a, relay, c, host *mesh.Node
	daemon            *mesh.Process // the relay's
}

var lanHost = netip.MustParseAddr("192.168.7.2")

func newRelayTestbed(t *testing.T, hook string, flags ...string) relayTestbed {
	line := topology.New(4, [2]int{1, 2}, [2]int{2, 3}, [2]int{2, 4})
	tb := relayTestbed{testbed: newTestbed(t, line, hook, "nft", "ping", "ip", "tc")}
	tb.a, tb.relay, tb.c, tb.host = tb.Nodes[0], tb.Nodes[1], tb.Nodes[2], tb.Nodes[3]
	tb.sh(tb.relay, "ip address add 192.168.7.1/24 dev mesh0")
	tb.sh(tb.host, "ip address flush dev mesh0; ip address add %v/24 dev mesh0; ip route add default via 192.168.7.1", lanHost)
	// A relay that drops probes would lose its links.
	tb.start(tb.a, "--hook", "off", "--link-probes=false")
	tb.start(tb.c, "--hook", "off", "--link-probes=false")
	tb.daemon = tb.start(tb.relay, append(flags, "--announce", "192.168.7.0/24")...)
	tb.wantHook(tb.relay, hook)
	tb.port(tb.relay, tb.a)
	tb.port(tb.relay, tb.c)
	tb.await(func() error { return errors.Join(tb.a.Ping(tb.c.IPv4), tb.a.Ping(tb.c.IPv6), tb.a.Ping(lanHost)) })
	return tb
}

// transit returns the verdict on each mesh interface, followed by its cause.
func (tb testbed) transit(n *mesh.Node) map[string]string {
	var status struct {
		Interfaces []struct {
			Name, Transit string
			Cause         string `json:"transit_cause"`
		}
	}
	tb.await(func() error { return n.Query(&status, "status") })
	verdicts := map[string]string{}
	for _, i := range status.Interfaces {
		verdicts[i.Name] = i.Transit + ": " + i.Cause
	}
	return verdicts
}

func (tb testbed) awaitTransit(n *mesh.Node, parts ...string) {
	tb.Helper()
	tb.await(func() error { return contains(tb.transit(n)[mesh.Interface], parts...) })
}

func (tb testbed) nft(n *mesh.Node, ruleset string) {
	tb.Helper()
	tb.sh(n, "nft -f - <<'END'\nflush ruleset\n%s\nEND", ruleset)
}

func forwardRule(rule string) string {
	return "table inet f { chain forward { type filter hook forward priority 0; " + rule + "; }; }"
}

// wantPings sends ten pings, and fails unless exactly want are answered.
func (tb testbed) wantPings(from *mesh.Node, to netip.Addr, want int) {
	tb.Helper()
	tb.check(contains(tb.sh(from, "ping -q -c 10 -i 0.01 -W 1 %v || true", to), fmt.Sprintf("10 packets transmitted, %d received", want)))
}

// awaitFast waits until pings cross a relay without its kernel.
func (tb testbed) awaitFast(from, relay, to *mesh.Node) {
	tb.Helper()
	tb.awaitTransit(relay, "fast: ")
	tb.awaitPingsPastTheKernel(from, relay, to)
}

func (tb testbed) awaitPingsPastTheKernel(from, relay, to *mesh.Node) {
	tb.Helper()
	tb.await(func() error {
		before, err1 := dropin.KernelForwards(relay.Namespace)
		pings := errors.Join(from.Ping(to.IPv4), from.Ping(to.IPv6))
		after, err2 := dropin.KernelForwards(relay.Namespace)
		if after != before {
			return fmt.Errorf("the kernel has forwarded %d packets", after-before)
		}
		return errors.Join(err1, pings, err2)
	})
}

// connect returns both ends of a TCP connection.
func (tb testbed) connect(from, to *mesh.Host) (client, server net.Conn) {
	tb.Helper()
	listener := tb.listenTCP(to.Namespace, "tcp", to.IPv4.String()+":0")
	defer listener.Close()
	tb.check(from.Do(func() (err error) {
		client, err = net.DialTimeout("tcp", listener.Addr().String(), time.Minute)
		return err
	}))
	server, err := listener.Accept()
	tb.check(err)
	tb.Cleanup(func() { _, _ = client.Close(), server.Close() }) // the test may have closed them
	return client, server
}

func exchangeData(client, server net.Conn) error {
	for _, ends := range [][2]net.Conn{{client, server}, {server, client}} {
		_, err := ends[0].Write([]byte("hello"))
		err = errors.Join(err, ends[1].SetReadDeadline(time.Now().Add(time.Minute)))
		if _, readErr := io.ReadFull(ends[1], make([]byte, 5)); err != nil || readErr != nil {
			return errors.Join(err, readErr)
		}
	}
	return nil
}

func (tb testbed) segmentSize(conn net.Conn) (size int) {
	raw, err := conn.(*net.TCPConn).SyscallConn()
	tb.check(err)
	tb.check(raw.Control(func(fd uintptr) { size, err = unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_MAXSEG) }), err)
	return size
}

// findNumber returns the number that a pattern's group matches.
func (tb testbed) findNumber(text, pattern string) int {
	tb.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		tb.Fatalf("%q is missing from:\n%s", pattern, text)
	}
	n, err := strconv.Atoi(match[1])
	tb.check(err)
	return n
}

const privateLAN = `table ip lan {
	chain forward { type filter hook forward priority 0; ip daddr 192.168.7.0/24 ct state new drop comment "private"; }
	chain srcnat { type nat hook postrouting priority srcnat; ip saddr 192.168.7.0/24 masquerade; }
}`

func TestTransitObeysTheRelaysFirewallAndShaper(t *testing.T) {
	eachHook(t, func(t *testing.T, hook string) {
		tb := newRelayTestbed(t, hook)
		tb.awaitFast(tb.a, tb.relay, tb.c)

		t.Log("a private LAN on the mesh interface")
		tb.nft(tb.relay, privateLAN)
		tb.awaitTransit(tb.relay, `kernel: nftables ip lan forward, handle 3 "private": drop`)
		tb.wantPings(tb.host, tb.c.IPv4, 10)
		tb.wantPings(tb.a, lanHost, 0)

		t.Log("a filter")
		tb.nft(tb.relay, forwardRule("icmp type echo-request drop"))
		tb.awaitTransit(tb.relay, "kernel: nftables inet f forward, handle 2: drop")
		tb.wantPings(tb.a, tb.c.IPv4, 0)

		t.Log("a clamp")
		tb.nft(tb.relay, forwardRule("tcp flags syn tcp option maxseg size set 1200"))
		tb.awaitTransit(tb.relay, "kernel: ", "tcp option set")
		if _, server := tb.connect(tb.a.Self(), tb.c.Self()); tb.segmentSize(server) != 1188 {
			t.Errorf("the MSS is %d", tb.segmentSize(server))
		}

		t.Log("OpenWrt's firewall")
		tb.nft(tb.relay, rulesets.OpenWrt(mesh.Interface, false))
		tb.awaitFast(tb.a, tb.relay, tb.c)

		t.Log("the same with NAT on the mesh")
		tb.nft(tb.relay, rulesets.OpenWrt(mesh.Interface, true))
		tb.awaitTransit(tb.relay, "kernel: ", `"mesh leaks": drop`)
		for range 5 {
			tb.check(tb.a.Transfer(tb.c, tb.c.IPv4, 100<<10))
		}

		t.Log("an ingress shaper")
		tb.nft(tb.relay, "")
		tb.sh(tb.relay, `ip link add ifb0 up type ifb; tc qdisc add dev ifb0 root tbf rate 20mbit burst 16k latency 100ms
			tc qdisc add dev mesh0 ingress || true
			tc filter add dev mesh0 ingress pref 50000 u32 match u32 0 0 action mirred egress redirect dev ifb0`)
		tb.awaitTransit(tb.relay, "kernel: the tc ingress filter u32, pref 50000")
		tb.check(tb.a.Transfer(tb.c, tb.c.IPv4, 500<<10))
		if shaped := tb.findNumber(tb.sh(tb.relay, "tc -s qdisc show dev ifb0"), `Sent (\d+) bytes`); shaped < 500<<10 {
			t.Errorf("the shaper has seen %d bytes", shaped)
		}
		tb.sh(tb.relay, "tc filter del dev mesh0 ingress pref 50000")
		tb.awaitFast(tb.a, tb.relay, tb.c)
	})
}

func TestTransitFastSkipsTheFirewallOnlyBetweenNeighbors(t *testing.T) {
	tb := newRelayTestbed(t, "xdp", "--transit", "fast")
	tb.nft(tb.relay, privateLAN+"\n"+forwardRule("ip daddr 10.0.0.3 ip saddr 10.0.0.1 drop"))
	tb.awaitFast(tb.a, tb.relay, tb.c)
	tb.wantPings(tb.host, tb.c.IPv4, 10)
	tb.wantPings(tb.a, lanHost, 0)

	t.Log("nor does a flow let the host around the firewall")
	tb.check(tb.client(tb.relay).AddFlows(fmt.Sprintf("ip,nw_src=%v actions=output:%d", lanHost, tb.port(tb.relay, tb.c).Number)))
	tb.wantPings(tb.host, tb.c.IPv4, 10)
	tb.nft(tb.relay, forwardRule("ip saddr 192.168.7.0/24 drop"))
	tb.wantPings(tb.host, tb.c.IPv4, 0)
}

func TestAConnectionOutlastsTheRuleThatTranslatedIt(t *testing.T) {
	tb := newRelayTestbed(t, "tc")
	tb.nft(tb.relay, `table ip nat {
		chain out { type nat hook postrouting priority srcnat; meta l4proto tcp masquerade; }
		chain uplink { type nat hook postrouting priority srcnat; oifname wan masquerade; }
	}`)
	tb.awaitTransit(tb.relay, "masquerade")
	client, server := tb.connect(tb.a.Self(), tb.c.Self())
	tb.check(contains(server.RemoteAddr().String(), tb.relay.IPv4.String()+":"))

	tb.sh(tb.relay, "nft flush chain ip nat out")
	tb.awaitTransit(tb.relay, "kernel: NAT still translates connections in transit (1)")
	tb.check(exchangeData(client, server), client.Close(), server.Close())
	tb.awaitFast(tb.a, tb.relay, tb.c)
}

func TestWithoutItsDaemonTheDatapathTrustsNoOldCheck(t *testing.T) {
	tb := newRelayTestbed(t, "tc")
	tb.awaitFast(tb.a, tb.relay, tb.c)
	tb.check(tb.client(tb.relay).AddFlows("icmp6 actions=drop"), tb.daemon.End(syscall.SIGUSR2))
	tb.nft(tb.relay, forwardRule("icmp type echo-request drop"))
	tb.awaitUnreachable(tb.a, tb.c)
	if tb.a.Ping(tb.c.IPv6) == nil {
		t.Error("the flows have stopped applying too, so this shows nothing")
	}
	tb.check(tb.a.Transfer(tb.c, tb.c.IPv4, 1000))
}

func TestOthersFiltersRunBesideTheDatapathAndOutlastIt(t *testing.T) {
	tb := newRelayTestbed(t, "xdp")
	tb.sh(tb.relay, `tc qdisc add dev mesh0 clsact || true; ip link add span up type veth peer span-peer; ip link set span-peer up
		tc filter add dev mesh0 egress pref 50000 protocol ip u32 match ip protocol 1 0xff action mirred egress mirror dev span`)
	mirrored := func() int {
		return tb.findNumber(tb.sh(tb.relay, "tc -s filter show dev mesh0 egress"), `bytes (\d+) pkt`)
	}
	tb.await(func() error { // XDP would skip it
		before := mirrored()
		if err := tb.a.Ping(tb.c.IPv4); err != nil || mirrored() < before+2 {
			return errors.Join(err, errors.New("the egress filter misses transit"))
		}
		return nil
	})
	tb.awaitFast(tb.a, tb.relay, tb.c)
	tb.relay.Stop()
	if !strings.Contains(tb.sh(tb.relay, "tc filter show dev mesh0 egress"), "mirred") {
		t.Error("the filter has gone with the daemon")
	}
}
