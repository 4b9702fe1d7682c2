package bpf

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshflow/flowtable"
	"meshflow/internal/netns"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

// runDatapath runs a datapath on one end of a veth pair, with the other as its neighbour.
func runDatapath(t *testing.T, end, peer *netns.End, own netip.Addr) (d *Datapath) {
	testenv.Check(t, end.AddAddresses(netip.PrefixFrom(own, 24)))
	testenv.Check(t, end.In.Do(func() (err error) {
		d, err = Load(Options{MaxFlows: 1})
		if err != nil {
			return err
		}
		return d.Attach(Interface{Index: end.Index, MAC: [6]byte(end.MAC), Port: flowtable.PortUnknownNeighbor, Hook: HookTC})
	}))
	p := flowtable.New(d, 1, 0, time.Now())
	port := flowtable.Port{Number: 1001, Ifindex: end.Index, MAC: [6]byte(end.MAC), PeerMAC: [6]byte(peer.MAC), MTU: 1500, Up: true}
	p.SetPorts([]flowtable.Port{port}, time.Now())
	p.SetBypass(flowtable.Bypass{Local: []netip.Addr{own}})
	_, err := p.Commit(time.Now())
	testenv.Check(t, err)

	ctx, stop := context.WithCancel(t.Context())
	var receiver sync.WaitGroup
	receiver.Go(func() { _ = end.In.Do(func() error { return d.Receive(ctx, nil) }) }) // no flow punts anything
	t.Cleanup(func() {
		stop()
		receiver.Wait()
		testenv.Check(t, end.In.Do(d.Close))
	})
	return d
}

func TestTheTunnelToAGatewayCarriesTheRoutersOwnTunnels(t *testing.T) {
	own, gateway, outside := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2"), netip.MustParseAddr("192.0.2.9")
	near, far := &netns.End{In: testenv.QuietNamespace(t), Name: "near"}, &netns.End{In: testenv.QuietNamespace(t), Name: "far"}
	testenv.Check(t, netns.Connect(near, far))
	router := runDatapath(t, near, far, own)
	testenv.Check(t, runDatapath(t, far, near, gateway).SetUnwrapping(true))
	everywhere := netip.MustParsePrefix("0.0.0.0/0")
	shares := []of.GatewayShare{{Gateway: gateway, Weight: 1}}
	testenv.Check(t, errors.Join(
		(&netns.End{In: far.In, Name: "lo", Index: loopback}).AddAddresses(netip.PrefixFrom(outside, 32)),
		near.In.Do(func() error { return netlink.RouteAdd(&netlink.Route{Gw: gateway.AsSlice()}) }),
		router.SetExits(Exits{
			Gateways: map[netip.Addr]Tunnel{gateway: {Source: own, Ifindex: near.Index, MTU: 1420}},
			Rules:    []of.GatewayRule{{Source: everywhere, Destination: everywhere, Moves: true, Shares: shares}},
			Inside:   []netip.Prefix{netip.PrefixFrom(gateway, 32)},
		}),
	))
	tap := testenv.Tap(t, far.In, far.Index, false)

	for subnet, kind := range []string{"vxlan", "gre"} {
		t.Run(kind, func(t *testing.T) {
			var inner [2]netip.Addr
			for i, end := range []*netns.End{near, far} {
				inner[i] = netip.AddrFrom4([4]byte{172, 16, byte(subnet), byte(1 + i)})
				ends := []net.IP{own.AsSlice(), outside.AsSlice()}
				addTunnel(t, end.In, kind, ends[i], ends[1-i], inner[i])
			}
			upload(t, near.In, far.In, inner[1])
			encapsulated := 0
			for _, frame := range tap.Drain() {
				if isIP(frame) && readHeader(frame[ethernetHeader:]).Destination == gateway {
					encapsulated += len(frame)
				}
			}
			if encapsulated < uploadSize {
				t.Errorf("%d bytes took the tunnel to the gateway", encapsulated)
			}
		})
	}
}

func addTunnel(t *testing.T, ns *netns.Namespace, kind string, local, remote net.IP, address netip.Addr) {
	attrs := netlink.LinkAttrs{Name: kind + "7", Flags: net.FlagUp, MTU: 1450}
	link := map[string]netlink.Link{
		"vxlan": &netlink.Vxlan{LinkAttrs: attrs, VxlanId: 7, SrcAddr: local, Group: remote, Port: 4789, UDPCSum: true},
		"gre":   &netlink.Gretun{LinkAttrs: attrs, Local: local, Remote: remote, PMtuDisc: 1},
	}[kind]
	err := ns.Do(func() error { return netlink.LinkAdd(link) })
	if errors.Is(err, unix.EOPNOTSUPP) {
		t.Skipf("this kernel has no %s; `make test-vm` runs one that has", kind)
	}
	end := &netns.End{In: ns, Name: attrs.Name, Index: link.Attrs().Index}
	testenv.Check(t, errors.Join(err, end.AddAddresses(netip.PrefixFrom(address, 24))))
}

const uploadSize = 200 << 10

func upload(t *testing.T, from, to *netns.Namespace, address netip.Addr) {
	var listener net.Listener
	var client net.Conn
	testenv.Check(t, to.Do(func() (err error) { listener, err = net.Listen("tcp", address.String()+":0"); return err }))
	defer listener.Close()
	testenv.Check(t, from.Do(func() (err error) {
		client, err = net.DialTimeout("tcp", listener.Addr().String(), time.Minute)
		return err
	}))
	server, err := listener.Accept()
	testenv.Check(t, err)
	defer server.Close()

	sent := bytes.Repeat([]byte("0123456789"), uploadSize/10)
	var sender sync.WaitGroup
	defer sender.Wait()
	defer client.Close()
	sender.Go(func() { _, _ = client.Write(sent) }) // the reader notices
	got := make([]byte, len(sent))
	testenv.Check(t, server.SetDeadline(time.Now().Add(time.Minute)))
	_, err = io.ReadFull(server, got)
	if err != nil || !bytes.Equal(got, sent) {
		t.Fatalf("the upload has not arrived whole: %v", err)
	}
}
