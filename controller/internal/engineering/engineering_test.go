package engineering

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/meshtest"
	"meshflow/controller/internal/pipeline"
	"meshflow/controller/internal/record"
	"meshflow/controller/internal/settings"
	"meshflow/controller/internal/topology"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

func noClasses(*topology.Graph) bool { return false }

// ring joins 1 to 3 through 2, and the long way through 4 and 5. All are programmable.
func ring(networks map[int][]netip.Prefix) (*meshtest.Mesh, *settings.Set, *Planner) {
	m := meshtest.New(false, [3]int{1, 2, 1}, [3]int{2, 3, 1}, [3]int{1, 4, 1}, [3]int{4, 5, 1}, [3]int{5, 3, 1})
	for router := 1; router <= 5; router++ {
		m.Connect(router, networks[router]...)
	}
	set := settings.NewSet()
	return m, set, New(m.Mesh, set, m.Emit)
}

func TestAReportedFlowIsMovedOffAFullLinkAndAnotherControllerFollows(t *testing.T) {
	talkers := []of.MeshTalker{
		{Source: meshtest.Addr(1), Destination: meshtest.Addr(3), Enters: true, Kbps: 6000},
		{Source: meshtest.Addr(1), Destination: meshtest.Addr(2), Enters: true, Kbps: 3500},
	}
	class := pipeline.Class{Pair: inet.HostPair(meshtest.Addr(1), meshtest.Addr(3)), Priority: pipeline.PairPriority}
	var published *record.Router
	for _, remote := range []bool{false, true} {
		m, _, p := ring(nil)
		r := m.Node(meshtest.Addr(1)).Router
		r.Remote, r.Published = remote, published
		m.Report(r, &of.MeshTraffic{Talkers: talkers})
		wanted := p.Plan(noClasses, time.Now())
		flows := p.Snapshot(nil, time.Now()).Flows
		if got := fmt.Sprint(flows[0].Routers); got != "[10.1.0.1 10.1.0.4 10.1.0.5 10.1.0.3]" || len(wanted.Paths[class].Steer) == 0 {
			t.Errorf("remote %v: the flow takes %s, with the paths %v", remote, got, wanted.Paths)
		}
		published = new(record.Router)
		p.Publish(r, published)
	}
}

func TestAReservationIsAdmittedSteeredAndMetered(t *testing.T) {
	m, set, p := ring(nil)
	r := settings.Reservation{ID: "a", Source: inet.Host(meshtest.Addr(1)), Destination: inet.Host(meshtest.Addr(3)), BitsPerSecond: 9e6}
	if _, err := p.Admit(r, time.Now()); !errors.Is(err, api.ErrConflict) {
		t.Errorf("90%% of a link gives %v", err)
	}
	r.BitsPerSecond = 2e6
	admitted, err := p.Admit(r, time.Now())
	testenv.Check(t, err)
	set.Put(admitted)
	wanted := p.Plan(noClasses, time.Now())
	_, hasPath := wanted.Paths[reservedClass(r)]
	limit := wanted.Limits[m.Node(meshtest.Addr(1)).Router][reservedClass(r)]
	if last := m.Events[len(m.Events)-1]; !hasPath || limit != 2000 || last.Kind != "reservation-met" {
		t.Errorf("path %v, limit %v, last event %+v", hasPath, limit, last)
	}
}

func TestABlockedGatewayIsReplacedByTheNearestOther(t *testing.T) {
	anywhere := inet.Any(meshtest.Addr(1))
	m, set, p := ring(map[int][]netip.Prefix{2: {anywhere}, 5: {anywhere}})
	for _, gateway := range []netip.Addr{meshtest.Addr(2), meshtest.Addr(5)} {
		m.Report(m.Node(gateway).Router, &of.MeshTraffic{Uplinks: []of.MeshUplink{{Gateway: gateway, Unwraps: true}}})
	}
	set.Put(settings.GatewayRule{ID: "a", Source: anywhere, Destination: anywhere, Action: settings.Block, Gateway: meshtest.Addr(2)})
	got := p.Plan(noClasses, time.Now()).GatewayRules[m.Node(meshtest.Addr(1)).Router]
	want := []of.GatewayShare{{Gateway: meshtest.Addr(5), Weight: 255}}
	if len(got.Gateways) != 2 || len(got.Rules) != 1 || !slices.Equal(got.Rules[0].Shares, want) {
		t.Errorf("the router is told %+v", got)
	}
}
