package install

import (
	"errors"
	"slices"
	"testing"
	"time"

	"meshflow/controller/internal/engineering"
	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/meshtest"
	"meshflow/controller/internal/pipeline"
	"meshflow/controller/internal/session"
	"meshflow/controller/internal/settings"
	"meshflow/controller/internal/topology"
	"meshflow/controller/internal/traffic"
)

// ring has OLSR take 1-2-3-4. 1-5-4 has fewer hops, but 5 would send packets for 4 back to 1 unless it is steered first.
func ring() (_ *meshtest.Mesh, _ *Installer, first, relay *session.Session) {
	m := meshtest.New(false, [3]int{1, 2, 1}, [3]int{2, 3, 1}, [3]int{3, 4, 1}, [3]int{1, 5, 1}, [3]int{5, 4, 5})
	return m, New(m.Mesh, m.Sessions, m.Emit), m.Connect(1), m.Connect(5)
}

func TestARouterIsSteeredOnlyAfterTheNextHasConfirmed(t *testing.T) {
	m, in, first, relay := ring()
	m.SetMetric(settings.MetricHops)
	destination := inet.Host(meshtest.Addr(4))
	for range 2 {
		if in.Routes() || relay.Router.NextHops[destination].Port != 1004 || first.Router.NextHops[destination].Port != 0 {
			t.Fatalf("before the relay's confirmation: %v and %v", first.Router.NextHops, relay.Router.NextHops)
		}
	}
	for round := 0; !in.Routes() && round < 10; round++ {
		in.Confirm(relay, m.Confirm(relay))
		in.Confirm(first, m.Confirm(first))
	}
	if first.Router.NextHops[destination].Port != 1005 || m.Updating() || m.Events[len(m.Events)-1].Kind != "rerouted" {
		t.Errorf("in the end: %v, updating %v", first.Router.NextHops, m.Updating())
	}
}

func TestARouterThatHoldsUpARoundIsClosed(t *testing.T) {
	m, in, _, relay := ring()
	m.SetMetric(settings.MetricHops)
	in.Routes()
	in.CloseOverdue(time.Now().Add(2 * session.ConfirmTimeout))
	if err := relay.Conn.(*meshtest.Conn).Closed; !errors.Is(err, session.ErrConfirmTimeout) {
		t.Errorf("it is closed with %v", err)
	}
}

func TestAClassIsInstalledLastHopFirstAndRemovedFirstHopFirst(t *testing.T) {
	m, in, first, relay := ring()
	g := m.Graphs[0]
	m.Replan(g)
	index := func(router int) traffic.Node { return m.Node(meshtest.Addr(router)).Index }
	class := pipeline.Class{Pair: inet.HostPair(meshtest.Addr(1), meshtest.Addr(4)), Priority: pipeline.PairPriority}
	wanted := engineering.New(m.Mesh, settings.NewSet(), m.Emit).Plan(func(*topology.Graph) bool { return true }, time.Now())
	steer := map[traffic.Node]traffic.Node{index(1): index(5), index(5): index(4)}
	wanted.Paths[class] = traffic.Route{From: index(1), To: index(4), Steer: steer}
	run := func() (ports [][2]uint32) {
		for range 3 {
			in.Traffic(wanted, time.Now())
			ports = append(ports, [2]uint32{first.Router.Classes[class], relay.Router.Classes[class]})
			m.Confirm(first)
			m.Confirm(relay)
		}
		return ports
	}
	if got := run(); !slices.Equal(got, [][2]uint32{{0, 0}, {0, 1004}, {1005, 1004}}) {
		t.Errorf("installing: %v", got)
	}
	clear(wanted.Paths)
	if got := run(); !slices.Equal(got, [][2]uint32{{1005, 1004}, {0, 1004}, {0, 0}}) || in.HasClasses(g) {
		t.Errorf("removing: %v", got)
	}
}
