package lab_test

import (
	"bytes"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"meshflow/flowtable"
	"meshflow/internal/netns"
	"meshflow/internal/testenv"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
	of "meshflow/openflow"
)

func needOlsrd(t *testing.T) {
	if _, err := exec.LookPath("olsrd"); err != nil {
		t.Skip("needs olsrd on PATH, and Debian has none")
	}
}

func TestALineThatAlternatesWithOlsrd(t *testing.T) {
	needOlsrd(t)
	t.Parallel()
	for metric, settings := range map[string]string{"etx_ff": "", "etx_ffeth": `LinkQualityAlgorithm "etx_ffeth"`} {
		t.Run(metric, func(t *testing.T) {
			tb := newTestbed(t, topology.Grid(6, 1), "xdp", "ip")
			first, last := tb.Nodes[0], tb.Nodes[5]
			for i, n := range tb.Nodes {
				if i%2 == 0 {
					networks := []string{fmt.Sprintf("192.168.%d.0/24", i), fmt.Sprintf("fd0%d::/48", i)}
					tb.start(n, append(mesh.Each("--announce", networks), "--olsr-metric", metric)...)
				} else {
					hna := fmt.Sprintf("\nHna4\n{\n192.168.%d.0 255.255.255.0\n}", i)
					tb.check(n.StartOlsrd(4, settings+hna), n.StartOlsrd(6, settings))
				}
			}
			tb.await(tb.Converged)
			for i := range 2 {
				tb.check(first.Transfer(last, last.Addresses()[i], 1<<20), last.Transfer(first, first.Addresses()[i], 1<<20))
			}
			tb.await(func() error {
				routes := tb.sh(first, "ip route") + tb.sh(last, "ip route; ip -6 route")
				return contains(routes, "192.168.5.0/24 via 10.0.0.2", "192.168.0.0/24 via 10.0.0.5", "fd00::/48 via 2001:db8::5")
			})
			tb.port(tb.Nodes[2], tb.Nodes[3])
		})
	}
}

func TestOlsrdReadsFragmentedTCs(t *testing.T) {
	needOlsrd(t)
	var star [][2]int
	for leaf := 2; leaf <= 13; leaf++ {
		star = append(star, [2]int{1, leaf})
	}
	tb := newTestbed(t, topology.New(13, star...), "off", "ip")
	legacy := tb.Nodes[12]
	tb.sh(tb.Nodes[0], "ip link set mesh0 mtu 100")
	for _, n := range tb.Nodes[:12] {
		tb.start(n, "--olsr-family", "ipv4")
	}
	tb.check(legacy.StartOlsrd(4, ""))
	for _, n := range tb.Nodes[1:12] {
		tb.await(func() error { return contains(tb.sh(legacy, "ip route"), fmt.Sprint(n.IPv4, " via 10.0.0.1 ")) })
	}
}

// dissect has tshark print a field of each frame that passes a filter.
func (tb testbed) dissect(frames [][]byte, filter, field string) []string {
	var capture bytes.Buffer
	w := pcapgo.NewWriter(&capture)
	tb.check(w.WriteFileHeader(1<<17, layers.LinkTypeEthernet))
	for _, frame := range frames {
		tb.check(w.WritePacket(gopacket.CaptureInfo{Length: len(frame), CaptureLength: len(frame)}, frame))
	}
	path := tb.Nodes[0].File(".pcap")
	tb.check(os.WriteFile(path, capture.Bytes(), 0o600))
	const tshark = "tshark -n -r %s -d tcp.port==%d,openflow -Y '%s' -T fields -e %s 2>/dev/null"
	out := tb.sh(tb.Nodes[0], tshark, path, mesh.OpenFlowPort, filter, field)
	return slices.Compact(slices.Sorted(strings.FieldsFuncSeq(out, func(c rune) bool { return c == ',' || c == '\n' })))
}

func TestOvsOfctlWorksAndTsharkFindsNothingMalformed(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "xdp", "tshark", "ovs-ofctl")
	a, relay, b := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	onMesh, loopback := testenv.Tap(t, a.Namespace, tb.meshIndex(a), true), testenv.Tap(t, a.Namespace, 1, false)
	// tshark 4.0 misreads every IPv6 HNA, olsrd's too, so the tests against olsrd check those.
	tb.start(a, "--announce", "0.0.0.0/0", "--olsr-main-address", "10.9.9.9", "--olsr-main-address", "fd00::9")
	tb.start(relay)
	tb.start(b)
	tb.await(tb.Converged)
	tb.awaitShown(b, "routes", "0.0.0.0/0")
	listener := tb.client(a)
	tb.await(func() error {
		return contains(tb.ofctl(a, "show", ""), "n_tables:16", "1001(10.0.0.2): addr:02:00:0a:00:00:01", "LIVE")
	})

	tb.ofctl(a, "add-group", "group_id=1,type=select,bucket=weight:2,output:1001")
	tb.ofctl(a, "add-meter", "meter=1,kbps,burst,band=type=dscp_remark,rate=500,burst_size=50,prec_level=1")
	tb.ofctl(a, "add-flow", "send_flow_rem,priority=7,icmp,nw_dst=10.0.0.0/8,actions=meter:1,controller,group:1")
	tb.ofctl(a, "--bundle add-flow", "table=3,tcp6,ipv6_dst=fd00::/8,tp_dst=80,actions=dec_ttl,write_metadata:5,goto_table:4")
	tb.check(a.Ping(b.IPv4))
	for command, parts := range map[string][]string{
		"dump-flows": {
			"n_packets=1, n_bytes=68, send_flow_rem priority=7,icmp,nw_dst=10.0.0.0/8 actions=meter:1,CONTROLLER:65535,group:1", "table=3",
		},
		"dump-ports":       {"port 1001: rx pkts="},
		"dump-groups":      {"type=select,bucket=weight:2"},
		"dump-group-stats": {"ref_count=1,packet_count=1"},
		"dump-meters":      {"type=dscp_remark rate=500 burst_size=50 prec_level=1"},
		"meter-stats":      {"packet_in_count:1"},
		"dump-tables":      {"active=1"},
		"dump-aggregate":   {"flow_count=2"},
		"dump-desc":        {"meshflow"},
	} {
		tb.check(contains(tb.ofctl(a, command, ""), parts...))
	}

	// What `meshflow flows` prints, ovs-ofctl reads as the same flows.
	tb.check(os.WriteFile(a.File(".flows"), []byte(tb.show(a, "flows")), 0o600))
	tb.ofctl(a, "diff-flows", a.File(".flows"))
	tb.ofctl(a, "mod-port", "1001 no-forward")
	tb.ofctl(a, "del-flows", "")
	_, err := listener.Call(&of.FeaturesReply{}, &of.RoleRequest{})
	if err == nil || strings.Contains(tb.ofctl(a, "dump-flows", ""), "actions") {
		t.Error("a bad request passed, or del-flows left flows")
	}

	frames := slices.Concat(onMesh.Drain(), loopback.Drain())
	// Over IPv6 it also overruns any message of a type that it does not know. Ours pass over IPv4.
	const readable = "(olsr || openflow_v4) && !(ipv6 && olsr.message_type >= 221)"
	if bad := tb.dissect(frames, readable+" && (_ws.malformed || _ws.expert.group == Malformed)", "_ws.col.Info"); len(bad) > 0 {
		t.Errorf("tshark cannot read %q", bad)
	}
	for filter, want := range map[string]string{"ip.src == 10.0.0.1": "[201 202 3 4]", "ipv6.src == 2001:db8::1": "[201 202 3]"} {
		// Whether database sync messages are sent depends on who starts first.
		isSync := func(messageType string) bool { return slices.Contains([]string{"221", "222", "223"}, messageType) }
		types := slices.DeleteFunc(tb.dissect(frames, filter, "olsr.message_type"), isSync)
		tb.check(contains(fmt.Sprint(types), want))
	}
	tb.check(contains(fmt.Sprint(tb.dissect(frames, "tcp.srcport == 6654", "openflow_v4.type")), "[0 1 10 11 12 19 21 25 4 6 8]"))
}

func TestAFullTableRefusesNewFlowsAndKeepsForwarding(t *testing.T) {
	tb := newTestbed(t, topology.New(1), "xdp", "ovs-ofctl")
	n := tb.Nodes[0]
	taps, ports := tb.tappedCables(n, "port")
	_, err := n.StartMeshflowBare(append(mesh.Each("--switch-port", ports), "--max-flows", "100")...)
	tb.check(err)
	client := tb.client(n)
	for limit, format := range map[int]string{100: "ipv6,ipv6_dst=fd00::%x", 64: "ipv6,ipv6_dst=fd00::/%d"} {
		tb.ofctl(n, "del-flows", "")
		for i := range limit {
			tb.check(client.AddFlows(fmt.Sprintf(format+" actions=output:2", i+16)))
		}
		out, _ := n.Run("ovs-ofctl", "-O", "OpenFlow13", "add-flow", "tcp:127.0.0.1:6654", "arp,actions=drop")
		frame := tb.craftFrame("udp6,ipv6_dst=fd00::10")
		tb.check(contains(out, "OFPFMFC_TABLE_FULL"))
		tb.check(exchange(taps, flowtable.Packet{Frame: frame, InPort: 1}, []flowtable.Output{{Port: 2, Frame: frame}}))
	}
}

func TestOvsTestcontrollerMakesALearningSwitch(t *testing.T) {
	eachHook(t, func(t *testing.T, hook string) {
		tb := newTestbed(t, topology.New(4), hook, "ovs-testcontroller")
		hub, hosts := tb.Nodes[0], tb.Nodes[1:]
		flags := []string{"--controller", "tcp:127.0.0.1:6653"}
		address := func(host int) netip.Addr { return netip.AddrFrom4([4]byte{192, 168, 0, byte(host + 1)}) }
		for i, host := range hosts {
			port, far := &netns.End{In: hub.Namespace, Name: fmt.Sprint("port", i)}, &netns.End{In: host.Namespace, Name: "eth0"}
			tb.check(netns.Connect(port, far))
			tb.check(far.AddAddresses(netip.PrefixFrom(address(i), 24)))
			if hook != "tc" {
				tb.check(far.PrepareForXDP())
			}
			flags = append(flags, "--switch-port", port.Name)
		}
		_, err := hub.StartMeshflowBare(flags...)
		tb.check(err)
		tb.wantHook(hub, hook)
		if hosts[0].Ping(address(1)) == nil {
			t.Fatal("the switch forwards without flows")
		}
		_, err = hub.Spawn("ovs-testcontroller", "-O", "OpenFlow13", "--unixctl", hub.File(".ctl"), "ptcp:6653:127.0.0.1")
		tb.check(err)
		for from, host := range hosts {
			to := (from + 1) % len(hosts)
			tb.await(func() error { return host.Ping(address(to)) })
			tb.check(host.Transfer(hosts[to], address(to), 4<<20))
		}
		flows, err := tb.client(hub).Flows()
		var learned, punted uint64
		for _, f := range flows {
			if f.Priority == 0 {
				punted += f.Packets
			} else {
				learned += f.Packets
			}
		}
		if err != nil || learned < 10*punted {
			t.Errorf("%d packets by learned flows, %d by the controller, %v", learned, punted, err)
		}
	})
}

const linkReporter = `
from os_ken.base import app_manager
from os_ken.lib import hub
from os_ken.topology import api

class Reporter(app_manager.OSKenApp):
    OFP_VERSIONS = [4]
    def start(self):
        super().start()
        return hub.spawn(self.report)
    def report(self):
        while True:
            hub.sleep(0.5)
            print("links", sorted((l.src.dpid, l.src.port_no, l.dst.dpid, l.dst.port_no) for l in api.get_all_link(self)), flush=True)
`

func TestStockDiscoverySeesTheTrueGraph(t *testing.T) {
	tb := newTestbed(t, topology.Random(8, 2), "xdp", "osken-manager")
	host := tb.Nodes[0]
	for i, n := range tb.Nodes {
		tb.start(n, "--datapath-id", fmt.Sprintf("%x", i+1), "--controller", "tcp:10.0.0.1:6653", "--controller-timeout", "30s")
	}
	want := map[string]bool{}
	for _, l := range tb.Graph.Links {
		a, b := tb.port(tb.Nodes[l.A], tb.Nodes[l.B]).Number, tb.port(tb.Nodes[l.B], tb.Nodes[l.A]).Number
		want[fmt.Sprintf("(%d, %d, %d, %d)", l.A+1, a, l.B+1, b)] = true
		want[fmt.Sprintf("(%d, %d, %d, %d)", l.B+1, b, l.A+1, a)] = true
	}
	app := tb.Dir + "/reporter.py"
	tb.check(os.WriteFile(app, []byte(linkReporter), 0o600))
	_, err := host.Spawn("osken-manager", "--observe-links", "--ofp-tcp-listen-port", "6653", app)
	tb.check(err)
	tb.await(func() error {
		reports := strings.Split(host.Log(), "links [")
		got := regexp.MustCompile(`\(\d+, \d+, \d+, \d+\)`).FindAllString(reports[len(reports)-1], -1)
		if want := slices.Sorted(maps.Keys(want)); !slices.Equal(slices.Sorted(slices.Values(got)), want) {
			return fmt.Errorf("os-ken sees %v, want %v", got, want)
		}
		return nil
	})
}
