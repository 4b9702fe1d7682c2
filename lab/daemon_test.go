package lab_test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// routingSysctls lists the sysctls that a daemon changes.
func (tb testbed) routingSysctls(n *mesh.Node) string {
	return tb.sh(n, "cd /proc/sys/net; grep -r . ipv4/ip_forward ipv4/conf/*/send_redirects ipv4/conf/*/rp_filter ipv6/conf/all/forwarding")
}

func TestSIGTERMLeavesTheMeshAndRestoresTheMachine(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "xdp", "ip", "bpftool")
	a, leaving := tb.Nodes[0], tb.Nodes[2]
	_, ports, err := leaving.VethPairs("port", "far", 1)
	tb.check(err)
	tb.sh(leaving, "ip route add 172.16.0.0/12 via 10.0.0.2 metric 1")
	state := func() string {
		return tb.routingSysctls(leaving) + tb.sh(leaving, `ip route show proto 77; ip -6 route show proto 77
			ip route show 172.16.0.0/12 | cut -d ' ' -f 1-3
			ip -d link | grep -o -E 'promiscuity [0-9]+|xdp'; bpftool net
			ls /sys/fs/bpf/meshflow/%s /run/meshflow/%[1]s.sock 2>/dev/null || true`, leaving.Instance)
	}
	before := state()
	tb.start(a, "--announce", "172.16.0.0/12") // which clashes with the route above
	tb.start(tb.Nodes[1])
	daemon := tb.start(leaving, "--switch-port", ports[0], "--announce", "192.168.5.0/24")
	tb.await(tb.Converged)
	tb.awaitShown(a, "routes", "192.168.5.0/24")
	tb.await(func() error { return contains(leaving.Log(), "the kernel refuses a route", "originator=10.0.0.1") })

	tb.check(daemon.End(syscall.SIGTERM))
	if after := state(); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
	tb.await(func() error {
		if routes := tb.sh(a, "ip route; ip -6 route"); strings.Contains(routes, "192.168.5.0") || strings.Contains(routes, "2001:db8::3") {
			return errors.New(routes)
		}
		return nil
	})
}

func TestPortsKeepTheirNumbersAcrossFlapsAndRestarts(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "tc")
	first, hub, second := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	fastHellos := []string{"--olsr-hello-interval", "200ms", "--olsr-hello-validity", "2s"}
	daemon := tb.start(hub, fastHellos...)
	for _, n := range []*mesh.Node{first, second} {
		tb.start(n, fastHellos...)
		tb.port(hub, n)
	}
	tb.check(tb.SetCut(first, hub, true))
	tb.awaitShown(hub, "ports", "1001 mesh0 10.0.0.1 02:00:0a:00:00:01 down")
	_ = daemon.End(syscall.SIGKILL)
	tb.start(hub, fastHellos...)
	number := tb.port(hub, second).Number
	tb.check(tb.SetCut(first, hub, false))
	if number != 1002 || tb.port(hub, first).Number != 1001 {
		t.Errorf("ports:\n%s", tb.show(hub, "ports"))
	}
}

func TestARelayThatCrashesAndReturnsKeepsItsRoutes(t *testing.T) {
	tb := newTestbed(t, topology.Grid(4, 1), "xdp", "ip")
	relay, far := tb.Nodes[1], tb.Nodes[3]
	daemon := tb.start(relay)
	for _, n := range []*mesh.Node{tb.Nodes[0], tb.Nodes[2], far} {
		tb.start(n)
	}
	tb.await(tb.Converged)
	_ = daemon.End(syscall.SIGKILL)
	tb.check(tb.Nodes[0].Ping(far.IPv4), tb.SetCut(relay, tb.Nodes[2], true))
	tb.start(relay)
	tb.awaitShown(relay, "routes", "10.0.0.1/32")
	tb.check(contains(tb.sh(relay, "ip route"), "10.0.0.4 via 10.0.0.3"))
}

func TestInterfacesAndRoutesMayComeAndGo(t *testing.T) {
	tb := newTestbed(t, topology.New(2), "auto", "ip", "tc")
	a, b := tb.Nodes[0], tb.Nodes[1]
	tb.startAll("--mesh", "late")
	tb.awaitShown(a, "status", "late mesh missing", "XDP on veth needs its peer prepared")
	tb.check(contains(a.Log(), "no such interface", "interface=late"))
	routed := func() error {
		return contains(tb.sh(a, "ip route; ip -6 route"), "10.0.0.2 via 10.1.", "2001:db8::2 via fd00:")
	}
	for round := range 2 {
		tb.cable("late", round, a, b, 0)
		tb.await(routed)
		tb.sh(a, "ip route flush proto 77; ip -6 route flush proto 77; tc qdisc add dev late root tbf rate 1mbit burst 10k latency 1s")
		tb.await(routed)
		tb.awaitShown(a, "status", "XDP would skip the tbf qdisc")
		tb.port(a, b)
		tb.check(a.Ping(b.IPv4))
		tb.sh(a, "ip link delete late")
	}
}

func TestMalformedOLSRIsCountedAndHarmless(t *testing.T) {
	tb := newTestbed(t, topology.Grid(2, 1), "xdp")
	a, b := tb.Nodes[0], tb.Nodes[1]
	tb.startAll()
	tb.check(b.Do(func() error {
		conn, err := net.Dial("udp", "10.0.0.1:698")
		const shortHello = "\x00\x10\x00\x00\xc9\x48\x00\x0c\x0a\x00\x00\x02\x01\x00\x00\x00"
		for _, junk := range []string{"", "\x00", "\x00\x09\x00\x00junk!", shortHello} {
			if err == nil {
				_, err = conn.Write([]byte(junk))
			}
		}
		return errors.Join(err, conn.Close())
	}))
	tb.await(func() error { return contains(tb.show(a, "status", "--json"), `"malformed": 4,`) })
	tb.check(tb.Converged(), contains(a.Log(), "too few for a HELLO"))
}

func TestCommandLineShowsTheRouter(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "xdp", "ovs-ofctl")
	a, relay := tb.Nodes[0], tb.Nodes[1]
	tb.startAll()
	number := tb.port(a, relay).Number
	tb.ofctl(a, "add-meter", "meter=3,pktps,band=type=drop,rate=100")
	tb.ofctl(a, "add-group", fmt.Sprintf("group_id=7,type=ff,bucket=watch_port:1999,output:1999,bucket=watch_port:%d,output:%[1]d", number))
	tb.ofctl(a, "add-flow", "icmp,actions=meter:3,goto_table:2")
	tb.ofctl(a, "add-flow", "table=2,ip,nw_dst=10.0.0.0/24,actions=mod_nw_tos:184,group:7")
	tb.check(a.Ping(tb.Nodes[2].IPv4))
	for command, parts := range map[string][]string{
		"status":    {"mesh0 mesh up 10.0.0.1 2001:db8::1 xdp --hook xdp", "2 of 8192 flows"},
		"neighbors": {"10.0.0.2 10.0.0.2 mesh0 symmetric", "yes no 1001"},
		"mpr":       {"10.0.0.2 3 10.0.0.3"},
		"topology":  {"10.0.0.3 - - 10.0.0.2("},
		"routes":    {"2001:db8::3/128 2001:db8::2 mesh0 2"},
		"ports":     {"1001 mesh0 10.0.0.2 02:00:0a:00:00:02 up"},
		"groups":    {"7 ff 1 68", "0 0 dead watch_port:1999", "1 68 live watch_port:1001"},
		"meters":    {"3 1 1 68", "drop above 100 pktps"},
	} {
		tb.awaitShown(a, command, parts...)
		tb.check(a.Query(new(map[string]any), command))
	}
	tb.check(
		contains(tb.show(relay, "mpr", "--json"), `"mprs": [], "selectors": [ { "address": "10.0.0.1" }`),
		contains(tb.show(a, "topology", "--json"), `"type": "NetworkGraph"`, `"router_id": "10.0.0.1"`,
			`"source": "10.0.0.2", "target": "10.0.0.3"`),
		contains(tb.show(a, "trace", "icmp,nw_dst=10.0.0.3"), "table 0: priority=32768,icmp actions=meter:3,goto_table:2",
			"table 2:", "group 7: bucket 1", "=> 1001: to neighbour 10.0.0.2 on mesh0", "ip_dscp=46"),
		contains(tb.show(a, "trace", "in_port=1001,icmp,nw_dst=10.9.9.9"), "table 2: no flow matches", "=> NORMAL: to the kernel"),
		contains(tb.show(a, "trace", "in_port=1001,icmp,nw_dst=10.0.0.1"), "it is addressed to this router"),
	)
}

func TestARefusedConfigurationChangesNothing(t *testing.T) {
	tb := newTestbed(t, topology.New(1), "off")
	n := tb.Nodes[0]
	for flags, want := range map[string]string{
		"--listen ptcp:7000 --listen ptcp:7000:0.0.0.0":                "address already in use",
		"--listen pssl:7000 --tls-cert /no --tls-key /no --tls-ca /no": "no such file",
	} {
		out, err := n.Run("sh", "-c", "meshflow run --mesh mesh0 --instance "+n.Instance+" "+flags)
		if err == nil || contains(out, want) != nil || strings.Contains(out, "OLSR") {
			t.Errorf("%s: %v\n%s", flags, err, out)
		}
	}
}

func TestErrorsSayWhatToDo(t *testing.T) {
	tb := newTestbed(t, topology.New(1), "off", "setpriv")
	n := tb.Nodes[0]
	tb.start(n)
	tb.show(n, "status")
	config := n.File(".toml")
	tb.check(os.WriteFile(config, []byte("mesh = [\"mesh0\"]\n\nhok = \"tc\"\n"), 0o600))
	const nobody = "setpriv --reuid 65534 "
	for command, want := range map[string]string{
		"meshflow status --instance nobody-home":               "no daemon is running as instance \"nobody-home\": start it with",
		nobody + "meshflow status --instance " + n.Instance:    "try sudo",
		nobody + "meshflow run --mesh mesh0":                   "try sudo",
		"meshflow run":                                         "--mesh IF",
		"meshflow run --mesh mesh0 --instance " + n.Instance:   "running already",
		"meshflow run --config " + config:                      config + `:3: unknown key "hok"`,
		"meshflow run --mesh mesh0 --hook fast":                "not one of [auto xdp",
		"meshflow trace tp_dst=80 --instance " + n.Instance:    "describe a packet such as",
		"meshflow trace in_port=7,ip --instance " + n.Instance: "there is no port 7",
		"meshflow-lab run reach --topology ring:5":             "neither a NetJSON file nor line:N",
		"meshflow-lab cut n1 n2 --name " + n.Instance:          "is not up",
	} {
		out, err := n.Run("sh", "-c", command)
		if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != 1 || contains(out, want) != nil {
			t.Errorf("%s: %v; want %q", command, err, want)
		}
	}
}
