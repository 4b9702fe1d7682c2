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

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// newBackhaul is a street whose access router reaches both gateways through one relay. The relay's routes lead to near.
// mtus are those of the cables from access to the relay, and from there to far.
func newBackhaul(t *testing.T, mtus [2]int, relayFlags ...string) *street {
	s := &street{testbed: newTestbed(t, topology.New(4, [2]int{1, 3}), "tc", "nft", "ip", "ping"), uplinks: map[*mesh.Node]*mesh.Uplink{}}
	relay := s.Nodes[2]
	s.near, s.access, s.far = s.Nodes[0], s.Nodes[1], s.Nodes[3]
	s.cable("down", 1, s.access, relay, mtus[0])
	s.cable("up", 2, relay, s.far, mtus[1])
	var errs [5]error
	s.internet, errs[0] = s.AddInternet()
	s.client, errs[1] = s.access.AddClient()
	s.uplinks[s.near], errs[2] = s.near.AddUplink(s.internet, true)
	s.uplinks[s.far], errs[3] = s.far.AddUplink(s.internet, true)
	s.downloads, errs[4] = load.Serve(s.internet)
	s.check(errs[:]...)
	t.Cleanup(func() { s.downloads.Stop() })

	gateway := []string{"--discovery-trust", "any", "--announce", "0.0.0.0/0", "--announce", "::/0"}
	s.start(s.near, gateway...)
	s.start(s.access, append(s.client.Announce(), "--discovery-trust", "any", "--mesh", "down")...)
	costs := mesh.Each("--olsr-link-cost", []string{"mesh0 1", "up 1.9"}) // far is less than a hop further
	s.start(relay, slices.Concat(relayFlags, costs, []string{"--discovery-trust", "any", "--mesh", "down", "--mesh", "up"})...)
	s.awaitShown(relay, "routes", "0.0.0.0/0 10.0.0.1 ", "::/0 2001:db8::1 ")
	s.awaitShown(s.access, "routes", "0.0.0.0/0", "::/0")
	s.start(s.far, append(gateway, "--mesh", "up")...)
	_, err := s.near.StartController()
	s.check(err)
	s.await(func() error { return s.near.Controls(4) })
	s.open(s.near)
	return s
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

func dialUDP(from *mesh.Host, to netip.AddrPort) (conn *net.UDPConn, err error) {
	err = from.Do(func() (err error) { conn, err = net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to)); return err })
	return conn, err
}

// openUDP returns both ends of a connection through a gateway. The server's hears of ICMP errors.
func (s *street) openUDP(gateway *mesh.Node, to netip.Addr) (client, server *net.UDPConn) {
	s.Helper()
	s.check(s.internet.Do(func() (err error) { server, err = net.ListenUDP("udp", &net.UDPAddr{IP: to.AsSlice()}); return err }))
	s.Cleanup(func() { s.check(server.Close()) })
	var seen netip.AddrPort
	s.await(func() (err error) { // for its first half minute, a router takes UDP connections for older than itself
		client, err = dialUDP(s.client, server.LocalAddr().(*net.UDPAddr).AddrPort())
		if err != nil {
			return err
		}
		_, err = client.Write([]byte("hello"))
		s.check(err, server.SetReadDeadline(time.Now().Add(time.Second)))
		_, seen, err = server.ReadFromUDPAddrPort(make([]byte, 5))
		if !slices.Contains(s.uplinks[gateway].Outside, seen.Addr()) {
			return errors.Join(fmt.Errorf("the server sees %v", seen), err, client.Close(), mesh.Pause(s.Context(), time.Second))
		}
		return nil
	})
	raw, err := server.SyscallConn()
	s.check(err)
	peer := unix.Sockaddr(&unix.SockaddrInet6{Addr: seen.Addr().As16(), Port: int(seen.Port())})
	if to.Is4() {
		peer = &unix.SockaddrInet4{Addr: seen.Addr().As4(), Port: int(seen.Port())}
	}
	s.check(raw.Control(func(fd uintptr) { err = unix.Connect(int(fd), peer) }), err)
	return client, server
}

func (s *street) download(gateway *mesh.Node) {
	s.Helper()
	for _, c := range s.open(gateway) {
		_, err := c.Get(1 << 20)
		s.check(err)
	}
}

func TestICMPErrorsFollowTheirConnectionsGateway(t *testing.T) {
	s := newBackhaul(t, [2]int{1420, 1500})
	s.rule("pin", s.far)
	s.download(s.far)
	for family, to := range s.internet.Addresses() {
		client, server := s.openUDP(s.far, to)
		s.await(func() error { // from the relay, which has never seen the connection outside its tunnel
			_, _ = server.Write(make([]byte, 1440)) // or it reports the error for the last
			return contains(s.pathMTU(s.internet, s.uplinks[s.far].Outside[family]), "mtu 1420")
		})
		s.check(client.Close())
		s.await(func() error { // from the client
			if _, err := server.Write([]byte("anyone?")); !errors.Is(err, syscall.ECONNREFUSED) {
				return errors.Join(errors.New("the server does not hear that the port is closed"), err)
			}
			return nil
		})
	}

	t.Log("the router's own tunnel, with TCP inside")
	s.sh(s.far, `nft 'add table ip vpn; add chain ip vpn in { type nat hook prerouting priority dstnat; }
		add rule ip vpn in iifname wan udp dport 4789 dnat to 10.1.1.1'`)
	s.check(s.near.API("PUT", "/api/v1/gateway-rules/own", map[string]any{"source": "10.1.1.1", "action": "pin", "gateway": s.far.IPv4}, nil))
	inner := s.vxlan(s.access.Self(), s.internet, netip.MustParseAddr("10.1.1.1"), s.internet.IPv4)
	_, err := s.internet.Run("ip", "link", "set", "vx", "type", "vxlan", "remote", s.uplinks[s.far].Outside[0].String())
	s.check(err)
	s.await(func() error {
		before, _ := s.uplinks[s.far].Bytes()
		s.check(s.access.Self().Transfer(s.internet, inner, 1<<20))
		if after, err := s.uplinks[s.far].Bytes(); after-before < 1<<20 {
			return errors.Join(errors.New("the pinned gateway did not carry it"), err)
		}
		return nil
	})
}

func TestDownloadsCrossANarrowLinkBehindALegacyRelay(t *testing.T) {
	s := newBackhaul(t, [2]int{1420, 1500}, "--hook", "off")
	s.rule("pin", s.far)
	s.download(s.far)
}

func TestATunnelFitsTheNarrowestLinkOnItsWay(t *testing.T) {
	s := newBackhaul(t, [2]int{1500, 1340})
	s.ignoreTooBig(s.access)
	s.rule("pin", s.far)
	s.download(s.far)
	for _, server := range s.internet.Addresses() {
		s.check(s.client.Transfer(s.internet, server, 1<<20))
	}
	s.check(contains(s.pathMTU(s.client, s.internet.IPv4), "mtu 1312"), contains(s.pathMTU(s.client, s.internet.IPv6), "mtu 1292"))
	s.check(contains(s.show(s.access, "status", "--json"), `"tunnel_mtu": 1340`))
}

// ignoreTooBig does what a stateful firewall does to an error about a packet that it has never seen.
func (tb testbed) ignoreTooBig(n *mesh.Node) {
	tb.sh(n, `nft 'add table inet wall; add chain inet wall input { type filter hook input priority 0; }
		add rule inet wall input iifname down icmp type destination-unreachable drop
		add rule inet wall input iifname down icmpv6 type packet-too-big drop'`)
}

func TestAControllerWithNothingToBalanceLeavesThePathMTUAlone(t *testing.T) {
	s := newBackhaul(t, [2]int{1500, 1500})
	s.await(func() error {
		s.download(s.near)
		return contains(s.show(s.access, "status"), "EXIT CONNECTIONS")
	})
	for _, server := range s.internet.Addresses() {
		s.check(s.client.Transfer(s.internet, server, 1<<20))
		if route := s.pathMTU(s.client, server); strings.Contains(route, "mtu") {
			t.Error(route)
		}
	}
	if _, server := s.connect(s.client, s.internet); s.segmentSize(server) != 1448 {
		t.Errorf("the server sends segments of %d bytes", s.segmentSize(server))
	}
}
