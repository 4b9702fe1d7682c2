package slicing

import (
	"fmt"
	"net/netip"
	"testing"

	"meshflow/controller/internal/meshtest"
	"meshflow/controller/internal/settings"
)

func TestAHostRunsOnlyForARouterThatASliceNames(t *testing.T) {
	m, set := meshtest.New(false, [3]int{1, 2, 1}, [3]int{2, 3, 1}), settings.NewSet()
	h := New(m.Mesh, set, []uint16{6653})
	defer h.Close()
	set.Put(settings.Slice{ID: "red", Controller: "tcp:127.0.0.1:0", Routers: []netip.Addr{meshtest.Addr(1), meshtest.Addr(3)}, VLAN: 5})
	named, other := m.Connect(1), m.Connect(2)
	h.Reconcile(named, other)
	if len(h.hosts) != 1 || h.hosts[named.Router].Host == nil {
		t.Errorf("the hosts are %v", h.hosts)
	}
	h.Stop(named.Router)
	const want = "[{10.1.0.1 its master has yet to set it up} {10.1.0.3 no programmable router has that main address}]"
	if got := fmt.Sprint(h.Snapshot()[0].Problems); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}
