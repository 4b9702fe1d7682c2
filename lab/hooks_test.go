package lab_test

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/internal/netns"
	"meshflow/internal/testenv"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// The medium is set up for tc here. Generic XDP then attaches and misses the unicast frames, as native XDP on an
// MT7621 misses all. And veth cannot transmit XDP frames, as mlx4.
func TestAHookThatDoesNotWorkFallsBackToTc(t *testing.T) {
	t.Parallel()
	for hook, reason := range map[string]string{
		"xdp-generic": "tc no xdp-generic here: packets arrive, but not at the program",
		"xdp":         "tc no xdp here: the driver cannot both redirect and transmit XDP frames",
	} {
		t.Run(hook, func(t *testing.T) {
			tb := newTestbed(t, topology.Grid(3, 1), "tc")
			a, relay, c := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
			tb.startAll("--hook", hook)
			tb.await(func() error { return errors.Join(a.Ping(c.IPv4), contains(tb.show(relay, "status"), reason)) })
			tb.awaitFast(a, relay, c)
			tb.await(func() error { return contains(tb.show(relay, "status", "--json"), `"hook_proven": true`) })
			tb.check(tb.client(relay).AddFlows("icmp actions=drop"))
			tb.awaitUnreachable(a, c)
		})
	}
}

// enableGROList has an interface merge UDP into lists of segments, as OpenWrt does.
// veth does so only with a timeout, and for a sender without TSO.
func (tb testbed) enableGROList(sender, receiver *netns.End) {
	tb.check(
		sender.Offloads(map[string]bool{"tx-tcp-segmentation": false, "tx-tcp6-segmentation": false, "tx-udp-segmentation": false}),
		receiver.Offloads(map[string]bool{"rx-gro": true, "rx-gro-list": true}),
	)
	_, err := receiver.In.Run("unshare", "--mount", "sh", "-ec",
		"mount -t sysfs sysfs /sys; echo 20000000 >/sys/class/net/"+receiver.Name+"/gro_flush_timeout")
	tb.check(err)
}

// cable is veth with addresses in both families.
func (tb testbed) cable(name string, subnet int, a, b *mesh.Node, mtu int) (near, far *netns.End) {
	near, far = tb.veth(name, a, b, mtu)
	for i, end := range []*netns.End{near, far} {
		tb.addAddresses(end, fmt.Sprintf("10.1.%d.%d/24", subnet, i+1), fmt.Sprintf("fd00:%d::%d/64", subnet, i+1))
	}
	return near, far
}

// burst sends 40 datagrams of 1,000 bytes, and returns how many arrive with each type of service.
func (tb testbed) burst(from, to *mesh.Host, address netip.Addr) map[byte]int {
	tb.Helper()
	var sender, receiver *net.UDPConn
	tb.check(to.Do(func() (err error) {
		receiver, err = net.ListenUDP("udp", &net.UDPAddr{IP: address.AsSlice(), Port: 7})
		return err
	}))
	defer receiver.Close()
	tb.check(from.Do(func() (err error) {
		sender, err = net.DialUDP("udp", nil, receiver.LocalAddr().(*net.UDPAddr))
		return err
	}))
	defer sender.Close()
	tb.setOption(receiver, unix.IPPROTO_IP, unix.IP_RECVTOS, 1)
	if address.Is6() {
		tb.setOption(receiver, unix.IPPROTO_IPV6, unix.IPV6_RECVTCLASS, 1)
	}
	tb.setOption(sender, unix.IPPROTO_UDP, unix.UDP_SEGMENT, 1000)
	for range 4 {
		_, err := sender.Write(make([]byte, 10_000))
		tb.check(err)
	}
	arrived := map[byte]int{}
	tb.check(receiver.SetReadDeadline(time.Now().Add(5 * time.Second)))
	for range 40 {
		control := make([]byte, 64)
		size, _, _, _, err := receiver.ReadMsgUDP(make([]byte, 2000), control)
		if err != nil || size != 1000 {
			break
		}
		tos := control[unix.CmsgLen(0):]
		arrived[tos[0]|tos[3]]++ // a byte, or a number in either byte order
	}
	return arrived
}

func (tb testbed) setOption(conn *net.UDPConn, level, option, value int) {
	raw, err := conn.SyscallConn()
	tb.check(err)
	tb.check(raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), level, option, value) }), err)
}

func TestAFlowRewritesAndCountsEverySegmentOfASuperPacket(t *testing.T) {
	tb := newTestbed(t, topology.New(3), "tc", "ip", "unshare")
	a, relay, c := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	out, in := tb.cable("in", 1, a, relay, 0)
	onward, _ := tb.cable("out", 2, relay, c, 0)
	tb.check(onward.Offloads(map[string]bool{"tx-gso-list": false, "tx-udp-segmentation": false})) // as a radio
	tb.start(a, "--mesh", "in", "--hook", "off")
	tb.start(relay, "--mesh", "in", "--mesh", "out")
	tb.start(c, "--mesh", "out", "--hook", "off")
	tb.awaitFast(a, relay, c)
	tap := testenv.Tap(t, relay.Namespace, in.Index, false)

	const af21 = 18
	for _, kind := range []string{"GSO", "a GRO list"} {
		if kind != "GSO" {
			tb.enableGROList(out, in)
		}
		for family, to := range c.Addresses() {
			match := []string{"udp", "udp6"}[family] + ",udp_dst=7"
			tb.check(tb.client(relay).AddFlows(fmt.Sprintf("reset_counts,%s actions=set_field:%d->ip_dscp,NORMAL", match, af21)))
			tap.Drain()
			if got := tb.burst(a.Self(), c.Self(), to); got[af21<<2] != 40 {
				t.Errorf("%s to %v: by type of service, %v arrived", kind, to, got)
			}
			tb.check(wantSuperPacket(tap), contains(tb.show(relay, "flows"), fmt.Sprintf("n_packets=40, n_bytes=%d,", 40*(1042+20*family))))
		}
	}

	t.Log("a tunnel's super-packets")
	tb.check(out.Offloads(map[string]bool{"tx-tcp-segmentation": true}), in.Offloads(map[string]bool{"rx-gro": false}))
	inner := tb.vxlan(a.Self(), c.Self(), netip.MustParseAddr("10.1.1.1"), netip.MustParseAddr("10.1.2.2"))
	tb.check(tb.client(relay).AddFlows("udp,nw_dst=10.1.2.2,udp_dst=4789 actions=NORMAL"))
	tap.Drain()
	const size, payload, headers = 1 << 20, 1450 - 52, 50 + 14 + 52
	tb.check(a.Transfer(c, inner, size), wantSuperPacket(tap))
	flow := tb.sh(relay, "meshflow flows --instance %s | grep 4789", relay.Instance)
	packets, bytes := tb.findNumber(flow, `n_packets=(\d+)`), tb.findNumber(flow, `n_bytes=(\d+)`)
	if packets < size/payload || bytes < size+size/payload*headers {
		t.Errorf("%d bytes in segments of %d count as %s", size, payload, flow)
	}
}

func wantSuperPacket(tap *netns.Tap) error {
	for _, frame := range tap.Drain() {
		if len(frame) > 1514 {
			return nil
		}
	}
	return errors.New("no super-packet arrived, so this shows nothing")
}

// vxlan joins two hosts by a tunnel between the given addresses, and returns the second's address within it.
func (tb testbed) vxlan(a, b *mesh.Host, near, far netip.Addr) netip.Addr {
	for i, end := range []struct {
		host          *mesh.Host
		local, remote netip.Addr
	}{{a, near, far}, {b, far, near}} {
		_, err := end.host.Run("sh", "-ec", fmt.Sprintf(`ip link del vx 2>/dev/null || true
			ip link add vx mtu 1450 up type vxlan id 7 local %v remote %v dstport 4789
			ip address add 172.16.0.%d/24 dev vx`, end.local, end.remote, i+1))
		tb.check(err)
	}
	return netip.MustParseAddr("172.16.0.2")
}
