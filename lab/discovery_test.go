package lab_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"sync"
	"syscall"
	"testing"
	"time"

	"meshflow/internal/ofclient"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
	of "meshflow/openflow"
)

func requestBeacon(n *mesh.Node, description string) error {
	conn, err := net.Dial("unix", "/run/meshflow/"+n.Instance+".sock")
	if err != nil {
		return err
	}
	defer conn.Close()
	var answer struct{ Error string }
	request := map[string]string{"command": "beacon", "argument": description}
	err = errors.Join(json.NewEncoder(conn).Encode(request), json.NewDecoder(conn).Decode(&answer))
	if answer.Error != "" {
		return errors.New(answer.Error)
	}
	return err
}

// A mockController sends beacons, subscribes to each router that connects, and answers their echoes.
type mockController struct {
	testbed
	stop func()

	mu      sync.Mutex
	routers map[netip.Addr]*mockSession
}

type mockSession struct {
	router *of.MeshRouter
	calls  chan func(*ofclient.Client)
}

func (tb testbed) mockController(n *mesh.Node) *mockController {
	const beacon = `{"id":"00000000000000c7","port":6653,"tls":false,"local":false,"interval_ms":2000}`
	listener := tb.listenTCP(n.Namespace, "tcp4", ":6653")
	ctx, cancel := context.WithCancel(tb.Context())
	var tasks sync.WaitGroup
	m := &mockController{testbed: tb, routers: map[netip.Addr]*mockSession{}}
	m.stop = func() {
		cancel()
		_ = listener.Close()
		tasks.Wait()
	}
	tb.Cleanup(m.stop)
	tasks.Go(func() {
		for ctx.Err() == nil {
			_ = requestBeacon(n, beacon) // its router may be starting
			_ = mesh.Pause(ctx, 2*time.Second)
		}
	})
	tasks.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			tasks.Go(func() { m.serve(ctx, conn) })
		}
	})
	return m
}

func (m *mockController) serve(ctx context.Context, conn net.Conn) {
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	defer conn.Close()
	c, err := ofclient.New(conn)
	if err != nil {
		return
	}
	replies, err := c.Call(&of.MeshSubscribe{Reports: of.ReportRouter})
	if err != nil {
		return
	}
	s := &mockSession{replies[0].(*of.MeshRouter), make(chan func(*ofclient.Client))}
	m.mu.Lock()
	m.routers[s.router.Addresses[0]] = s
	m.mu.Unlock()
	for ; err == nil; _, err = c.Call() {
		select {
		case f := <-s.calls:
			f(c)
		case <-time.After(300 * time.Millisecond):
		}
	}
}

func (m *mockController) session(n *mesh.Node) (s *mockSession, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	s = m.routers[n.IPv4]
	if s == nil {
		err = fmt.Errorf("%s has not connected", n.Name)
	}
	return s, err
}

func (m *mockController) awaitRouters(nodes ...*mesh.Node) {
	m.Helper()
	for _, n := range nodes {
		m.await(func() error { _, err := m.session(n); return err })
	}
}

func (m *mockController) call(n *mesh.Node, messages ...of.Message) (err error) {
	m.awaitRouters(n)
	s, _ := m.session(n)
	done := make(chan error)
	select {
	case s.calls <- func(c *ofclient.Client) { _, err := c.Call(messages...); done <- err }:
		return <-done
	case <-time.After(time.Minute):
		return fmt.Errorf("%s is no longer connected", n.Name)
	}
}

func TestRoutersFindTheControllerThroughALegacyRelay(t *testing.T) {
	tb := newTestbed(t, topology.Grid(4, 1), "tc")
	home, legacy, tlsOnly, far := tb.Nodes[0], tb.Nodes[1], tb.Nodes[2], tb.Nodes[3]
	tb.start(home)
	if _, err := exec.LookPath("olsrd"); err == nil {
		tb.check(legacy.StartOlsrd(4, ""))
	} else {
		tb.start(legacy, "--discovery-trust", "none")
	}
	tb.start(tlsOnly)
	farDaemon := tb.start(far, "--discovery-trust", "any")
	m := tb.mockController(home)
	m.awaitRouters(home, far)
	tb.awaitShown(far, "status", "tcp:10.0.0.1:6653 connected as equal by beacon 00000000000000c7")
	tb.awaitShown(tlsOnly, "status", "tcp:10.0.0.1:6653 ignored: it offers no TLS")
	if _, err := m.session(tlsOnly); err == nil {
		t.Error("a router trusted a controller without TLS")
	}
	for description, reason := range map[string]string{
		`{"id":"xyz","port":1,"interval_ms":2000}`: "hexadecimal",
		`{"id":"1","interval_ms":2000}`:            "port",
		`{"id":"1","port":1}`:                      "interval_ms",
		`[`:                                        "not as expected",
	} {
		tb.check(contains(fmt.Sprint(requestBeacon(home, description)), reason))
	}

	// Its flows outlast a crash of the router, and go with the controller.
	tb.check(m.call(far, &of.FlowMod{Cookie: 0xc7, BufferID: of.NoBuffer, TableID: 3}))
	_ = farDaemon.End(syscall.SIGKILL)
	tb.start(far, "--discovery-trust", "any")
	tb.awaitShown(far, "status", "connected as equal", "1 of 8192 flows")
	m.stop()
	tb.awaitShown(far, "status", "0 of 8192 flows")
	tb.await(func() error {
		if status := tb.show(far, "status"); contains(status, "6653") == nil {
			return errors.New("still dialling:\n" + status)
		}
		return nil
	})
	tb.mockController(home).awaitRouters(home, far)
}

func TestControllerOnlyRoutersConnectWithoutFloodsAndFallBack(t *testing.T) {
	tb := newTestbed(t, topology.New(5, [2]int{1, 2}, [2]int{1, 3}, [2]int{2, 4}, [2]int{3, 4}, [2]int{4, 5}), "tc", "ip")
	home, branch, far := tb.Nodes[0], tb.Nodes[3], tb.Nodes[4]
	for _, n := range tb.Nodes {
		tb.start(n, "--discovery-trust", "any", "--discovery-controller-only")
	}
	m := tb.mockController(home)
	m.awaitRouters(tb.Nodes...)
	// On a busy machine they may have begun to flood, and what they flooded takes a while to expire.
	tb.awaitShown(far, "routes", "10.0.0.1/32 10.0.0.4 mesh0 3 ", "10.0.0.1 - trail")
	tb.awaitShown(far, "status", "a controller is in charge")
	if s, _ := m.session(far); !s.router.ControllerOnly || contains(tb.show(far, "routes"), "10.0.0.2/32") == nil {
		t.Errorf("%+v has the routes:\n%s", s.router, tb.show(far, "routes"))
	}

	lan := netip.MustParsePrefix("fd07::/48")
	for _, via := range tb.Nodes[1:3] {
		routes := []of.MeshRoute{{Prefix: netip.PrefixFrom(home.IPv4, 32), Via: via.IPv4}, {Prefix: lan, Via: far.IPv6}}
		tb.check(m.call(branch, &of.MeshPathUpdate{Reset: true, Routes: routes}))
		tb.check(contains(tb.show(branch, "routes"), fmt.Sprint("10.0.0.1/32 ", via.IPv4, " mesh0 - - - - controller")))
		tb.awaitRoutes(branch, fmt.Sprint("10.0.0.1 via ", via.IPv4))
	}
	tb.await(func() error { return contains(tb.sh(branch, "ip -6 route"), "fd07::/48 via 2001:db8::5") })
	become := func(role of.Role) of.Message { return &of.RoleRequest{RoleClaim: of.RoleClaim{Role: role}} }
	err := m.call(branch, become(of.RoleSlave), &of.MeshPathUpdate{}, become(of.RoleEqual))
	if contains(fmt.Sprint(err), of.ErrIsSlave.String()) != nil {
		t.Errorf("a slave's update: %v", err)
	}

	m.stop()
	tb.await(tb.Converged)
	tb.awaitShown(far, "status", "so OLSR floods")
	tb.mockController(home).awaitRouters(tb.Nodes...)
	tb.awaitShown(far, "status", "a controller is in charge")
}
