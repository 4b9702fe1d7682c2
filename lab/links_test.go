package lab_test

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshflow/internal/testenv"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
	"meshflow/olsr/wire"
)

// Conflicts are confirmed and cleared after a few of these intervals.
var fastOLSR = []string{"--olsr-hello-interval", "300ms", "--olsr-tc-interval", "600ms"}

const fastOlsrd = "InterfaceDefaults\n{\nHelloInterval 0.3\nTcInterval 0.6\n%s\n}"

// deliver sends one UDP packet of an IP size, and fails unless it arrives.
func (tb testbed) deliver(from, to *mesh.Node, address netip.Addr, size int) error {
	var receiver *net.UDPConn
	tb.check(to.Do(func() (err error) {
		receiver, err = net.ListenUDP("udp", &net.UDPAddr{IP: address.AsSlice()})
		return err
	}))
	defer receiver.Close()
	sender, err := from.Dial(tb.Context(), "udp", receiver.LocalAddr().String())
	if err != nil {
		return err
	}
	defer sender.Close()
	headers := 28
	if address.Is6() {
		headers = 48
	}
	payload := make([]byte, size-headers)
	if _, err := sender.Write(payload); err != nil {
		return err
	}
	tb.check(receiver.SetReadDeadline(time.Now().Add(200 * time.Millisecond)))
	if _, err := receiver.Read(payload); err != nil {
		return fmt.Errorf("%d bytes from %s do not reach %v: %w", size, from.Name, address, err)
	}
	return nil
}

func (tb testbed) awaitDelivery(from, to *mesh.Node, size int) {
	tb.Helper()
	for _, address := range to.Addresses() {
		tb.await(func() error { return tb.deliver(from, to, address, size) })
	}
}

// broadcastOLSR sends messages from a node, beside those of its daemon.
func (tb testbed) broadcastOLSR(from *mesh.Node, messages ...wire.Message) {
	conn, err := from.Dial(tb.Context(), "udp", fmt.Sprint("10.0.255.255:", wire.Port))
	tb.check(err)
	defer conn.Close()
	_, err = conn.Write(wire.Packet{Messages: messages}.Append(nil))
	tb.check(err)
}

func (tb testbed) awaitLogged(n *mesh.Node, parts ...string) {
	tb.Helper()
	tb.await(func() error {
		log, err := os.ReadFile(n.LogPath())
		return errors.Join(err, contains(string(log), parts...))
	})
}

func (tb testbed) awaitNotShown(n *mesh.Node, command, part string) {
	tb.Helper()
	tb.await(func() error {
		if text := tb.show(n, command); strings.Contains(text, part) {
			return fmt.Errorf("%s still shows %q:\n%s", n.Name, part, text)
		}
		return nil
	})
}

func TestADatabaseSyncMessageThatOlsrdRelaysIsIgnored(t *testing.T) {
	needOlsrd(t)
	tb := newTestbed(t, topology.New(3, [2]int{1, 2}), "off")
	sender, relay, far := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	near, end := tb.veth("eth0", relay, far, 0)
	tb.addAddresses(near, "10.1.0.2/24")
	tb.addAddresses(end, "10.1.0.3/24")
	cable := testenv.Tap(t, far.Namespace, end.Index, true)
	tb.start(sender)
	tb.check(relay.StartOlsrd(4, fmt.Sprintf(fastOlsrd, `Mode "ether"`)+"\nInterface \"eth0\"\n{\n}"))
	_, err := far.StartMeshflowBare("--mesh", "eth0")
	tb.check(err)
	tb.awaitShown(far, "routes", "10.0.0.1/32")

	tc := func(originator string, ttl uint8, seq uint16) wire.Message {
		body := wire.TC{Neighbors: []wire.Entry{{Addr: sender.IPv4, Quality: wire.Quality{255, 255}}}}.Encode(wire.TypeLQTC)
		return wire.Message{
			Type: wire.TypeLQTC, Validity: wire.TimeOf(time.Minute), Originator: netip.MustParseAddr(originator),
			TTL: ttl, Seq: seq, Body: body,
		}
	}
	summarized := wire.Packet{Messages: []wire.Message{tc("10.9.9.1", 0, 1)}}.Append(nil)
	var seq uint16
	tb.await(func() error {
		seq++
		tb.broadcastOLSR(sender, wire.Message{Type: 222, Originator: sender.IPv4, TTL: 1, Seq: seq, Body: summarized})
		if !slices.ContainsFunc(cable.Drain(), func(frame []byte) bool { return bytes.Contains(frame, summarized) }) {
			return errors.New("olsrd has not relayed the summary")
		}
		return nil
	})
	// A flooded message that follows it shows when the far router has read it.
	tb.await(func() error {
		seq++
		tb.broadcastOLSR(sender, tc("10.9.9.2", 9, seq))
		return contains(tb.show(far, "topology"), "10.9.9.2")
	})
	if shown := tb.show(far, "topology"); strings.Contains(shown, "10.9.9.1") {
		t.Errorf("the relayed message was accepted:\n%s", shown)
	}
}

func TestRefusedAnnouncementsAreLoggedAndListed(t *testing.T) {
	tb := newTestbed(t, topology.Grid(2, 1), "off")
	n, peer := tb.Nodes[0], tb.Nodes[1]
	denied := []string{"192.168.1.0/24", "192.168.2.0/24", "192.168.3.0/24"}
	tb.start(n, "--olsr-filter", "deny 192.168.0.0/16")
	tb.start(peer, mesh.Each("--announce", denied)...)
	tb.await(tb.Converged)
	tb.broadcastOLSR(peer, wire.Message{Type: wire.TypeHNA, Validity: wire.TimeOf(time.Hour), Originator: peer.IPv4, TTL: 9, Body: []byte{
		172, 16, 5, 77, 255, 255, 255, 0,
		172, 0, 6, 0, 255, 0, 255, 0,
	}})
	for _, network := range denied {
		tb.awaitLogged(n, "a filter denies "+network+" of 10.0.0.2")
		tb.awaitShown(n, "routes", network+" 10.0.0.2 filter: deny 192.168.0.0/16")
	}
	tb.awaitLogged(n, "10.0.0.2 announces 172.16.5.77/24", "10.0.0.2 announces 172.0.6.0/255.0.255.0")
	tb.awaitShown(n, "routes", "172.16.5.0/24 10.0.0.2 mesh0", "172.0.6.0/255.0.255.0 10.0.0.2 the netmask has holes")
	if n.HasRoute(netip.MustParseAddr("172.0.6.1")) == nil {
		t.Error("a netmask with holes has become a route")
	}
}

// readdress gives a node the mesh addresses that another was built with.
func (tb testbed) readdress(n *mesh.Node, like *mesh.Node) {
	tb.sh(n, "ip address flush dev mesh0 scope global; ip address add %v/16 dev mesh0; ip address add %v/64 dev mesh0 nodad",
		like.IPv4, like.IPv6)
}

func (tb testbed) awaitConflict(n *mesh.Node, address netip.Addr, own bool) {
	tb.Helper()
	tb.await(func() error {
		type conflict struct {
			Address netip.Addr
			Own     bool
		}
		var status struct {
			OLSR []struct{ Conflicts []conflict }
		}
		err := n.Query(&status, "status")
		for _, family := range status.OLSR {
			if slices.Contains(family.Conflicts, conflict{address, own}) {
				return nil
			}
		}
		return errors.Join(err, fmt.Errorf("%s names the conflicts %v", n.Name, status.OLSR))
	})
	tb.awaitShown(n, "status", address.String()+" duplicate address")
	tb.awaitLogged(n, "address conflict", "address="+address.String()+" routers=")
}

func TestNeighborsWithOneAddressReportItUntilItIsChanged(t *testing.T) {
	tb := newTestbed(t, topology.Grid(2, 1), "tc", "ip")
	first, second := tb.Nodes[0], tb.Nodes[1]
	tb.readdress(second, first)
	for _, n := range tb.Nodes {
		tb.start(n, fastOLSR...)
	}
	for _, n := range tb.Nodes {
		tb.awaitConflict(n, first.IPv4, true)
		tb.awaitConflict(n, first.IPv6, true)
	}
	tb.readdress(second, second)
	for _, n := range tb.Nodes {
		tb.awaitNotShown(n, "status", "CONFLICT")
	}
	tb.awaitLogged(first, "an address conflict is over")
	tb.await(tb.Converged)
}

func TestADuplicateAddressOnOlsrdIsNamedAndCarriesNoTransit(t *testing.T) {
	needOlsrd(t)
	// The two routers with one address are the ends of a line, which would therefore look like a ring.
	tb := newTestbed(t, topology.Grid(7, 1), "off", "ip")
	duplicate, legacyDuplicate := tb.Nodes[0], tb.Nodes[6]
	tb.readdress(legacyDuplicate, duplicate)
	tb.check(legacyDuplicate.StartOlsrd(4, fmt.Sprintf(fastOlsrd, "")))
	for _, n := range tb.Nodes[:6] {
		tb.start(n, append([]string{"--olsr-family", "ipv4"}, fastOLSR...)...)
	}
	tb.awaitConflict(duplicate, duplicate.IPv4, true)
	for _, n := range tb.Nodes[1:6] {
		tb.awaitConflict(n, duplicate.IPv4, false)
	}
	from, to := tb.Nodes[1], tb.Nodes[5]
	tb.awaitShown(from, "routes", "10.0.0.6/32 10.0.0.3 mesh0 4")
	tb.await(func() error { return from.Ping(to.IPv4) })
}

// In a triangle, nodes 0 and 1 have a direct link and a longer way.
func newTriangle(t *testing.T, hook string) testbed {
	return newTestbed(t, topology.New(3, [2]int{1, 2}, [2]int{1, 3}, [2]int{2, 3}), hook, "ip")
}

func TestANarrowLinkIsShownAvoidedAndUsedAgain(t *testing.T) {
	tb := newTriangle(t, "tc")
	a, b, detour := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	tb.check(tb.Medium.SetMTU(a.Station, b.Station, 1300))
	tb.startAll()
	for _, n := range []*mesh.Node{a, b} {
		tb.awaitShown(n, "neighbors", "symmetric,narrow(1300)")
	}
	tb.check(contains(tb.show(a, "neighbors", "--json"), `"narrow_mtu": 1300`))
	tb.awaitDelivery(a, b, 1500)

	// As the only way, it still carries what fits.
	tb.check(tb.SetCut(a, detour, true))
	tb.awaitDelivery(a, b, 1300)

	tb.check(tb.Medium.SetMTU(a.Station, b.Station, 0))
	tb.awaitNotShown(a, "neighbors", "narrow")
	tb.awaitDelivery(a, b, 1500)
}

func TestOlsrdWithoutIPv6AvoidsANarrowLink(t *testing.T) {
	needOlsrd(t)
	tb := newTriangle(t, "off")
	n, legacy := tb.Nodes[0], tb.Nodes[1]
	tb.check(legacy.Sysctl("ipv6/conf/mesh0/disable_ipv6", "1"), tb.Medium.SetMTU(legacy.Station, n.Station, 1000))
	tb.check(legacy.StartOlsrd(4, fmt.Sprintf(fastOlsrd, "")))
	tb.start(n)
	tb.start(tb.Nodes[2])
	tb.awaitShown(n, "neighbors", "narrow(1000)")
	tb.await(func() error { return tb.deliver(legacy, n, n.IPv4, 1500) })
}

func TestANeighborWithALowerMTUMakesALinkNarrow(t *testing.T) {
	tb := newTriangle(t, "off")
	tb.sh(tb.Nodes[1], "ip link set mesh0 mtu 1400")
	tb.startAll()
	// veth accepts four bytes more, the size of a VLAN tag. Those come back in fragments.
	tb.awaitShown(tb.Nodes[0], "neighbors", "narrow(1404)")
	if shown := tb.show(tb.Nodes[1], "neighbors"); strings.Contains(shown, "narrow") {
		t.Errorf("all that this end sends arrives, but it shows:\n%s", shown)
	}
}

// changeMAC returns the new address as `meshflow ports` prints it.
func (tb testbed) changeMAC(n, neighbor *mesh.Node) string {
	mac := n.Station.MAC
	mac[1]++
	tb.check(tb.Medium.SetMAC(neighbor.Station, n.Station, mac))
	tb.sh(n, "ip link set mesh0 address %v", net.HardwareAddr(mac[:]))
	return net.HardwareAddr(mac[:]).String()
}

func TestTrafficAndThePortFollowANeighborsNewMAC(t *testing.T) {
	t.Parallel()
	for _, how := range []string{"announced", "unannounced", "after the link has failed"} {
		t.Run(how, func(t *testing.T) {
			tb := newTestbed(t, topology.Grid(2, 1), "tc", "ip")
			n, peer := tb.Nodes[0], tb.Nodes[1]
			// Neither the kernel's own checks nor a HELLO will find the new address.
			for _, node := range tb.Nodes {
				tb.check(node.Sysctl("ipv4/neigh/mesh0/delay_first_probe_time", "3600", "ipv6/neigh/mesh0/delay_first_probe_time", "3600"))
			}
			tb.start(n, append([]string{fmt.Sprint("--link-probes=", how != "announced")}, slowOLSR...)...)
			daemon := tb.start(peer, append([]string{"--hook", "off"}, slowOLSR...)...)
			tb.awaitDelivery(n, peer, 100)
			tb.await(func() error { return contains(tb.show(n, "ports", "--json"), `"10.0.0.2", "2001:db8::2"`) })
			port := tb.port(n, peer).Number
			if how != "announced" {
				tb.awaitNeighbor(n, peer.IPv4, probesWork)
			}
			stream, err := n.Stream(peer, peer.IPv4, 5*time.Millisecond)
			tb.check(err, daemon.Signal(syscall.SIGSTOP))
			defer stream.Stop()

			switch how {
			case "unannounced":
				tb.check(peer.Sysctl("ipv4/conf/mesh0/arp_notify", "0", "ipv6/conf/mesh0/ndisc_notify", "0"))
			case "after the link has failed":
				tb.check(tb.SetCut(n, peer, true))
				tb.awaitNeighbor(n, peer.IPv4, func(row neighborRow) bool { return row.Probes == "failed" })
				tb.check(tb.SetCut(n, peer, false))
			}
			mac := tb.changeMAC(peer, n)
			tb.awaitDelivery(n, peer, 100)
			tb.awaitShown(n, "ports", fmt.Sprint(port, " mesh0 10.0.0.2 ", mac, " up"))
			if ports := tb.show(n, "ports"); strings.Count(ports, "mesh0") != 1 {
				t.Errorf("the neighbour has more than one port:\n%s", ports)
			}
		})
	}
}
