package lab_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"syscall"
	"testing"
	"time"

	"meshflow/internal/ofclient"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
	of "meshflow/openflow"
)

// awaitReport reads until a message of one type passes a test.
func awaitReport[M of.Message](tb testbed, c *ofclient.Client, test func(M) bool) M {
	tb.Helper()
	tb.check(c.SetDeadline(time.Now().Add(time.Minute)))
	for {
		event, err := c.Event()
		tb.check(err)
		if m, ok := event.(M); ok && test(m) {
			return m
		}
	}
}

func (tb testbed) ask(c *ofclient.Client, messages ...of.Message) []of.Message {
	tb.Helper()
	replies, err := c.Call(messages...)
	tb.check(err)
	return replies
}

func (tb testbed) wantMeshRefusal(c *ofclient.Client, want of.ErrorCode, messages ...of.Message) {
	tb.Helper()
	_, err := c.Call(messages...)
	if refusal, ok := errors.AsType[*of.Error](err); !ok || refusal.Code != want {
		tb.Errorf("%T: got %v, want a refusal with %v", messages[len(messages)-1], err, want)
	}
}

func TestMeshMessagesDescribeTheMeshAndItsChanges(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "tc")
	a, b, far := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	lan := netip.MustParsePrefix("192.168.7.0/24")
	tb.start(a, "--announce", lan.String())
	tb.start(b)
	farDaemon := tb.start(far)
	tb.await(tb.Converged)
	port := tb.port(a, b).Number

	c, stock := tb.client(a), tb.client(a)
	tb.wantMeshRefusal(c, of.ErrPermission, &of.MeshLoadRequest{})
	replies := tb.ask(c, &of.MeshSubscribe{Reports: of.ReportRouter | of.ReportNeighbors | of.ReportLinkState})
	router, links, nodes := replies[0].(*of.MeshRouter), replies[1].(*of.MeshNeighbors).Links, replies[2].(*of.MeshLinkState)
	if !slices.Equal(router.Addresses, a.Addresses()) || !slices.Equal(router.Networks, []netip.Prefix{lan}) ||
		router.Interfaces[0].CapacityKbps == 0 || router.ControllerOnly {
		t.Errorf("router %+v", router)
	}
	if len(links) == 0 || links[0].Neighbor != b.IPv4 || links[0].Port != port || !links[0].MPR {
		t.Errorf("links %+v", links)
	}
	if !nodes.Reset || len(nodes.Nodes) != 6 || len(nodes.Nodes[1].Edges) != 2 {
		t.Errorf("link state %+v", nodes)
	}
	tb.wantMeshRefusal(c, of.ErrPermission, &of.MeshPathUpdate{})
	tb.wantMeshRefusal(c, of.ErrBadExpType, &of.MeshRates{})

	// What changes during a hold-off comes when that ends.
	tb.ask(c, &of.MeshHoldOff{Reports: of.ReportLinkState, Milliseconds: 600_000})
	tb.awaitShown(b, "mpr", far.IPv4.String(), far.IPv6.String()) // or nobody would relay its last TC
	tb.check(farDaemon.End(syscall.SIGTERM))
	tb.await(func() error {
		if contains(tb.show(a, "topology"), far.IPv4.String()) == nil {
			return errors.New("the router that has left is still known")
		}
		return nil
	})
	if slices.ContainsFunc(tb.ask(c), func(m of.Message) bool { _, is := m.(*of.MeshLinkState); return is }) {
		t.Error("link state came during a hold-off")
	}
	tb.check(c.Send(&of.MeshHoldOff{Reports: of.ReportLinkState}))
	awaitReport(tb, c, func(m *of.MeshLinkState) bool {
		return !m.Reset && slices.ContainsFunc(m.Nodes, func(n of.MeshNode) bool { return n.Address == far.IPv4 && len(n.Edges) == 0 })
	})

	tb.check(tb.SetCut(a, b, true))
	awaitReport(tb, c, func(m *of.MeshLinkError) bool { return m.Neighbor == b.IPv4 && m.Port == port })
	awaitReport(tb, c, func(m *of.MeshNeighbors) bool { return len(m.Links) == 0 })
	if replies := tb.ask(stock); len(replies) > 0 {
		t.Errorf("a peer that did not subscribe got %+v", replies)
	}
}

func TestRatesLoadAndAlarmsArePushed(t *testing.T) {
	tb := newTestbed(t, topology.Grid(2, 1), "tc", "tc")
	a, b := tb.Nodes[0], tb.Nodes[1]
	tb.sh(a, "tc qdisc add dev %s root tbf rate 1mbit burst 16k latency 100ms", mesh.Interface)
	tb.startAll()
	port := tb.port(a, b).Number
	c := tb.client(a)
	tb.check(c.AddFlows(fmt.Sprintf("cookie=7,udp,tp_dst=%d,actions=NORMAL", mesh.StreamPort)))
	replies := tb.ask(c, &of.MeshSubscribe{Reports: of.ReportRouter | of.ReportPortRates | of.ReportAlarms})
	if got := replies[0].(*of.MeshRouter); got.Interfaces[0].CapacityKbps != 1000 {
		t.Errorf("the shaper's rate is not the capacity: %+v", got)
	}
	tb.check(c.Send(&of.MeshRateWatch{ChangePercent: 20, ChangeBytes: 2000, Cookies: []uint64{7}}, &of.MeshLoadThreshold{Percent: 5}))

	awaitAll := func(flowing bool) {
		t.Helper()
		var flow, sent, over bool
		awaitReport(tb, c, func(m of.Message) bool {
			switch m := m.(type) {
			case *of.MeshRates:
				for _, rate := range m.Rates {
					matches := flowing == (rate.BytesPerSecond > 5000) && rate.BytesPerSecond < 50_000
					flow = flow || matches && rate.Cookie == 7
					sent = sent || matches && rate.Port == port
				}
			case *of.MeshLoadAlarm:
				over = m.Over == flowing && m.Name == mesh.Interface
			}
			return flow && sent && over
		})
	}
	stream, err := a.Stream(b, b.IPv4, 4*time.Millisecond) // 26,500 bytes a second
	tb.check(err)
	defer stream.Stop()
	awaitAll(true)
	tb.check(c.Send(&of.MeshLoadRequest{}))
	if load := awaitReport(tb, c, func(*of.MeshLoad) bool { return true }); load.Interfaces[0].TxKbps <= load.Interfaces[0].RxKbps {
		t.Errorf("load %+v", load)
	}
	stream.Stop()
	awaitAll(false)
}

func TestThePathCommandAsksTheController(t *testing.T) {
	tb := newTestbed(t, topology.Grid(1, 1), "off")
	n := tb.Nodes[0]
	tb.start(n)
	c := tb.client(n)
	if _, err := n.Show("path", "10.0.0.3"); err == nil || contains(err.Error(), "no controller") != nil {
		t.Errorf("without a controller: %v", err)
	}
	tb.ask(c, &of.MeshSubscribe{})
	printed := make(chan string, 1)
	go func() {
		out, err := n.Show("path", "10.0.0.3")
		printed <- fmt.Sprint(out, err)
	}()
	frame, err := of.ReadFrame(c.Conn, nil) // the client does not show transaction ids
	tb.check(err)
	h, request, err := of.Decode(frame)
	tb.check(err)
	to := request.(*of.MeshPathRequest).Destination
	frame, _ = of.Append(nil, h.XID, &of.MeshPathResponse{Destination: to, Hops: []netip.Addr{to.Prev(), to}, Reason: "the only\x1b way"})
	_, err = c.Write(frame)
	tb.check(err, contains(<-printed, "10.0.0.2 > 10.0.0.3", `"the only\x1b way"`))
}

func TestARouterWithoutADatapathTellsItsControllerWhy(t *testing.T) {
	tb := newTestbed(t, topology.Grid(2, 1), "tc")
	host, other := tb.Nodes[0], tb.Nodes[1]
	tb.start(host)
	router := tb.start(other, "--discovery-trust", "any", "--hook", "off")
	tb.startController(host, 2)
	awaitProblem := func(want string) {
		t.Helper()
		tb.await(func() error {
			var answer struct {
				Programmable bool
				Problem      string
			}
			err := host.API(http.MethodGet, "/api/v1/routers/"+other.IPv4.String(), nil, &answer)
			if err == nil && (!answer.Programmable || answer.Problem != want) {
				return fmt.Errorf("the controller shows %+v, want the problem %q", answer, want)
			}
			return err
		})
	}
	awaitProblem("its datapath does not run: --hook off")

	t.Log("a controller of an earlier version does not ask, and would not know the message")
	c := tb.client(other)
	tb.ask(c, &of.MeshSubscribe{Reports: of.ReportRouter | of.ReportMulticast})
	tb.ask(c, &of.MeshSubscribe{Reports: of.ReportNeighbors})
	awaitReport(tb, c, func(m of.MeshMessage) bool {
		if _, isDatapath := m.(*of.MeshDatapath); isDatapath {
			t.Error("the router reports its datapath unasked")
		}
		_, last := m.(*of.MeshNeighbors)
		return last
	})

	tb.check(router.End(syscall.SIGTERM))
	tb.start(other, "--discovery-trust", "any")
	awaitProblem("")
}

func TestAGatewayReportsTheRatesOfItsShapers(t *testing.T) {
	tb := newTestbed(t, topology.Grid(1, 1), "off", "ip", "tc")
	gateway := tb.Nodes[0]
	internet, err := tb.AddInternet()
	tb.check(err)
	uplink, err := gateway.AddUplink(internet, false)
	tb.check(err, uplink.Shape(10_000))
	tb.sh(gateway, `ip link add ifb4wan up type ifb
		tc qdisc add dev ifb4wan root tbf rate 50mbit burst 20k latency 50ms
		tc qdisc add dev wan clsact
		tc filter add dev wan ingress protocol all u32 match u32 0 0 action mirred egress redirect dev ifb4wan`)
	tb.start(gateway, "--announce", "0.0.0.0/0")
	c := tb.client(gateway)
	tb.ask(c, &of.MeshSubscribe{Reports: of.ReportTraffic})
	reported := awaitReport(tb, c, func(m *of.MeshTraffic) bool { return len(m.Uplinks) > 0 }).Uplinks[0]
	if reported.DownCapacityKbps != 50_000 || reported.UpCapacityKbps != 10_000 {
		t.Errorf("%+v", reported)
	}
}
