package lab_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshflow/internal/netns"
	"meshflow/internal/ofclient"
	"meshflow/internal/ofsyntax"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
	of "meshflow/openflow"
)

// putSlice creates or replaces a slice, and waits until it has no problems.
func (tb testbed) putSlice(host *mesh.Node, id string, slice map[string]any) {
	tb.Helper()
	tb.check(host.API(http.MethodPut, "/api/v1/slices/"+id, slice, nil))
	tb.await(func() error {
		var state struct{ Problems []struct{ Problem string } }
		if err := host.API(http.MethodGet, "/api/v1/slices/"+id, nil, &state); err != nil || len(state.Problems) > 0 {
			return errors.Join(err, fmt.Errorf("%s: %v", id, state.Problems))
		}
		return nil
	})
}

func TestTwoOvsTestcontrollersShareASwitchUnawareOfEachOther(t *testing.T) {
	tb := newTestbed(t, topology.New(5), "tc", "ovs-testcontroller")
	hub, hosts := tb.Nodes[0], tb.Nodes[1:]
	// All four hosts share a subnet. Two are in each slice.
	address := func(host int) netip.Addr { return netip.AddrFrom4([4]byte{192, 168, byte(host / 2), byte(host + 1)}) }
	var flags []string
	for i, host := range hosts {
		port, far := &netns.End{In: hub.Namespace, Name: fmt.Sprint("port", i)}, &netns.End{In: host.Namespace, Name: "eth0"}
		tb.check(netns.Connect(port, far), far.AddAddresses(netip.PrefixFrom(address(i), 16)))
		flags = append(flags, "--switch-port", port.Name)
	}
	tb.start(hub, flags...)
	tb.startController(hub, 1)
	tenant := func(number int, flags ...string) *mesh.Process {
		name := hub.File(fmt.Sprint(".tenant", number))
		p, err := hub.Spawn("ovs-testcontroller", append(flags, "-O", "OpenFlow13", "--unixctl", name+".ctl", "--log-file="+name,
			"-vconsole:off", "-vvconn:file:dbg", fmt.Sprintf("ptcp:%d:127.0.0.1", 7000+number))...)
		tb.check(err)
		tb.putSlice(hub, fmt.Sprint("tenant", number), map[string]any{
			"controller": fmt.Sprint("tcp:127.0.0.1:", 7000+number), "routers": []any{hub.IPv4},
			"prefixes": []string{fmt.Sprintf("192.168.%d.0/24", number)},
		})
		return p
	}
	tenant(0)
	tb.await(func() error { return hosts[0].Ping(address(1)) })
	if hosts[2].Ping(address(3)) == nil {
		t.Error("a tenant switches hosts that are in no slice")
	}
	second := tenant(1)
	tb.await(func() error { return hosts[2].Ping(address(3)) })
	tb.check(hosts[0].Transfer(hosts[1], address(1), 1<<20), hosts[2].Transfer(hosts[3], address(3), 1<<20))
	if hosts[0].Ping(address(2)) == nil {
		t.Error("a packet has passed from one slice to the other")
	}

	t.Log("the second tenant drops everything")
	_ = second.End(syscall.SIGTERM) // which reports the signal
	tb.check(os.WriteFile(hub.File(".flows"), []byte("priority=65535,actions=drop\n"), 0o600))
	tenant(1, "--with-flows", hub.File(".flows"))
	tb.await(func() error {
		if hosts[2].Ping(address(3)) == nil {
			return errors.New("its own hosts still talk")
		}
		return nil
	})
	tb.check(hosts[0].Transfer(hosts[1], address(1), 1<<20))
	for number := range 2 {
		log, err := os.ReadFile(hub.File(fmt.Sprint(".tenant", number)))
		tb.check(err, contains(string(log), "OFPT_PACKET_IN", fmt.Sprintf("=192.168.%d.", number)))
		if strings.Contains(string(log), fmt.Sprintf("192.168.%d.", 1-number)) {
			t.Errorf("tenant %d has seen the other's addresses", number)
		}
	}
}

// listenAsTenant makes the test the controller of a slice of one router.
func (tb testbed) listenAsTenant(host, router *mesh.Node, id string, slice map[string]any) (accept func() *ofclient.Client) {
	l := tb.listenTCP(host.Namespace, "tcp", "127.0.0.1:0")
	slice["controller"] = "tcp:" + l.Addr().String()
	slice["routers"] = []any{router.IPv4}
	tb.putSlice(host, id, slice)
	return func() *ofclient.Client {
		tb.check(l.SetDeadline(time.Now().Add(2 * time.Minute)))
		conn, err := l.Accept()
		tb.check(err)
		tb.Cleanup(func() { _ = conn.Close() })
		client, err := ofclient.New(conn)
		tb.check(err)
		return client
	}
}

func TestATenantStaysInItsSlice(t *testing.T) {
	tb := newTestbed(t, topology.Grid(3, 1), "tc")
	host, relay, far := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2]
	for _, n := range tb.Nodes {
		tb.start(n, "--discovery-trust", "any", "--fail-mode", "secure")
	}
	tb.await(tb.Converged)
	controller := tb.startController(host, 3)
	acceptFour := tb.listenAsTenant(host, relay, "four", map[string]any{"prefixes": []string{"10.0.0.0/16"}, "max_flows": 3})
	four := acceptFour()
	acceptSix := tb.listenAsTenant(host, relay, "six", map[string]any{"prefixes": []string{"2001:db8::/64"}})
	six := acceptSix()
	wantFlows := func(c *ofclient.Client, want ...string) {
		t.Helper()
		flows, err := c.Flows()
		var got []string
		for _, f := range flows {
			got = append(got, ofsyntax.Rule(f))
		}
		slices.Sort(got)
		if err != nil || !slices.Equal(got, want) {
			t.Errorf("the tenant sees %q, not %q: %v", got, want, err)
		}
	}
	wantRefusal := func(code of.ErrorCode, err error) {
		t.Helper()
		if refusal, _ := errors.AsType[*of.Error](err); refusal == nil || refusal.Code != code {
			t.Errorf("got %v, want %v", err, code)
		}
	}

	tb.check(six.AddFlows("priority=7,udp6 actions=NORMAL"), four.AddFlows("priority=9 actions=drop"))
	wantFlows(four, "priority=9 actions=drop")
	tb.check(host.Ping(far.IPv6), host.Ping(relay.IPv4))
	if host.Ping(far.IPv4) == nil {
		t.Error("the tenant's flow has no effect")
	}
	t.Log("the far router's connection passes the slice, and outlasts its controller")
	tb.check(controller.End(syscall.SIGTERM))
	tb.startController(host, 3)
	four = acceptFour()
	wantFlows(four, "priority=9 actions=drop")

	wantRefusal(of.ErrPermission, four.AddFlows("ip actions=set_field:192.168.0.1->ipv4_dst,NORMAL"))
	wantRefusal(of.ErrPermission, four.AddFlows("tcp actions=set_field:6653->tcp_dst,NORMAL"))
	wantRefusal(of.ErrPermission, four.AddFlows("ip actions=push_vlan:0x8100,NORMAL"))
	wantRefusal(of.ErrUnsupportedInstruction, four.AddFlows("ip actions=goto_table:15"))
	wantRefusal(of.ErrFlowTable, four.AddFlows("table=15,ip actions=drop"))
	wantRefusal(of.ErrMatchField, four.AddFlows("metadata=1 actions=drop"))
	packetOut := func(packet string) error {
		actions := []of.Action{of.Output(tb.port(relay, far).Number)}
		_, err := four.Call(&of.PacketOut{BufferID: of.NoBuffer, InPort: of.PortController, Actions: actions, Data: tb.craftFrame(packet)})
		return err
	}
	tb.check(packetOut("udp,nw_src=10.0.0.1,nw_dst=10.0.0.3,udp_dst=9"))
	wantRefusal(of.ErrPermission, packetOut("udp,nw_src=10.0.0.1,nw_dst=10.1.0.3,udp_dst=9"))
	wantRefusal(of.ErrPermission, packetOut("udp,nw_src=10.0.0.1,nw_dst=10.0.0.3,udp_dst=698"))

	tb.check(four.AddFlows("tcp actions=set_field:10.0.0.3->ipv4_dst,NORMAL", "udp actions=drop", "udp actions=NORMAL"))
	wantRefusal(of.ErrTableFull, four.AddFlows("icmp actions=drop"))
	everything := of.NewFlowMod(of.FlowDelete)
	everything.TableID = of.TableAll
	_, err := four.Call(everything)
	wantFlows(four)
	tb.check(err, host.Ping(far.IPv4), four.AddFlows("icmp actions=drop"))
	tb.check(contains(tb.show(relay, "flows"), "priority=8,udp6"))

	tb.check(host.API(http.MethodDelete, "/api/v1/slices/four", nil, nil))
	tb.await(func() error { return host.Ping(far.IPv4) })
}
