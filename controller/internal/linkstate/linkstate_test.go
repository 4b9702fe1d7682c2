package linkstate

import (
	"testing"
	"time"

	"meshflow/controller/internal/meshtest"
	of "meshflow/openflow"
)

func TestADatabaseCountsWhenCompleteAndOutlastsItsExporter(t *testing.T) {
	m, now := meshtest.New(false), time.Now()
	e := New(m.Mesh, m.Sessions.All())
	s := m.Connect(1)
	e.SelectFirst(now)
	if subscriptions := meshtest.Sent[*of.MeshSubscribe](s); subscriptions[len(subscriptions)-1].Reports&of.ReportLinkState == 0 {
		t.Fatal("the only router is not asked for its link state")
	}
	entry := func(from, to int) []of.MeshNode {
		return []of.MeshNode{{Address: meshtest.Addr(from), Edges: []of.MeshEdge{{To: meshtest.Addr(to), Cost: 1024}}}}
	}
	want := func(when string, complete, known bool) {
		t.Helper()
		if _, err := m.Find(meshtest.Addr(3)); e.Complete() != complete || (err == nil) != known {
			t.Errorf("%s: complete is %v, and looking for a legacy router gives %v", when, e.Complete(), err)
		}
	}
	e.Receive(s, &of.MeshLinkState{Reset: true, More: true, Nodes: entry(2, 3)}, now)
	want("after the first part", false, false)
	e.Receive(s, &of.MeshLinkState{Nodes: entry(3, 2)}, now)
	want("after the last part", true, true)
	m.Sessions.Remove(s.Conn)
	e.Remove(s, now)
	e.Expire(now.Add(staleLifetime))
	want("without the exporter", false, true)
	e.Expire(now.Add(staleLifetime + time.Second))
	want("after the lifetime", false, false)
}
