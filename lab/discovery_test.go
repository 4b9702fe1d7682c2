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
	err = errors.Join(json.NewEncoder(conn).Encode(map[string]string{"command": "beacon", "argument": description}), json.NewDecoder(conn).Decode(&answer))
	if answer.Error != "" {
		return errors.New(answer.Error)
	}
	return err
}

// A mockController sends beacons, subscribes to whoever calls, and answers their echoes.
type mockController struct {
	rig
	stop func()

	mu      sync.Mutex
	routers map[netip.Addr]*mockSession
}

type mockSession struct {
	router *of.MeshRouter
	calls  chan func(*ofclient.Client)
}

func (r rig) mockController(n *mesh.Node) *mockController {
	var listener net.Listener
	r.check(n.Do(func() (err error) { listener, err = net.Listen("tcp4", ":6653"); return err }))
	ctx, cancel := context.WithCancel(r.Context())
	var tasks sync.WaitGroup
	m := &mockController{rig: r, routers: map[netip.Addr]*mockSession{}, stop: func() { cancel(); _ = listener.Close(); tasks.Wait() }}
	r.Cleanup(m.stop)
	tasks.Go(func() {
		for ; ctx.Err() == nil; _ = mesh.Pause(ctx, 2*time.Second) {
			_ = requestBeacon(n, `{"id":"00000000000000c7","port":6653,"tls":false,"local":false,"interval_ms":2000}`) // its router may be starting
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
	if s = m.routers[n.IPv4]; s == nil {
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
	r := newRig(t, topology.Grid(4, 1), "tc")
	home, legacy, wary, far := r.Nodes[0], r.Nodes[1], r.Nodes[2], r.Nodes[3]
	r.start(home)
	if _, err := exec.LookPath("olsrd"); err == nil {
		r.check(legacy.StartOlsrd(4, ""))
	} else {
		r.start(legacy, "--discovery-trust", "none")
	}
	r.start(wary)
	farDaemon := r.start(far, "--discovery-trust", "any")
	m := r.mockController(home)
	m.awaitRouters(home, far)
	r.awaitShown(far, "status", "tcp:10.0.0.1:6653 connected as equal by beacon 00000000000000c7")
	r.awaitShown(wary, "status", "tcp:10.0.0.1:6653 ignored: it offers no TLS")
	if _, err := m.session(wary); err == nil {
		t.Error("a router trusted a controller without TLS")
	}
	for description, reason := range map[string]string{
		`{"id":"xyz","port":1,"interval_ms":2000}`: "hexadecimal", `{"id":"1","interval_ms":2000}`: "port", `{"id":"1","port":1}`: "interval_ms", `[`: "not as expected",
	} {
		r.check(contains(fmt.Sprint(requestBeacon(home, description)), reason))
	}

	// Its flows outlast a crash of the router, and go with the controller.
	r.check(m.call(far, &of.FlowMod{Cookie: 0xc7, BufferID: of.NoBuffer, TableID: 3}))
	_ = farDaemon.End(syscall.SIGKILL)
	r.start(far, "--discovery-trust", "any")
	r.awaitShown(far, "status", "connected as equal", "1 of 8192 flows")
	m.stop()
	r.awaitShown(far, "status", "0 of 8192 flows")
	r.await(func() error {
		if status := r.show(far, "status"); contains(status, "6653") == nil {
			return errors.New("still dialling:\n" + status)
		}
		return nil
	})
	r.mockController(home).awaitRouters(home, far)
}

func TestControllerOnlyRoutersConnectWithoutFloodsAndFallBack(t *testing.T) {
	r := newRig(t, topology.New(5, [2]int{1, 2}, [2]int{1, 3}, [2]int{2, 4}, [2]int{3, 4}, [2]int{4, 5}), "tc", "ip")
	home, fork, far := r.Nodes[0], r.Nodes[3], r.Nodes[4]
	for _, n := range r.Nodes {
		r.start(n, "--discovery-trust", "any", "--discovery-controller-only")
	}
	m := r.mockController(home)
	m.awaitRouters(r.Nodes...)
	// On a busy machine they may have begun to flood, which takes a while to be forgotten.
	r.awaitShown(far, "routes", "10.0.0.1/32 10.0.0.4 mesh0 3 ", "10.0.0.1 - trail")
	r.awaitShown(far, "status", "a controller is in charge")
	if s, _ := m.session(far); !s.router.ControllerOnly || contains(r.show(far, "routes"), "10.0.0.2/32") == nil {
		t.Errorf("%+v has the routes:\n%s", s.router, r.show(far, "routes"))
	}

	lan := netip.MustParsePrefix("fd07::/48")
	for _, via := range r.Nodes[1:3] {
		r.check(m.call(fork, &of.MeshPathUpdate{Reset: true, Routes: []of.MeshRoute{{Prefix: netip.PrefixFrom(home.IPv4, 32), Via: via.IPv4}, {Prefix: lan, Via: far.IPv6}}}))
		r.check(contains(r.show(fork, "routes"), fmt.Sprint("10.0.0.1/32 ", via.IPv4, " mesh0 - - - - controller")))
		r.awaitRoutes(fork, fmt.Sprint("10.0.0.1 via ", via.IPv4))
	}
	r.await(func() error { return contains(r.sh(fork, "ip -6 route"), "fd07::/48 via 2001:db8::5") })
	if err := m.call(fork, &of.RoleRequest{RoleClaim: of.RoleClaim{Role: of.RoleSlave}}, &of.MeshPathUpdate{}, &of.RoleRequest{RoleClaim: of.RoleClaim{Role: of.RoleEqual}}); contains(fmt.Sprint(err), of.ErrIsSlave.String()) != nil {
		t.Errorf("a slave's update: %v", err)
	}

	m.stop()
	r.await(r.Converged)
	r.awaitShown(far, "status", "so OLSR floods")
	r.mockController(home).awaitRouters(r.Nodes...)
	r.awaitShown(far, "status", "a controller is in charge")
}
