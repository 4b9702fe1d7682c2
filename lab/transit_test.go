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

// A relayed is a line of three routers. The relay's mesh interface also has a LAN, with one host.
type relayed struct {
	rig
	a, relay, c, host *mesh.Node
	daemon            *mesh.Process // the relay's
}

var lanHost = netip.MustParseAddr("192.168.7.2")

func newRelayed(t *testing.T, hook string, flags ...string) relayed {
	line := topology.New(4, [2]int{1, 2}, [2]int{2, 3}, [2]int{2, 4})
	r := relayed{rig: newRig(t, line, hook, "nft", "ping", "ip", "tc")}
	r.a, r.relay, r.c, r.host = r.Nodes[0], r.Nodes[1], r.Nodes[2], r.Nodes[3]
	r.sh(r.relay, "ip address add 192.168.7.1/24 dev mesh0")
	r.sh(r.host, "ip address flush dev mesh0; ip address add %v/24 dev mesh0; ip route add default via 192.168.7.1", lanHost)
	// A relay that drops probes would lose its links.
	r.start(r.a, "--hook", "off", "--link-probes=false")
	r.start(r.c, "--hook", "off", "--link-probes=false")
	r.daemon = r.start(r.relay, append(flags, "--announce", "192.168.7.0/24")...)
	r.wantHook(r.relay, hook)
	r.port(r.relay, r.a)
	r.port(r.relay, r.c)
	r.await(func() error { return errors.Join(r.a.Ping(r.c.IPv4), r.a.Ping(r.c.IPv6), r.a.Ping(lanHost)) })
	return r
}

// transit returns the verdict on each mesh interface, followed by its cause.
func (r rig) transit(n *mesh.Node) map[string]string {
	var status struct {
		Interfaces []struct {
			Name, Transit string
			Cause         string `json:"transit_cause"`
		}
	}
	r.await(func() error { return n.Query(&status, "status") })
	verdicts := map[string]string{}
	for _, i := range status.Interfaces {
		verdicts[i.Name] = i.Transit + ": " + i.Cause
	}
	return verdicts
}

func (r rig) awaitTransit(n *mesh.Node, parts ...string) {
	r.Helper()
	r.await(func() error { return contains(r.transit(n)[mesh.Interface], parts...) })
}

func (r rig) nft(n *mesh.Node, ruleset string) {
	r.Helper()
	r.sh(n, "nft -f - <<'END'\nflush ruleset\n%s\nEND", ruleset)
}

func forwardRule(rule string) string {
	return "table inet f { chain forward { type filter hook forward priority 0; " + rule + "; }; }"
}

// wantPings sends ten.
func (r rig) wantPings(from *mesh.Node, to netip.Addr, want int) {
	r.Helper()
	r.check(contains(r.sh(from, "ping -q -c 10 -i 0.01 -W 1 %v || true", to), fmt.Sprintf("10 packets transmitted, %d received", want)))
}

// awaitFast waits until pings cross a relay without its kernel.
func (r rig) awaitFast(from, relay, to *mesh.Node) {
	r.Helper()
	r.awaitTransit(relay, "fast: ")
	r.await(func() error {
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
func (r rig) connect(from, to *mesh.Host) (client, server net.Conn) {
	r.Helper()
	var listener net.Listener
	r.check(to.Do(func() (err error) { listener, err = net.Listen("tcp", to.IPv4.String()+":0"); return err }))
	defer listener.Close()
	r.check(from.Do(func() (err error) {
		client, err = net.DialTimeout("tcp", listener.Addr().String(), time.Minute)
		return err
	}))
	server, err := listener.Accept()
	r.check(err)
	r.Cleanup(func() { _, _ = client.Close(), server.Close() }) // the test may have
	return client, server
}

func converse(client, server net.Conn) error {
	for _, ends := range [][2]net.Conn{{client, server}, {server, client}} {
		_, err := ends[0].Write([]byte("hello"))
		err = errors.Join(err, ends[1].SetReadDeadline(time.Now().Add(time.Minute)))
		if _, readErr := io.ReadFull(ends[1], make([]byte, 5)); err != nil || readErr != nil {
			return errors.Join(err, readErr)
		}
	}
	return nil
}

func (r rig) segmentSize(conn net.Conn) (size int) {
	raw, err := conn.(*net.TCPConn).SyscallConn()
	r.check(err)
	r.check(raw.Control(func(fd uintptr) { size, err = unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_MAXSEG) }), err)
	return size
}

// number finds the one that a pattern's group matches.
func (r rig) number(text, pattern string) int {
	r.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		r.Fatalf("%q is missing from:\n%s", pattern, text)
	}
	n, err := strconv.Atoi(match[1])
	r.check(err)
	return n
}

const privateLAN = `table ip lan {
	chain forward { type filter hook forward priority 0; ip daddr 192.168.7.0/24 ct state new drop comment "private"; }
	chain srcnat { type nat hook postrouting priority srcnat; ip saddr 192.168.7.0/24 masquerade; }
}`

func TestTransitObeysTheRelaysFirewallAndShaper(t *testing.T) {
	eachHook(t, func(t *testing.T, hook string) {
		r := newRelayed(t, hook)
		r.awaitFast(r.a, r.relay, r.c)

		t.Log("a private LAN on the mesh interface")
		r.nft(r.relay, privateLAN)
		r.awaitTransit(r.relay, `kernel: nftables ip lan forward, handle 3 "private": drop`)
		r.wantPings(r.host, r.c.IPv4, 10)
		r.wantPings(r.a, lanHost, 0)

		t.Log("a filter")
		r.nft(r.relay, forwardRule("icmp type echo-request drop"))
		r.awaitTransit(r.relay, "kernel: nftables inet f forward, handle 2: drop")
		r.wantPings(r.a, r.c.IPv4, 0)

		t.Log("a clamp")
		r.nft(r.relay, forwardRule("tcp flags syn tcp option maxseg size set 1200"))
		r.awaitTransit(r.relay, "kernel: ", "tcp option set")
		if _, server := r.connect(r.a.Self(), r.c.Self()); r.segmentSize(server) != 1188 {
			t.Errorf("the MSS is %d", r.segmentSize(server))
		}

		t.Log("OpenWrt's firewall")
		r.nft(r.relay, rulesets.OpenWrt(mesh.Interface, false))
		r.awaitFast(r.a, r.relay, r.c)

		t.Log("the same with NAT on the mesh")
		r.nft(r.relay, rulesets.OpenWrt(mesh.Interface, true))
		r.awaitTransit(r.relay, "kernel: ", `"mesh leaks": drop`)
		for range 5 {
			r.check(r.a.Transfer(r.c, r.c.IPv4, 100<<10))
		}

		t.Log("an ingress shaper")
		r.nft(r.relay, "")
		r.sh(r.relay, `ip link add ifb0 up type ifb; tc qdisc add dev ifb0 root tbf rate 20mbit burst 16k latency 100ms
			tc qdisc add dev mesh0 ingress || true
			tc filter add dev mesh0 ingress pref 50000 u32 match u32 0 0 action mirred egress redirect dev ifb0`)
		r.awaitTransit(r.relay, "kernel: the tc ingress filter u32, pref 50000")
		r.check(r.a.Transfer(r.c, r.c.IPv4, 500<<10))
		if shaped := r.number(r.sh(r.relay, "tc -s qdisc show dev ifb0"), `Sent (\d+) bytes`); shaped < 500<<10 {
			t.Errorf("the shaper has seen %d bytes", shaped)
		}
		r.sh(r.relay, "tc filter del dev mesh0 ingress pref 50000")
		r.awaitFast(r.a, r.relay, r.c)
	})
}

func TestTransitFastSkipsTheFirewallOnlyBetweenNeighbors(t *testing.T) {
	r := newRelayed(t, "xdp", "--transit", "fast")
	r.nft(r.relay, privateLAN+"\n"+forwardRule("ip daddr 10.0.0.3 ip saddr 10.0.0.1 drop"))
	r.awaitFast(r.a, r.relay, r.c)
	r.wantPings(r.host, r.c.IPv4, 10)
	r.wantPings(r.a, lanHost, 0)

	t.Log("nor does a flow let the host around the firewall")
	r.check(r.client(r.relay).AddFlows(fmt.Sprintf("ip,nw_src=%v actions=output:%d", lanHost, r.port(r.relay, r.c).Number)))
	r.wantPings(r.host, r.c.IPv4, 10)
	r.nft(r.relay, forwardRule("ip saddr 192.168.7.0/24 drop"))
	r.wantPings(r.host, r.c.IPv4, 0)
}

func TestAConnectionOutlastsTheRuleThatTranslatedIt(t *testing.T) {
	r := newRelayed(t, "tc")
	r.nft(r.relay, `table ip nat {
		chain out { type nat hook postrouting priority srcnat; meta l4proto tcp masquerade; }
		chain uplink { type nat hook postrouting priority srcnat; oifname wan masquerade; }
	}`)
	r.awaitTransit(r.relay, "masquerade")
	client, server := r.connect(r.a.Self(), r.c.Self())
	r.check(contains(server.RemoteAddr().String(), r.relay.IPv4.String()+":"))

	r.sh(r.relay, "nft flush chain ip nat out")
	r.awaitTransit(r.relay, "kernel: NAT still translates connections in transit (1)")
	r.check(converse(client, server), client.Close(), server.Close())
	r.awaitFast(r.a, r.relay, r.c)
}

func TestWithoutItsDaemonTheDatapathTrustsNoOldCheck(t *testing.T) {
	r := newRelayed(t, "tc")
	r.awaitFast(r.a, r.relay, r.c)
	r.check(r.client(r.relay).AddFlows("icmp6 actions=drop"), r.daemon.End(syscall.SIGUSR2))
	r.nft(r.relay, forwardRule("icmp type echo-request drop"))
	r.awaitUnreachable(r.a, r.c)
	if r.a.Ping(r.c.IPv6) == nil {
		t.Error("the flows have lapsed too, so this shows nothing")
	}
	r.check(r.a.Transfer(r.c, r.c.IPv4, 1000))
}

func TestOthersFiltersRunBesideTheDatapathAndOutlastIt(t *testing.T) {
	r := newRelayed(t, "xdp")
	r.sh(r.relay, `tc qdisc add dev mesh0 clsact || true; ip link add span up type veth peer span-peer; ip link set span-peer up
		tc filter add dev mesh0 egress pref 50000 protocol ip u32 match ip protocol 1 0xff action mirred egress mirror dev span`)
	mirrored := func() int { return r.number(r.sh(r.relay, "tc -s filter show dev mesh0 egress"), `bytes (\d+) pkt`) }
	r.await(func() error { // XDP would skip it
		before := mirrored()
		if err := r.a.Ping(r.c.IPv4); err != nil || mirrored() < before+2 {
			return errors.Join(err, errors.New("the egress filter misses transit"))
		}
		return nil
	})
	r.awaitFast(r.a, r.relay, r.c)
	r.relay.Stop()
	if !strings.Contains(r.sh(r.relay, "tc filter show dev mesh0 egress"), "mirred") {
		t.Error("the filter has gone with the daemon")
	}
}
