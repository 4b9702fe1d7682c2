package kernel

import (
	"errors"
	"net"
	"testing"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"meshflow/internal/netns"
	"meshflow/internal/testenv"
)

// A shaperFixture has a veth with two transmit queues.
type shaperFixture struct {
	*testing.T
	*netns.Namespace
	kind string
	wan  netlink.Link
}

// eachShaper skips cake where the kernel lacks it. The QEMU guests have it.
func eachShaper(t *testing.T, test func(r shaperFixture)) {
	for _, kind := range []string{"tbf", "cake"} {
		t.Run(kind, func(t *testing.T) {
			r := shaperFixture{T: t, Namespace: testenv.QuietNamespace(t), kind: kind}
			r.wan = r.add(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "wan", NumTxQueues: 2, TxQLen: 1000}, PeerName: "modem"})
			r.do(func() error { return netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "modem"}}) })
			test(r)
		})
	}
}

func (r shaperFixture) do(f func() error) {
	r.Helper()
	testenv.Check(r, r.Do(f))
}

func (r shaperFixture) add(link netlink.Link) netlink.Link {
	r.do(func() error { return errors.Join(netlink.LinkAdd(link), netlink.LinkSetUp(link)) })
	return link
}

func (r shaperFixture) shape(link netlink.Link, parent uint32, kbps uint64) {
	r.Helper()
	err := r.Do(func() error {
		rate := kbps * 125
		if r.kind == "tbf" {
			attrs := netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Parent: parent}
			return netlink.QdiscReplace(&netlink.Tbf{QdiscAttrs: attrs, Rate: rate, Limit: 1 << 20, Buffer: netlink.Xmittime(rate, 2000)})
		}
		request := nl.NewNetlinkRequest(unix.RTM_NEWQDISC, unix.NLM_F_CREATE|unix.NLM_F_REPLACE|unix.NLM_F_ACK)
		request.AddData(&nl.TcMsg{Ifindex: int32(link.Attrs().Index), Parent: parent})
		request.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated("cake")))
		options := nl.NewRtAttr(nl.TCA_OPTIONS, nil)
		options.AddRtAttr(tcaCakeBaseRate64, nl.Uint64Attr(rate))
		request.AddData(options)
		_, err := request.Execute(unix.NETLINK_ROUTE, 0)
		return err
	})
	if r.kind == "cake" && errors.Is(err, unix.ENOENT) {
		r.Skip("this kernel has no sch_cake; `make test-vm` runs the test")
	}
	testenv.Check(r, err)
}

// withWAN calls f with the interface as it is now.
func (r shaperFixture) withWAN(f func(Interface) error) {
	r.Helper()
	r.do(func() error {
		all, err := Interfaces()
		return errors.Join(err, f(all["wan"]))
	})
}

func (r shaperFixture) wantRates(egress, ingress uint32) {
	r.Helper()
	var out, in uint32
	r.withWAN(func(i Interface) error {
		out, in = i.ShapedKbps(), i.IngressShapedKbps()
		return nil
	})
	if out != egress || in != ingress {
		r.Errorf("the rates are %d kbit/s out and %d in, want %d and %d", out, in, egress, ingress)
	}
}

func TestShaperAtTheRootTellsItsRateAndBacklog(t *testing.T) {
	eachShaper(t, func(r shaperFixture) {
		r.wantRates(0, 0)
		r.shape(r.wan, netlink.HANDLE_ROOT, 8) // a frame takes a second
		r.wantRates(8, 0)
		const sent = 40 // more would fill the socket's buffer
		tap := testenv.Tap(r, r.Namespace, r.wan.Attrs().Index, false)
		for range sent {
			testenv.Check(r, tap.Send(append(net.HardwareAddr{2, 0, 0, 0, 0, 1}, make([]byte, 1000)...)))
		}
		r.withWAN(func(i Interface) error {
			traffic, err := i.Traffic(false)
			if traffic.QueuePackets < sent/2 || traffic.QueuePackets > sent {
				r.Errorf("%d of %d packets are queued", traffic.QueuePackets, sent)
			}
			return err
		})
	})
}

func TestShapersOfAllTransmitQueuesAddUp(t *testing.T) {
	eachShaper(t, func(r shaperFixture) {
		root := netlink.QdiscAttrs{LinkIndex: r.wan.Attrs().Index, Parent: netlink.HANDLE_ROOT, Handle: netlink.MakeHandle(1, 0)}
		r.do(func() error { return netlink.QdiscReplace(&netlink.GenericQdisc{QdiscAttrs: root, QdiscType: "mq"}) })
		r.shape(r.wan, netlink.MakeHandle(1, 1), 2000)
		r.wantRates(0, 0)
		r.shape(r.wan, netlink.MakeHandle(1, 2), 3000)
		r.wantRates(5000, 0)
	})
}

func TestShaperOfAnIfbTellsTheDownloadRate(t *testing.T) {
	eachShaper(t, func(r shaperFixture) {
		ifb := r.add(&netlink.Ifb{LinkAttrs: netlink.LinkAttrs{Name: "ifb4wan", TxQLen: 32}})
		r.shape(r.wan, netlink.HANDLE_ROOT, 10_000)
		r.shape(ifb, netlink.HANDLE_ROOT, 50_000)
		index, ingress := r.wan.Attrs().Index, netlink.MakeHandle(0xffff, 0)
		r.do(func() error {
			return netlink.QdiscAdd(&netlink.Ingress{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Parent: netlink.HANDLE_INGRESS}})
		})
		redirect := func(priority uint16, key netlink.TcU32Key) {
			r.do(func() error {
				return netlink.FilterAdd(&netlink.U32{
					FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: ingress, Priority: priority, Protocol: unix.ETH_P_ALL},
					Sel:         &netlink.TcU32Sel{Flags: netlink.TC_U32_TERMINAL, Keys: []netlink.TcU32Key{key}},
					Actions:     []netlink.Action{netlink.NewMirredAction(ifb.Attrs().Index)},
				})
			})
		}
		redirect(1, netlink.TcU32Key{Off: 16, Mask: 0xffffffff, Val: 0x0a000001}) // one host's traffic says nothing of the uplink
		r.wantRates(10_000, 0)
		redirect(2, netlink.TcU32Key{})
		r.wantRates(10_000, 50_000)
	})
}
