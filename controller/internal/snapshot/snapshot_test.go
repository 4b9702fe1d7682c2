package snapshot

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/meshtest"
	"meshflow/controller/internal/settings"
	"meshflow/controller/internal/topology"
)

func TestOnlyTheConnectedPartIsShownAndItsPathsAreExplained(t *testing.T) {
	m := meshtest.New(false, [3]int{1, 2, 1}, [3]int{2, 3, 1}, [3]int{1, 3, 3}, [3]int{8, 9, 1})
	r := m.Connect(1).Router
	m.SetMetric(settings.MetricHops)
	m.Replan(m.Graphs[0])
	b := Builder{m.Mesh, "me", func(netip.Addr) bool { return false }, func(*topology.Node) float64 { return 0 }}
	if s := b.Mesh(); len(s.Routers) != 3 || len(s.Links) != 6 || s.Routers[0].Master != "me" || s.Routers[1].Programmable {
		t.Errorf("the mesh is %+v", s)
	}
	answer := b.AnswerPathRequest(r, meshtest.Addr(3))
	if !slices.Equal(answer.Hops, []netip.Addr{meshtest.Addr(3)}) || !strings.Contains(answer.Reason, "where OLSR's path has 2 hops") {
		t.Errorf("the router is told %+v", answer)
	}
	if _, err := b.Path(meshtest.Addr(1), meshtest.Addr(9)); !errors.Is(err, api.ErrNotFound) {
		t.Errorf("a path to another component gives %v", err)
	}
}
