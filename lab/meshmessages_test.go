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
func awaitReport[M of.Message](r rig, c *ofclient.Client, test func(M) bool) M {
	r.Helper()
	r.check(c.SetDeadline(time.Now().Add(time.Minute)))
	for {
		event, err := c.Event()
		r.check(err)
		if m, ok := event.(M); ok && test(m) {
			return m
		}
	}
}

func (r rig) ask(c *ofclient.Client, messages ...of.Message) []of.Message {
	r.Helper()
	replies, err := c.Call(messages...)
	r.check(err)
	return replies
}

func (r rig) wantMeshRefusal(c *ofclient.Client, want of.ErrorCode, messages ...of.Message) {
	r.Helper()
	_, err := c.Call(messages...)
	if refusal, ok := errors.AsType[*of.Error](err); !ok || refusal.Code != want {
		r.Errorf("%T: got %v, want a refusal with %v", messages[len(messages)-1], err, want)
	}
}

func TestMeshMessagesDescribeTheMeshAndItsChanges(t *testing.T) {
	r := newRig(t, topology.Grid(3, 1), "tc")
	a, b, far := r.Nodes[0], r.Nodes[1], r.Nodes[2]
	lan := netip.MustParsePrefix("192.168.7.0/24")
	r.start(a, "--announce", lan.String())
	r.start(b)
	farDaemon := r.start(far)
	r.await(r.Converged)
	port := r.port(a, b).Number

	c, stock := r.client(a), r.client(a)
	r.wantMeshRefusal(c, of.ErrPermission, &of.MeshLoadRequest{})
	replies := r.ask(c, &of.MeshSubscribe{Reports: of.ReportRouter | of.ReportNeighbors | of.ReportLinkState})
	router, links, nodes := replies[0].(*of.MeshRouter), replies[1].(*of.MeshNeighbors).Links, replies[2].(*of.MeshLinkState)
	if !slices.Equal(router.Addresses, a.Addresses()) || !slices.Equal(router.Networks, []netip.Prefix{lan}) || router.Interfaces[0].CapacityKbps == 0 || router.ControllerOnly {
		t.Errorf("router %+v", router)
	}
	if len(links) == 0 || links[0].Neighbor != b.IPv4 || links[0].Port != port || !links[0].MPR {
		t.Errorf("links %+v", links)
	}
	if !nodes.Reset || len(nodes.Nodes) != 6 || len(nodes.Nodes[1].Edges) != 2 {
		t.Errorf("link state %+v", nodes)
	}
	r.wantMeshRefusal(c, of.ErrPermission, &of.MeshPathUpdate{})
	r.wantMeshRefusal(c, of.ErrBadExpType, &of.MeshRates{})

	// What changes during a hold-off comes when that ends.
	r.ask(c, &of.MeshHoldOff{Reports: of.ReportLinkState, Milliseconds: 600_000})
	r.check(farDaemon.End(syscall.SIGTERM))
	r.await(func() error {
		if contains(r.show(a, "topology"), far.IPv4.String()) == nil {
			return errors.New("the router that has left is still known")
		}
		return nil
	})
	if slices.ContainsFunc(r.ask(c), func(m of.Message) bool { _, is := m.(*of.MeshLinkState); return is }) {
		t.Error("link state came during a hold-off")
	}
	r.check(c.Send(&of.MeshHoldOff{Reports: of.ReportLinkState}))
	awaitReport(r, c, func(m *of.MeshLinkState) bool {
		return !m.Reset && slices.ContainsFunc(m.Nodes, func(n of.MeshNode) bool { return n.Address == far.IPv4 && len(n.Edges) == 0 })
	})

	r.check(r.SetCut(a, b, true))
	awaitReport(r, c, func(m *of.MeshLinkError) bool { return m.Neighbor == b.IPv4 && m.Port == port })
	awaitReport(r, c, func(m *of.MeshNeighbors) bool { return len(m.Links) == 0 })
	if replies := r.ask(stock); len(replies) > 0 {
		t.Errorf("a peer that did not subscribe got %+v", replies)
	}
}

func TestRatesLoadAndAlarmsArePushed(t *testing.T) {
	r := newRig(t, topology.Grid(2, 1), "tc", "tc")
	a, b := r.Nodes[0], r.Nodes[1]
	r.sh(a, "tc qdisc add dev %s root tbf rate 1mbit burst 16k latency 100ms", mesh.Interface)
	r.startAll()
	port, c := r.port(a, b).Number, r.client(a)
	r.check(c.AddFlows(fmt.Sprintf("cookie=7,udp,tp_dst=%d,actions=NORMAL", mesh.StreamPort)))
	if got := r.ask(c, &of.MeshSubscribe{Reports: of.ReportRouter | of.ReportPortRates | of.ReportAlarms})[0].(*of.MeshRouter); got.Interfaces[0].CapacityKbps != 1000 {
		t.Errorf("the shaper's rate is not the capacity: %+v", got)
	}
	r.check(c.Send(&of.MeshRateWatch{ChangePercent: 20, ChangeBytes: 2000, Cookies: []uint64{7}}, &of.MeshLoadThreshold{Percent: 5}))

	awaitAll := func(flowing bool) {
		t.Helper()
		var flow, sent, over bool
		awaitReport(r, c, func(m of.Message) bool {
			switch m := m.(type) {
			case *of.MeshRates:
				for _, rate := range m.Rates {
					fits := flowing == (rate.BytesPerSecond > 5000) && rate.BytesPerSecond < 50_000
					flow, sent = flow || fits && rate.Cookie == 7, sent || fits && rate.Port == port
				}
			case *of.MeshLoadAlarm:
				over = m.Over == flowing && m.Name == mesh.Interface
			}
			return flow && sent && over
		})
	}
	stream, err := a.Stream(b, b.IPv4, 4*time.Millisecond) // 26,500 bytes a second
	r.check(err)
	defer stream.Stop()
	awaitAll(true)
	r.check(c.Send(&of.MeshLoadRequest{}))
	if load := awaitReport(r, c, func(*of.MeshLoad) bool { return true }); load.Interfaces[0].TxKbps <= load.Interfaces[0].RxKbps {
		t.Errorf("load %+v", load)
	}
	stream.Stop()
	awaitAll(false)
}

func TestThePathCommandAsksTheController(t *testing.T) {
	r := newRig(t, topology.Grid(1, 1), "off")
	n := r.Nodes[0]
	r.start(n)
	c := r.client(n)
	if _, err := n.Show("path", "10.0.0.3"); err == nil || contains(err.Error(), "no controller") != nil {
		t.Errorf("without a controller: %v", err)
	}
	r.ask(c, &of.MeshSubscribe{})
	printed := make(chan string, 1)
	go func() {
		out, err := n.Show("path", "10.0.0.3")
		printed <- fmt.Sprint(out, err)
	}()
	frame, err := of.ReadFrame(c.Conn, nil) // the client does not show transaction ids
	r.check(err)
	h, request, err := of.Decode(frame)
	r.check(err)
	to := request.(*of.MeshPathRequest).Destination
	frame, _ = of.Append(nil, h.XID, &of.MeshPathResponse{Destination: to, Hops: []netip.Addr{to.Prev(), to}, Reason: "the only\x1b way"})
	_, err = c.Write(frame)
	r.check(err, contains(<-printed, "10.0.0.2 > 10.0.0.3", `"the only\x1b way"`))
}

func TestARouterWithoutADatapathTellsItsControllerWhy(t *testing.T) {
	r := newRig(t, topology.Grid(2, 1), "tc")
	host, other := r.Nodes[0], r.Nodes[1]
	r.start(host)
	router := r.start(other, "--discovery-trust", "any", "--hook", "off")
	r.startController(host, 2)
	awaitProblem := func(want string) {
		t.Helper()
		r.await(func() error {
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
	c := r.client(other)
	r.ask(c, &of.MeshSubscribe{Reports: of.ReportRouter | of.ReportMulticast})
	r.ask(c, &of.MeshSubscribe{Reports: of.ReportNeighbors})
	awaitReport(r, c, func(m of.MeshMessage) bool {
		if _, told := m.(*of.MeshDatapath); told {
			t.Error("the router reports its datapath unasked")
		}
		_, last := m.(*of.MeshNeighbors)
		return last
	})

	r.check(router.End(syscall.SIGTERM))
	r.start(other, "--discovery-trust", "any")
	awaitProblem("")
}

func TestAGatewayReportsTheRatesOfItsShapers(t *testing.T) {
	r := newRig(t, topology.Grid(1, 1), "off", "ip", "tc")
	gateway := r.Nodes[0]
	internet, err := r.AddInternet()
	r.check(err)
	uplink, err := gateway.AddUplink(internet, false)
	r.check(err, uplink.Shape(10_000))
	r.sh(gateway, `ip link add ifb4wan up type ifb
		tc qdisc add dev ifb4wan root tbf rate 50mbit burst 20k latency 50ms
		tc qdisc add dev wan clsact
		tc filter add dev wan ingress protocol all u32 match u32 0 0 action mirred egress redirect dev ifb4wan`)
	r.start(gateway, "--announce", "0.0.0.0/0")
	c := r.client(gateway)
	r.ask(c, &of.MeshSubscribe{Reports: of.ReportTraffic})
	reported := awaitReport(r, c, func(m *of.MeshTraffic) bool { return len(m.Uplinks) > 0 }).Uplinks[0]
	if reported.DownCapacityKbps != 50_000 || reported.UpCapacityKbps != 10_000 {
		t.Errorf("%+v", reported)
	}
}
