package lab_test

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/internal/netns"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// In newBackhaul's mesh the access router reaches both gateways through one relay. The relay's routes lead to near.
// mtus are those of the cables from access to the relay, and from there to far.
func newBackhaul(t *testing.T, mtus [2]int, relayFlags ...string) *egressTestbed {
	g := topology.New(4, [2]int{1, 3})
	tb := &egressTestbed{testbed: newTestbed(t, g, "tc", "nft", "ip", "ping")}
	relay := tb.Nodes[2]
	tb.near, tb.access, tb.far = tb.Nodes[0], tb.Nodes[1], tb.Nodes[3]
	tb.cable("down", 1, tb.access, relay, mtus[0])
	tb.cable("up", 2, relay, tb.far, mtus[1])
	tb.addClientAndUplinks()

	gateway := []string{"--discovery-trust", "any", "--announce", "0.0.0.0/0", "--announce", "::/0"}
	tb.start(tb.near, gateway...)
	tb.start(tb.access, append(tb.client.Announce(), "--discovery-trust", "any", "--mesh", "down")...)
	costs := mesh.Each("--olsr-link-cost", []string{"mesh0 1", "up 1.9"}) // far is less than a hop further
	tb.start(relay, slices.Concat(relayFlags, costs, []string{"--discovery-trust", "any", "--mesh", "down", "--mesh", "up"})...)
	tb.awaitShown(relay, "routes", "0.0.0.0/0 10.0.0.1 ", "::/0 2001:db8::1 ")
	tb.awaitShown(tb.access, "routes", "0.0.0.0/0", "::/0")
	tb.start(tb.far, append(gateway, "--mesh", "up")...)
	_, err := tb.near.StartController()
	tb.check(err)
	tb.await(func() error { return tb.near.Controls(4) })
	tb.open(tb.near)
	return tb
}

func (tb testbed) pathMTU(from *mesh.Host, to netip.Addr) string {
	route, err := from.Run("ip", "route", "get", to.String())
	tb.check(err)
	return route
}

func (tb testbed) awaitPathMTU(from *mesh.Host, to netip.Addr, want int) {
	tb.Helper()
	tb.await(func() error {
		_, _ = from.Run("ping", "-c", "1", "-W", "0.2", "-M", "do", "-s", "1450", to.String()) // it is meant to be refused
		return contains(tb.pathMTU(from, to), fmt.Sprint("mtu ", want))
	})
}

func dialUDP(from *mesh.Host, to netip.AddrPort) (*net.UDPConn, error) {
	return netns.Get(from.Namespace, func() (*net.UDPConn, error) { return net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to)) })
}

// openUDP returns both ends of a connection through a gateway. The server's end receives ICMP errors.
func (tb *egressTestbed) openUDP(gateway *mesh.Node, to netip.Addr) (client, server *net.UDPConn) {
	tb.Helper()
	tb.check(tb.internet.Do(func() (err error) { server, err = net.ListenUDP("udp", &net.UDPAddr{IP: to.AsSlice()}); return err }))
	tb.Cleanup(func() { tb.check(server.Close()) })
	var seen netip.AddrPort
	tb.await(func() (err error) { // for its first half minute, a router assumes that a UDP connection is older than itself
		client, err = dialUDP(tb.client, server.LocalAddr().(*net.UDPAddr).AddrPort())
		if err != nil {
			return err
		}
		_, err = client.Write([]byte("hello"))
		tb.check(err, server.SetReadDeadline(time.Now().Add(time.Second)))
		_, seen, err = server.ReadFromUDPAddrPort(make([]byte, 5))
		if !slices.Contains(tb.uplinks[gateway].Outside, seen.Addr()) {
			return errors.Join(fmt.Errorf("the server sees %v", seen), err, client.Close(), mesh.Pause(tb.Context(), time.Second))
		}
		return nil
	})
	raw, err := server.SyscallConn()
	tb.check(err)
	peer := unix.Sockaddr(&unix.SockaddrInet6{Addr: seen.Addr().As16(), Port: int(seen.Port())})
	if to.Is4() {
		peer = &unix.SockaddrInet4{Addr: seen.Addr().As4(), Port: int(seen.Port())}
	}
	tb.check(raw.Control(func(fd uintptr) { err = unix.Connect(int(fd), peer) }), err)
	return client, server
}

func (tb *egressTestbed) download(gateway *mesh.Node) {
	tb.Helper()
	for _, c := range tb.open(gateway) {
		_, err := c.Get(1 << 20)
		tb.check(err)
	}
}

func TestICMPErrorsFollowTheirConnectionsGateway(t *testing.T) {
	tb := newBackhaul(t, [2]int{1420, 1500})
	tb.setRule("pin", tb.far)
	tb.download(tb.far)
	for family, to := range tb.internet.Addresses() {
		client, server := tb.openUDP(tb.far, to)
		tb.await(func() error { // from the relay, which has never seen the connection outside its tunnel
			_, _ = server.Write(make([]byte, 1440)) // or it reports the error for the last
			return contains(tb.pathMTU(tb.internet, tb.uplinks[tb.far].Outside[family]), "mtu 1420")
		})
		tb.check(client.Close())
		tb.await(func() error { // from the client
			if _, err := server.Write([]byte("anyone?")); !errors.Is(err, syscall.ECONNREFUSED) {
				return errors.Join(errors.New("the server does not learn that the port is closed"), err)
			}
			return nil
		})
	}

	t.Log("the router's own tunnel, with TCP inside")
	tb.sh(tb.far, `nft 'add table ip vpn; add chain ip vpn in { type nat hook prerouting priority dstnat; }
		add rule ip vpn in iifname wan udp dport 4789 dnat to 10.1.1.1'`)
	rule := map[string]any{"source": "10.1.1.1", "action": "pin", "gateway": tb.far.IPv4}
	tb.check(tb.near.API("PUT", "/api/v1/gateway-rules/own", rule, nil))
	inner := tb.vxlan(tb.access.Self(), tb.internet, netip.MustParseAddr("10.1.1.1"), tb.internet.IPv4)
	_, err := tb.internet.Run("ip", "link", "set", "vx", "type", "vxlan", "remote", tb.uplinks[tb.far].Outside[0].String())
	tb.check(err)
	tb.await(func() error {
		before, _ := tb.uplinks[tb.far].Bytes()
		tb.check(tb.access.Self().Transfer(tb.internet, inner, 1<<20))
		if after, err := tb.uplinks[tb.far].Bytes(); after-before < 1<<20 {
			return errors.Join(errors.New("the pinned gateway did not carry it"), err)
		}
		return nil
	})
}

func TestDownloadsCrossANarrowLinkBehindALegacyRelay(t *testing.T) {
	tb := newBackhaul(t, [2]int{1420, 1500}, "--hook", "off")
	tb.setRule("pin", tb.far)
	tb.download(tb.far)
}

func TestATunnelFitsTheNarrowestLinkOnItsWay(t *testing.T) {
	tb := newBackhaul(t, [2]int{1500, 1340})
	tb.ignoreTooBig(tb.access)
	tb.setRule("pin", tb.far)
	tb.download(tb.far)
	for _, server := range tb.internet.Addresses() {
		tb.check(tb.client.Transfer(tb.internet, server, 1<<20))
	}
	tb.check(contains(tb.pathMTU(tb.client, tb.internet.IPv4), "mtu 1312"), contains(tb.pathMTU(tb.client, tb.internet.IPv6), "mtu 1292"))
	tb.check(contains(tb.show(tb.access, "status", "--json"), `"tunnel_mtu": 1340`))
}

// ignoreTooBig does what a stateful firewall does to an error about a packet that it has never seen.
func (tb testbed) ignoreTooBig(n *mesh.Node) {
	tb.sh(n, `nft 'add table inet wall; add chain inet wall input { type filter hook input priority 0; }
		add rule inet wall input iifname down icmp type destination-unreachable drop
		add rule inet wall input iifname down icmpv6 type packet-too-big drop'`)
}

func TestAControllerWithNothingToBalanceLeavesThePathMTUAlone(t *testing.T) {
	tb := newBackhaul(t, [2]int{1500, 1500})
	tb.await(func() error {
		tb.download(tb.near)
		return contains(tb.show(tb.access, "status"), "EXIT CONNECTIONS")
	})
	for _, server := range tb.internet.Addresses() {
		tb.check(tb.client.Transfer(tb.internet, server, 1<<20))
		if route := tb.pathMTU(tb.client, server); strings.Contains(route, "mtu") {
			t.Error(route)
		}
	}
	if _, server := tb.connect(tb.client, tb.internet); tb.segmentSize(server) != 1448 {
		t.Errorf("the server sends segments of %d bytes", tb.segmentSize(server))
	}
}
