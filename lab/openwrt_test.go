package lab_test

import (
	"strings"
	"testing"

	"meshflow/lab/internal/topology"
)

// newOpenWrtRelay puts OpenWrt between two meshflow routers. The fourth node has no link yet.
func newOpenWrtRelay(t *testing.T) openWrt {
	root := needOpenWrt(t)
	tb := newTestbed(t, topology.New(4, [2]int{1, 2}, [2]int{2, 3}), "tc")
	tb.start(tb.Nodes[0])
	tb.start(tb.Nodes[2])
	return tb.bootOpenWrt(tb.Nodes[1], root)
}

// enable installs meshflow and runs it on the network "mesh", with further options.
func (r openWrt) enable(options ...string) {
	r.Helper()
	r.sh("opkg install /tmp/meshflow.ipk")
	r.write("/etc/config/meshflow", append([]string{"config meshflow main", "list network mesh"}, options...)...)
	r.sh("service meshflow start")
	r.awaitPrints("meshflow status", "datapath running")
}

// startOlsrd runs olsrd and olsrd6 as a community would, with the mesh and its tunnels in a zone.
func (r openWrt) startOlsrd() {
	r.write("/etc/config/olsrd", "config olsrd", "config Interface", "list interface mesh")
	r.write("/etc/config/olsrd6", "config olsrd", "option IpVersion 6", "config Interface", "list interface mesh")
	r.sh(`zone=$(uci add firewall zone)
		for option in name=mesh network=mesh input=ACCEPT output=ACCEPT forward=ACCEPT; do uci set firewall.$zone.$option; done
		uci add_list firewall.$zone.device='wg_+'; uci commit; service firewall reload
		sysctl -w net.ipv6.conf.all.forwarding=1
		for name in olsrd olsrd6; do service $name enable; service $name start; done`)
	r.await(r.Converged)
}

func TestOpenWrtFromOlsrdToRemoval(t *testing.T) {
	r := newOpenWrtRelay(t)
	tb, a, b, spoke := r.testbed, r.Nodes[0], r.Nodes[2], r.Nodes[3]
	r.startOlsrd()
	wantNoLoss := tb.streamsBetween(a, b)

	t.Log("install, and take over")
	r.sh("opkg install /tmp/meshflow.ipk; pidof olsrd")
	r.sh("meshflow takeover", "meshflow has taken over")
	r.refuses("pidof olsrd || service olsrd enabled || service olsrd6 enabled")
	r.sh("service meshflow enabled; meshflow doctor")
	r.awaitPrints("meshflow status", "mesh0 fast")
	r.sh("ubus call meshflow status", `"datapath"`)
	r.sh("ubus call meshflow neighbors | jsonfilter -e '@.neighbors[*].address'", "10.0.0.1", "10.0.0.3")
	r.sh("ubus call meshflow routes", "10.0.0.3/32")

	t.Log("a hotplug script adds a tunnel")
	r.write("/etc/hotplug.d/iface/90-tunnel", `[ "$ACTION $INTERFACE" != 'ifup tunnel' ] ||`,
		`ubus call meshflow add_interface "{\"ifname\": \"$DEVICE\"}"`)
	_, far := tb.veth("wg_7", r.node, spoke, 0)
	tb.addAddresses(far, "10.1.0.2/30")
	tb.start(spoke, "--mesh", "wg_7")
	r.sh(`uci set network.tunnel=interface
		for option in device=wg_7 proto=static ipaddr=10.1.0.1/30; do uci set network.tunnel.$option; done
		uci commit; service network reload`)
	tb.await(func() error { return a.Ping(spoke.IPv4) })

	t.Log("reload, restart, crash and upgrade")
	r.sh("uci add_list meshflow.main.announce=192.168.2.0/24; uci commit; service meshflow reload")
	tb.awaitRoutes(a, "192.168.2.0/24")
	r.sh("uci set meshflow.main.max_flows=99; uci commit; service meshflow reload; meshflow status", "of 99 flows")
	r.sh("service meshflow restart; kill -9 $(pidof meshflow)")
	r.awaitPrints("meshflow status", "datapath running")
	for version, feedScripts := range []bool{false, true, true} {
		r.upgrade(version+1, feedScripts)
		r.awaitPrints("meshflow status; readlink /proc/$(pidof meshflow)/exe | grep -v deleted", "datapath running", "of 99 flows")
	}
	tb.check(a.Ping(spoke.IPv4))
	r.sh(`ubus call meshflow del_interface '{"ifname": "wg_7"}'`, `"deleting": "wg_7"`)
	tb.awaitRoutes(a, "!10.0.0.4")
	wantNoLoss()

	r.sh("opkg remove meshflow")
	r.refuses("pidof meshflow || nft list ruleset | grep meshflow || ls /sys/fs/bpf/meshflow/default || ls /etc/rc.d | grep meshflow")
	tb.awaitRoutes(r.node, "!proto 77")
}

func TestOpenWrtGoesBackToOlsrdIfTheNeighborsDoNotStay(t *testing.T) {
	r := newOpenWrtRelay(t)
	r.startOlsrd()
	r.sh("opkg install /tmp/meshflow.ipk; meshflow takeover >/tmp/takeover.log 2>&1 &")
	r.awaitPrints("cat /tmp/takeover.log", "meshflow runs.")
	r.check(r.SetCut(r.node, r.Nodes[0], true), r.SetCut(r.node, r.Nodes[2], true))
	r.awaitPrints("cat /tmp/takeover.log", "olsrd runs again")
	r.check(r.SetCut(r.node, r.Nodes[0], false), r.SetCut(r.node, r.Nodes[2], false))
	r.sh("for name in olsrd olsrd6; do service $name running; service $name enabled; done; uci get meshflow.main.enabled", "0")
	r.refuses("pidof meshflow")
	r.await(r.Converged)
}

func TestOpenWrtOpensTheFirewallForWhatComesUpAndWhatIsTurnedOn(t *testing.T) {
	r := newOpenWrtRelay(t)
	a, b := r.Nodes[0], r.Nodes[2]
	identity := func() string { return r.sh("grep -o 'datapath_id=.*' /tmp/messages | tail -n 1", "datapath_id") }
	r.sh("/sbin/ifdown mesh")
	r.sh("opkg install /tmp/meshflow.ipk")
	r.write("/etc/config/meshflow", "config meshflow main", "list network mesh")
	r.sh("service meshflow start & /sbin/ifup mesh; wait")
	r.await(r.Converged)
	r.await(func() error { return a.Ping(b.IPv6) })
	r.awaitPrints("meshflow status", "mesh0 fast")
	first := identity()

	t.Log("a link returns while the file is refused")
	r.sh("/sbin/ifdown mesh; echo 'option hok 1' >>/etc/config/meshflow")
	r.awaitRoutes(r.node, "!10.0.0.3")
	r.sh("/sbin/ifup mesh")
	r.awaitRoutes(r.node, "10.0.0.3 dev mesh0 proto 77")
	r.await(func() error { return a.Ping(b.IPv4) })

	t.Log("the interface is missing at a start")
	r.write("/etc/config/meshflow", "config meshflow main", "list mesh absent", "list announce 0.0.0.0/0", "list multicast lo")
	r.sh("service meshflow stop; service meshflow start")
	r.awaitPrints("nft list chain inet fw4 input", "meshflow: gateway tunnels", "meshflow: multicast")
	r.awaitPrints("grep -c msg=running /tmp/messages", "2")
	if again := identity(); again != first {
		t.Errorf("the datapath id was %s, and is %s", first, again)
	}
}

func TestOpenWrtReportsRefusalsAndStaysStopped(t *testing.T) {
	r := newOpenWrtRelay(t)
	r.enable()
	r.sh("echo 'option hok 1' >>/etc/config/meshflow")
	for _, action := range []string{"reload", "restart", "start"} {
		r.refuses("service meshflow "+action, "hok")
		r.sh("meshflow status")
	}
	r.sh("service meshflow stop")
	r.refuses("service meshflow start", "hok")
	r.sh("grep msg=running /tmp/messages", "daemon.info")
	r.sh("grep 'cannot reload' /tmp/messages", "daemon.err")

	r.sh("sed -i /hok/d /etc/config/meshflow; service meshflow start")
	r.awaitPrints("meshflow status", "datapath running")
	// procd runs triggers in their order. Once the firewall has reloaded, ours has run.
	r.sh(`changed() { ubus call service event "{\"type\": \"config.change\", \"data\": {\"package\": \"$1\"}}"; }
		changed meshflow; service meshflow stop
		nft add chain inet fw4 marker; nft add rule inet fw4 marker counter comment '"not reloaded"'; changed firewall`)
	r.awaitPrints("nft list ruleset | grep -c 'not reloaded' || true", "0")
	r.refuses("service meshflow running || pidof meshflow")
}

func TestOpenWrtIgnoresTheStockOlsrd6File(t *testing.T) {
	r := newOpenWrtRelay(t)
	r.write("/etc/config/olsrd", "config olsrd", "config Interface", "list interface mesh")
	r.sh("opkg install /tmp/meshflow.ipk; uci set meshflow.main.enabled=1; uci commit; service meshflow start")
	r.await(func() error { return r.Nodes[0].Ping(r.Nodes[2].IPv4) })
	if sockets := r.sh("netstat -ltn"); strings.Contains(sockets, ":2007") {
		t.Errorf("the example's txtinfo port is open:\n%s", sockets)
	}
}

func TestOpenWrtRemovalByTheTarballEndsTheDaemon(t *testing.T) {
	r := newOpenWrtRelay(t)
	r.sh("cd /tmp; tar xzf meshflow.tar.gz; meshflow-*/install")
	r.write("/etc/config/meshflow", "config meshflow main", "list network mesh")
	r.sh("service meshflow enable; service meshflow start")
	r.await(r.Converged)
	r.sh("/tmp/meshflow-*/install --remove")
	r.refuses("pidof meshflow")
}
