package lab_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"meshflow/internal/netns"
	"meshflow/internal/testenv"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// A burstTestbed is a line of three routers with a sender at one end and a receiver at the other.
type burstTestbed struct {
	testbed
	source, sink     *mesh.Node
	sender, receiver *mesh.Host
	lastPort         uint16
}

func newBurstTestbed(t *testing.T) *burstTestbed {
	b := &burstTestbed{testbed: newTestbed(t, topology.Grid(3, 1), "tc", "ethtool", "ip", "unshare"), lastPort: 5000}
	b.source, b.sink = b.Nodes[0], b.Nodes[2]
	var err1, err2 error
	b.sender, err1 = b.source.AddClient()
	b.receiver, err2 = b.sink.AddClient()
	b.check(err1, err2)
	b.start(b.source, "--discovery-trust", "any", "--multicast", mesh.ClientInterface)
	b.start(b.Nodes[1], "--discovery-trust", "any")
	b.start(b.sink, "--discovery-trust", "any", "--multicast", mesh.ClientInterface)
	b.startController(b.Nodes[1], 3)
	b.await(b.Converged)
	return b
}

func (b *burstTestbed) shell(ns *netns.Namespace, format string, args ...any) {
	b.Helper()
	_, err := ns.Run("unshare", "--mount", "sh", "-ec", "mount -t sysfs sysfs /sys; "+fmt.Sprintf(format, args...))
	b.check(err)
}

// enableGRO has a veth merge what arrives within 2 ms, as a network card's poll does.
func (b *burstTestbed) enableGRO(ns *netns.Namespace, device, features string) {
	b.Helper()
	b.shell(ns, "ethtool -K %[1]s gro on %[2]s; echo 2000000 >/sys/class/net/%[1]s/gro_flush_timeout", device, features)
}

// A burstStream is one group's sockets.
type burstStream struct {
	to               netip.AddrPort
	sender, receiver *net.UDPConn
}

// open returns once the group's datagrams arrive, in the mode asked for.
func (b *burstTestbed) open(group netip.Addr, mode string) *burstStream {
	b.lastPort++
	s := &burstStream{to: netip.AddrPortFrom(group, b.lastPort)}
	network := map[bool]string{true: "udp4", false: "udp6"}[group.Is4()]
	b.check(b.receiver.Do(func() (err error) {
		s.receiver, err = net.ListenMulticastUDP(network, nil, net.UDPAddrFromAddrPort(s.to))
		return err
	}))
	b.check(b.sender.Do(func() (err error) {
		s.sender, err = net.ListenUDP(network, nil)
		return err
	}))
	b.Cleanup(func() { _, _ = s.sender.Close(), s.receiver.Close() })
	if group.Is4() {
		b.check(ipv4.NewPacketConn(s.sender).SetMulticastTTL(3))
	} else {
		b.check(ipv6.NewPacketConn(s.sender).SetMulticastHopLimit(3))
	}
	b.await(func() error {
		_, err := s.sender.WriteToUDPAddrPort([]byte{0}, s.to)
		b.check(err, s.receiver.SetReadDeadline(time.Now().Add(20*time.Millisecond)))
		if _, err := s.receiver.Read(make([]byte, 1)); err != nil {
			return err
		}
		return b.source.Serves(map[string]int{mode: 1}, group)
	})
	return s
}

// burst returns datagrams that all differ. The last is shorter, as a super-packet's may be.
func burst(first, count, size int) (datagrams [][]byte) {
	for i := range count {
		datagrams = append(datagrams, bytes.Repeat(binary.BigEndian.AppendUint16(nil, uint16(first+i)), size/2))
	}
	datagrams[count-1] = datagrams[count-1][:size-3]
	return datagrams
}

func (s *burstStream) sendEach(datagrams [][]byte) error {
	for _, d := range datagrams {
		if _, err := s.sender.WriteToUDPAddrPort(d, s.to); err != nil {
			return err
		}
	}
	return nil
}

// sendAsOne leaves segmentation to the network card, with UDP_SEGMENT.
func (s *burstStream) sendAsOne(datagrams [][]byte) error {
	header := unix.Cmsghdr{Level: unix.SOL_UDP, Type: unix.UDP_SEGMENT}
	header.SetLen(unix.CmsgLen(2))
	control, _ := binary.Append(nil, binary.NativeEndian, header)
	control = binary.NativeEndian.AppendUint16(control, uint16(len(datagrams[0])))
	_, _, err := s.sender.WriteMsgUDPAddrPort(bytes.Join(datagrams, nil), control, s.to)
	return err
}

func (s *burstStream) receive(datagrams [][]byte) error {
	missing := map[string]bool{}
	for _, d := range datagrams {
		missing[string(d)] = true
	}
	if err := s.receiver.SetReadDeadline(time.Now().Add(10 * time.Second)); err != nil {
		return err
	}
	buffer := make([]byte, 1<<16)
	for len(missing) > 0 {
		size, err := s.receiver.Read(buffer)
		if err != nil {
			return fmt.Errorf("%d of %d datagrams are missing: %w", len(missing), len(datagrams), err)
		}
		if size > 1 && !missing[string(buffer[:size])] { // open sends single bytes
			return fmt.Errorf("a datagram of %d bytes was never sent, or has come twice", size)
		}
		delete(missing, string(buffer[:size]))
	}
	return nil
}

// wantAll sends 400 datagrams in each family, in bursts.
func (b *burstTestbed) wantAll(name, mode string, perBurst, size int, send func(*burstStream, [][]byte) error) {
	b.Helper()
	for _, group := range mesh.Groups(1) {
		s := b.open(group, mode)
		for sent := 0; sent < 400; sent += perBurst {
			datagrams := burst(sent, perBurst, size)
			b.check(send(s, datagrams))
			if err := s.receive(datagrams); err != nil {
				b.Errorf("%s, to %v: %v", name, group, err)
				break
			}
		}
	}
}

func TestMulticastSuperPacketsArriveAsTheirDatagrams(t *testing.T) {
	b := newBurstTestbed(t)
	each, asOne := (*burstStream).sendEach, (*burstStream).sendAsOne
	b.check(b.Nodes[1].AllowGroups("unicast", 1e9))
	b.wantAll("UDP_SEGMENT", "unicast", 10, 100, asOne)
	b.wantAll("UDP_SEGMENT of 56 kB", "unicast", 40, 1400, asOne)

	b.shell(b.sender.Namespace, "ethtool -K eth0 tx off") // else veth leaves GRO out, and checksums unfinished
	b.enableGRO(b.source.Namespace, mesh.ClientInterface, "rx-gro-list on")
	b.wantAll("rx-gro-list", "unicast", 10, 100, each)
	b.wantAll("rx-gro-list of 56 kB", "unicast", 40, 1400, each)
	b.enableGRO(b.source.Namespace, mesh.ClientInterface, "rx-gro-list off rx-udp-gro-forwarding on")
	b.wantAll("rx-udp-gro-forwarding", "unicast", 10, 100, each)

	b.shell(b.source.Namespace, `ip address flush dev lan; ip link set lan down; ip link set lan name port up
		ip link add lan up type bridge; ip link set port master lan
		ip address add %v/24 dev lan; ip address add %v/64 dev lan nodad`, b.sender.IPv4.Prev(), b.sender.IPv6.Prev())
	b.enableGRO(b.source.Namespace, "port", "rx-gro-list on")
	b.wantAll("a bridge above rx-gro-list", "unicast", 10, 100, each)

	b.shell(b.Medium.Namespace, "ethtool -K p%x tx off", b.sink.Station.MAC[:])
	b.enableGRO(b.sink.Namespace, mesh.Interface, "rx-gro-list on")
	arrivals := testenv.Tap(t, b.sink.Namespace, b.meshIndex(b.sink), false)
	for _, mode := range []string{"unicast", "tree"} {
		b.check(b.Nodes[1].AllowGroups(mode, 1e9))
		b.wantAll(mode+" copies merged at the far router", mode, 10, 1000, each)
		const largestFrame = 1514
		if !slices.ContainsFunc(arrivals.Drain(), func(frame []byte) bool { return len(frame) > largestFrame }) {
			t.Errorf("the far router has merged no %s copies, so the test shows nothing", mode)
		}
	}
}
