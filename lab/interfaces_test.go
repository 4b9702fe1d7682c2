package lab_test

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

func (tb testbed) startBare(n *mesh.Node, flags ...string) *mesh.Process {
	daemon, err := n.StartMeshflowBare(flags...)
	tb.check(err)
	return daemon
}

func TestInterfacesJoinByPatternAndByCommand(t *testing.T) {
	tb := newTestbed(t, topology.New(3), "tc", "ip")
	hub, a, b := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	daemon := tb.start(hub, "--mesh", "wg_*")
	tb.start(a, "--mesh", "wg_a")
	tb.start(b, "--mesh", "vpn")
	tb.show(hub, "status")
	tb.cable("wg_a", 1, hub, a, 0)
	tb.cable("vpn", 2, hub, b, 0)
	tb.port(hub, a)
	tb.once(hub, "interface add vpn", "vpn is now a mesh interface")
	tb.once(hub, "interface add vpn", "vpn is already a mesh interface")
	tb.wantRefusal(hub, "interface add wg_*", "is a pattern")
	tb.once(hub, "interface remove wg_later", "wg_later is no longer a mesh interface")
	tb.once(hub, "interface add wg_later", "wg_later is now a mesh interface")
	tb.awaitFast(a, hub, b)

	_ = daemon.End(syscall.SIGKILL)
	tb.start(hub, "--mesh", "wg_*")
	tb.port(hub, b)
	tb.once(hub, "interface remove wg_a", "wg_a is no longer a mesh interface")
	tb.awaitRoutes(b, "!10.0.0.2 ")
	tb.once(hub, "interface remove mesh0")
	tb.wantRefusal(hub, "interface remove vpn", "no mesh interface that is up", "--force")
	tb.once(hub, "interface add wg_a")
	tb.await(func() error { return a.Ping(b.IPv4) })
}

func TestEachAddressLabelIsAnInterfaceOfItsOwn(t *testing.T) {
	tb := newTestbed(t, topology.New(3, [2]int{1, 2}, [2]int{1, 3}), "tc", "ip")
	n, plain, labelled := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	tb.sh(n, "ip address add 172.16.0.1/24 broadcast + dev mesh0 label mesh0:1")
	tb.sh(labelled, "ip address add 172.16.0.3/24 broadcast + dev mesh0 label mesh0:1")
	tb.start(n, "--mesh", "mesh0:1")
	tb.start(plain)
	tb.startBare(labelled, "--mesh", "mesh0:1")
	tb.awaitRoutes(plain, "172.16.0.3 via 10.0.0.1", "172.16.0.1 via 10.0.0.1", "!10.0.0.3")
	tb.awaitRoutes(labelled, "10.0.0.2 via 172.16.0.1")
	tb.await(func() error { return plain.Ping(netip.MustParseAddr("172.16.0.3")) })
}

func TestAllAddressesOfAHubWithAThousandTunnelsAreReached(t *testing.T) {
	const tunnels = 1000
	tb := newTestbed(t, topology.New(3, [2]int{1, 2}), "tc", "ip")
	hub, neighbor, spoke := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	var script strings.Builder
	var addresses []netip.Prefix
	for i := range tunnels - 1 {
		address := netip.AddrFrom4([4]byte{10, 64 + byte(i>>8), byte(i), 1})
		fmt.Fprintf(&script, "link add wg_%d up type veth peer end%[1]d\nlink set end%[1]d up\n", i)
		fmt.Fprintf(&script, "address add %v/30 dev wg_%d\n", address, i)
		addresses = append(addresses, netip.PrefixFrom(address, 32))
	}
	tb.check(hub.Sysctl("ipv6/conf/default/disable_ipv6", "1"), os.WriteFile(hub.File(".ip"), []byte(script.String()), 0o600))
	tb.sh(hub, "ip -batch %s", hub.File(".ip"))
	last, far := tb.veth("wg_last", hub, spoke, 0)
	tb.addAddresses(last, "10.1.0.1/30")
	tb.addAddresses(far, "10.1.0.2/30")
	tb.start(hub, "--mesh", "wg_*", "--olsr-family", "ipv4")
	tb.start(neighbor, "--olsr-family", "ipv4")
	tb.start(spoke, "--mesh", "wg_*", "--olsr-family", "ipv4")

	tb.await(func() error {
		return errors.Join(neighbor.HasRoutes(addresses), spoke.HasRoutes(addresses), spoke.Ping(neighbor.IPv4))
	})
	tb.sh(spoke, "for i in $(seq 0 %d); do ping -qc1 -W5 10.$((64 + i / 256)).$((i %% 256)).1; done >/dev/null", tunnels-2)
	tb.port(hub, spoke)
	tb.wantHook(hub, "tc")
}

// wireguard joins two nodes by a tunnel over a cable. Its ends are 10.2.NUMBER.1 and .2.
func (tb testbed) wireguard(number int, a, b *mesh.Node) (name string) {
	tb.cable(fmt.Sprint("under", number), number, a, b, 0)
	keys := tb.TempDir()
	tb.sh(a, "cd %s; umask 77; for end in 1 2; do wg genkey | tee $end.key | wg pubkey >$end.pub; done", keys)
	name = fmt.Sprint("wg_", number)
	for i, n := range []*mesh.Node{a, b} {
		// wireguard-go names its control socket after the interface, so each end has a /run of its own.
		_, err := n.Spawn("unshare", "--mount", "sh", "-ec", fmt.Sprintf(`mount -t tmpfs none /run; cd %s
			(until wg set %s listen-port 5182%d private-key %d.key peer "$(cat %d.pub)" endpoint 10.1.%[3]d.%[5]d:5182%[3]d \
				allowed-ips 0.0.0.0/0,::/0 2>/dev/null; do kill -0 $$; sleep 0.1; done
			ip address add 10.2.%[3]d.%[4]d/30 dev %[2]s; ip address add fd02:%[3]d::%[4]d/64 dev %[2]s; ip link set %[2]s up) &
			exec wireguard-go --foreground %[2]s`, keys, name, number, i+1, 2-i))
		tb.check(err)
	}
	return name
}

func TestWireGuardLinksHaveLivenessDelayAndAPortThatSteers(t *testing.T) {
	tb := newTestbed(t, topology.New(4, [2]int{1, 2}, [2]int{2, 3}, [2]int{3, 4}), "tc", "ip", "wg", "wireguard-go", "ovs-ofctl")
	source, a, detour, b := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2], tb.Nodes[3]
	tb.wireguard(1, a, b)
	for _, n := range tb.Nodes {
		tb.start(n, "--mesh", "wg_*")
	}
	tb.awaitNeighbor(a, b.IPv4, probesWork)
	tb.awaitNeighbor(b, a.IPv4, probesWork)
	throughTunnel := []string{"10.0.0.4 via 10.2.1.2 dev wg_1", "2001:db8::4 via fd02:1::2 dev wg_1"}
	tb.awaitRoutes(a, throughTunnel...)

	t.Log("the probes, not the HELLOs, find that the tunnel has gone silent, and that it is back")
	stream, err := source.Stream(b, b.IPv4, 20*time.Millisecond)
	tb.check(err)
	defer stream.Stop()
	tb.awaitPackets(stream)
	tb.sh(b, "ip link set under1 down")
	tb.await(func() error { return contains(wholeLog(a)+wholeLog(b), `stopped returning probes" interface=wg_1`) })
	tb.awaitRelay(a, detour, b)
	tb.sh(b, "ip link set under1 up")
	tb.awaitRoutes(a, throughTunnel...)
	tb.await(func() error { return errors.Join(source.Transfer(b, b.IPv4, 1<<20), source.Transfer(b, b.IPv6, 1<<20)) })

	t.Log("flows steer into the tunnel, and out of it, to addresses that the router has no route to")
	tb.sh(b, "ip address add 10.9.9.4/32 dev lo; ip route add 10.9.9.1 via 10.2.1.1")
	tb.sh(source, "ip address add 10.9.9.1/32 dev lo; ip route add 10.9.9.4 via 10.0.0.2")
	tb.ofctl(a, "add-flow", fmt.Sprint("ip,nw_dst=10.9.9.4,actions=output:", tb.port(a, b).Number))
	tb.ofctl(a, "add-flow", fmt.Sprint("ip,nw_dst=10.9.9.1,actions=output:", tb.port(a, source).Number))
	tb.await(func() error { return source.Ping(netip.MustParseAddr("10.9.9.4")) })
	tb.await(func() error { return b.Ping(netip.MustParseAddr("10.9.9.1")) })
}
