package topology_test

import (
	"fmt"
	"net/netip"
	"testing"

	"meshflow/controller/internal/meshtest"
	of "meshflow/openflow"
)

func TestWithBabelOnlyReportedNextHopsAreSure(t *testing.T) {
	m := meshtest.New(false, [3]int{1, 2, 1}, [3]int{2, 3, 1}, [3]int{1, 3, 1})
	for router, next := range map[int]int{1: 2, 2: 3} {
		r := m.Connect(router).Router
		m.Describe(r, &of.MeshRouter{Addresses: []netip.Addr{meshtest.Addr(router)}, Babel: true})
		m.Report(r, &of.MeshNextHops{Routers: []of.MeshNextHop{{To: meshtest.Addr(3), Via: []netip.Addr{meshtest.Addr(next)}}}})
		m.Refresh(r)
	}
	m.SetLinkState(meshtest.Addr(3), &of.MeshNode{Address: meshtest.Addr(3), Aliases: []netip.Addr{meshtest.Addr(3)}})
	m.Replan(m.Graphs[0])
	first, unseen := m.Node(meshtest.Addr(1)), m.Node(meshtest.Addr(3))
	if !unseen.IsUnseen() || len(unseen.Links) != 2 {
		t.Fatalf("%+v", unseen)
	}
	_, there := first.Trace(unseen, true)
	_, back := unseen.Trace(first, true)
	if got := fmt.Sprint(there, back); got != "[{10.1.0.1 reported []} {10.1.0.2 reported []}] [{10.1.0.3 guess []}]" {
		t.Error(got)
	}
}
