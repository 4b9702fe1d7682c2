package lab_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"meshflow/internal/testenv"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// awaitRules waits until a node's policy rules are the kernel's own and the given ones, in both families.
func (tb testbed) awaitRules(n *mesh.Node, want ...string) {
	tb.Helper()
	tb.await(func() error {
		for _, family := range []string{"-4", "-6"} {
			var got []string
			for line := range strings.Lines(tb.sh(n, "ip -N %s rule", family)) {
				rule := strings.Join(strings.Fields(line), " ")
				if !strings.HasPrefix(rule, "0:") && !strings.HasPrefix(rule, "3276") {
					got = append(got, rule)
				}
			}
			if !slices.Equal(got, want) {
				return fmt.Errorf("ip %s rule shows %q, not %q", family, got, want)
			}
		}
		return nil
	})
}

func TestARouterRunsFromOlsrdsFiles(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "tc", "ip")
	client, middle, gateway := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	var absent strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&absent, ` "tap%d"`, i)
	}
	configure := func(tables string) (flags []string) {
		for version, own := range map[int]string{
			4: "MainIp 10.99.0.2\nSrcIpRoutes yes\nHna4 { 192.168.2.0 255.255.255.0 }\nInterfaceDefaults { Ip4Broadcast 255.255.255.255 }",
			6: "Hna6 { 2001:db8:2:: 48 }\nLoadPlugin \"olsrd_httpinfo.so.0.1\" {}",
		} {
			path := middle.File(fmt.Sprint(".conf", version))
			interfaces := fmt.Sprintf("Interface%s {}\nInterface %q { HelloInterval 0.5 }\n", &absent, mesh.Interface)
			text := fmt.Sprintf("IpVersion %d\nRtProto 42\n%s\n%s\n%s", version, tables, own, interfaces)
			tb.check(os.WriteFile(path, []byte(text), 0o600))
			flags = append(flags, "--config", path)
		}
		return flags
	}
	const operatorsRule = "100: from all lookup 111"
	tb.sh(middle, "ip address add 10.99.0.2/32 dev lo; ip rule add priority 100 table 111; ip -6 rule add priority 100 table 111")
	flags := configure("RtTable 111 RtTableDefault 112 RtTablePriority 200 RtTableDefaultOlsrPriority 210 RtTableDefaultPriority 40000")
	rules := []string{
		operatorsRule,
		"200: from all lookup 111 proto 42",
		"210: from all iif " + mesh.Interface + " lookup 112 proto 42",
		"40000: from all lookup 112 proto 42",
	}
	tb.start(client)
	tb.start(gateway, "--announce", "0.0.0.0/0", "--announce", "::/0")
	daemon, err := middle.StartMeshflowBare(flags...)
	tb.check(err)
	awaitTable := func(table int, parts ...string) {
		t.Helper()
		tb.await(func() error {
			return contains(tb.sh(middle, "ip -N route show table all protocol 42 | grep 'table %d ' || true", table), parts...)
		})
	}
	awaitInternet := func() {
		t.Helper()
		for _, target := range internetHosts {
			tb.await(func() error { return client.Ping(target) })
		}
	}
	for _, target := range internetHosts {
		tb.sh(gateway, "ip address add %s dev lo", target)
	}
	awaitTable(111, client.IPv4.String()+" dev", "src 10.99.0.2", gateway.IPv6.String())
	awaitTable(112, "default via "+gateway.IPv4.String(), "default via "+gateway.IPv6.String())
	tb.awaitRules(middle, rules...)
	tb.awaitRoutes(client, "192.168.2.0/24 via", "2001:db8:2::/48 via", "10.99.0.2 via")
	awaitInternet()
	tb.awaitBroadcast(middle)
	log := wholeLog(middle)
	warnings := strings.Count(log, "plugin httpinfo is ignored")
	if warnings != 1 || strings.Count(log, "\n") > 50 || strings.Contains(log, "the kernel refuses") {
		t.Error(log)
	}

	// What others remove comes back.
	tb.sh(middle, "ip -6 rule delete priority 210")
	tb.awaitRules(middle, rules...)
	tb.sh(middle, "ip route flush table 112")
	awaitTable(112, "default via "+gateway.IPv4.String())

	// A successor knows the rules of a daemon that was killed, and replaces them.
	_ = daemon.End(syscall.SIGKILL) // which it reports
	configure("RtTable 111 RtTableDefault 112 RtTableDefaultOlsrPriority 220")
	daemon, err = middle.StartMeshflowBare(flags...)
	tb.check(err)
	tb.awaitRules(middle, operatorsRule, "220: from all iif "+mesh.Interface+" lookup 112 proto 42")
	awaitInternet()

	configure("RtTable 111 RtTableDefault 113 RtTableDefaultPriority 230")
	tb.once(middle, "reload", "route-default-table")
	awaitTable(113, "default via "+gateway.IPv4.String(), "default via "+gateway.IPv6.String())
	awaitInternet()

	tb.check(daemon.End(syscall.SIGTERM))
	tb.awaitRules(middle, operatorsRule)
	tb.awaitRoutes(middle, "!table 11")
}

// awaitBroadcast waits until a node sends OLSR to 255.255.255.255, not to its subnet.
func (tb testbed) awaitBroadcast(n *mesh.Node) {
	tb.Helper()
	tap := testenv.Tap(tb, n.Namespace, tb.meshIndex(n), true)
	tb.await(func() error {
		for _, frame := range tap.Drain() {
			packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Lazy)
			ip, ok := packet.NetworkLayer().(*layers.IPv4)
			if ok && ip.DstIP.String() == "255.255.255.255" && ip.SrcIP.Equal(n.IPv4.AsSlice()) {
				return nil
			}
		}
		return fmt.Errorf("%s sends nothing to 255.255.255.255", n.Name)
	})
}

func TestDynGwWithoutPingsFollowsTheUplinksRoute(t *testing.T) {
	tb := newTestbed(t, topology.Grid(2, 1), "off", "ip", "nft")
	client, gateway := tb.Nodes[0], tb.Nodes[1]
	tb.start(client)
	flags := tb.configure(gateway, `LoadPlugin "olsrd_dyn_gw_plain.so.0.4" {}`, "Hna4 { 192.168.2.0/24 }")
	tb.start(gateway, append(flags, "--gateway-interval", "200ms")...)
	tb.awaitRoutes(client, "192.168.2.0/24 via", "!default")
	tb.addProvider(gateway, 1)
	tb.awaitRoutes(client, "default via "+gateway.IPv4.String())
	tb.sh(gateway, "ip route delete default")
	tb.awaitRoutes(client, "!default")
}

func TestNoFloodsAreRelayedOnASilentInterface(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "off", "ip")
	near, middle, far := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	mode := func(mode string) []string {
		return tb.configure(middle, fmt.Sprintf("Interface %q { Mode %q }", mesh.Interface, mode), "Hna4 { 192.168.2.0/24 }")
	}
	tb.start(near)
	tb.start(middle, mode("silent")...)
	tb.start(far, "--announce", "192.168.3.0/24")
	tb.awaitRoutes(middle, "192.168.3.0/24 via")
	tb.awaitRoutes(near, "192.168.2.0/24 via")
	// By the time that a later announcement has crossed one hop, a relayed one would have too.
	tb.configure(middle, fmt.Sprintf("Interface %q { Mode silent }", mesh.Interface), "Hna4 { 192.168.22.0/24 }")
	tb.once(middle, "reload")
	tb.awaitRoutes(near, "192.168.22.0/24 via")
	tb.check(contains(tb.sh(near, "ip route | grep -c 192.168.3.0 || true"), "0"))
	mode("mesh")
	tb.once(middle, "reload", "olsr-silent")
	tb.awaitRoutes(near, "192.168.3.0/24 via")
}
