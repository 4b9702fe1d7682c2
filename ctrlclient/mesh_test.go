package ctrlclient

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"testing"

	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

// A fakeMesh has routers that all advertise one neighbour, which a test can change.
type fakeMesh struct {
	mu        sync.Mutex
	routers   int
	neighbor  netip.Addr
	changed   func(of.Reports, bool)
	described int
	calls     []string
}

func (m *fakeMesh) do(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
}

func (m *fakeMesh) Describe(context.Context, of.Reports) (MeshState, error) {
	state := MeshState{Router: new(of.MeshRouter)}
	m.do(func() {
		m.described++
		for a := netip.MustParseAddr("10.1.0.1"); len(state.Nodes) < m.routers; a = a.Next() {
			state.Nodes = append(state.Nodes, of.MeshNode{Address: a, Edges: slices.Repeat([]of.MeshEdge{{To: m.neighbor}}, 1000)})
		}
	})
	return state, nil
}

func (m *fakeMesh) Watch(changed func(of.Reports, bool)) func() {
	m.do(func() { m.changed = changed })
	return func() { m.do(func() { m.changed = nil }) }
}

func (m *fakeMesh) note(call string) error {
	m.do(func() { m.calls = append(m.calls, call) })
	return nil
}

func (m *fakeMesh) Readings(context.Context) ([]Reading, error)           { return nil, nil }
func (m *fakeMesh) Traffic(context.Context) (*of.MeshTraffic, error)      { return new(of.MeshTraffic), nil }
func (m *fakeMesh) SetExits(*of.MeshGatewayRules)                         {}
func (m *fakeMesh) SetMulticast(*of.MeshMulticastPlan)                    {}
func (m *fakeMesh) SetControlled(is bool)                                 { _ = m.note(fmt.Sprint(is)) }
func (m *fakeMesh) UpdatePaths(context.Context, *of.MeshPathUpdate) error { return m.note("update") }
func (m *fakeMesh) AwaitPaths(context.Context) error                      { return m.note("await") }

func TestAPeerThatDoesNotReadGetsTheLatestState(t *testing.T) {
	const changes = 300 // of 2 MB each
	m := &fakeMesh{routers: 200, neighbor: netip.MustParseAddr("10.0.0.0")}
	r := newTestSwitch(t, func(c *Config) { c.Mesh = m })
	slow, other := r.client(), r.client()
	r.call(slow, &of.MeshSubscribe{Reports: of.ReportLinkState})
	for range changes {
		m.do(func() {
			m.neighbor = m.neighbor.Next()
			m.changed(of.ReportLinkState, true)
		})
		r.call(other)
	}
	for updates := 0; ; {
		part := r.event(slow).(*of.MeshLinkState)
		if part.More {
			continue
		}
		updates++
		if updates > changes/4 {
			t.Fatal("old states have queued up")
		}
		if part.Nodes[0].Edges[0].To == m.neighbor {
			return
		}
	}
}

func TestWhichConnectionControlsTheRoutes(t *testing.T) {
	m := new(fakeMesh)
	r := newTestSwitch(t, func(c *Config) { c.Mesh = m })
	want := func(calls ...string) {
		t.Helper()
		m.do(func() {
			if !slices.Equal(m.calls, calls) {
				t.Errorf("got %q, want %q", m.calls, calls)
			}
			m.calls = nil
		})
	}
	operator, controller := r.client(), r.controller()()
	r.wantRefusal(controller, of.ErrPermission, &of.MeshPathUpdate{})
	r.call(operator, &of.MeshSubscribe{})
	want()
	r.call(controller, &of.MeshSubscribe{}, &of.MeshPathUpdate{}, &of.MeshPathUpdate{})
	want("true", "update", "update", "await")
	r.wantRefusal(controller, of.ErrIsSlave, role(of.RoleSlave, 1), &of.MeshPathUpdate{})
	want("false")
	r.call(operator, &of.MeshPathUpdate{})
	want("true", "update", "await")
	if m.described > 0 {
		t.Error("the mesh was described though no report is wanted")
	}

	tooMany := &of.MeshRateWatch{}
	for cookie := range uint64(maxCookies + 1) {
		tooMany.Cookies = append(tooMany.Cookies, cookie)
	}
	r.wantRefusal(operator, of.ErrBadLength, tooMany)
	testenv.Check(t, operator.Close())
	testenv.Eventually(t, func() (err error) {
		m.do(func() {
			if m.changed != nil || !slices.Equal(m.calls, []string{"false"}) {
				err = fmt.Errorf("after the peer has left: %q", m.calls)
			}
		})
		return err
	})
}

func TestABadMulticastPlanIsRefusedWhole(t *testing.T) {
	r := newTestSwitch(t, func(c *Config) { c.Mesh = new(fakeMesh) })
	c := r.client()
	group := netip.MustParseAddr("239.1.0.1")
	router := []netip.Addr{netip.MustParseAddr("10.0.0.1")}
	largest := of.Delivery{Group: group, Unicast: slices.Repeat(router, of.MaxCopies)}
	r.call(c, &of.MeshSubscribe{}, &of.MeshMulticastPlan{Deliveries: []of.Delivery{largest}})
	for _, d := range []of.Delivery{
		{Group: router[0]}, {Group: group, OnTree: router}, {Group: group, Unicast: []netip.Addr{netip.IPv6Loopback()}},
		{Group: group, Unicast: slices.Repeat(router, of.MaxCopies+1)},
	} {
		r.wantRefusal(c, of.ErrBadLength, &of.MeshMulticastPlan{Deliveries: []of.Delivery{d}})
	}
	r.wantRefusal(c, of.ErrBadLength, &of.MeshMulticastPlan{Branches: []of.MeshBranch{{Tree: router[0]}}})
	r.wantRefusal(c, of.ErrIsSlave, role(of.RoleSlave, 1), &of.MeshMulticastPlan{})
}
