package monitor

import (
	"testing"
	"time"

	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/meshtest"
	"meshflow/controller/internal/settings"
	of "meshflow/openflow"
)

func TestAWatchMovesToARouterOnThePathAndIsPolledThere(t *testing.T) {
	m, set := meshtest.New(false, [3]int{1, 2, 1}, [3]int{2, 3, 1}), settings.NewSet()
	monitor := New(m.Mesh, m.Sessions, m.Emit)
	m.Replan(m.Graphs[0])
	pair := inet.HostPair(meshtest.Addr(1), meshtest.Addr(3))
	set.Put(settings.Watch{ID: "a", Kind: "flow", Source: pair.Source, Destination: pair.Destination, Mode: "fixed", IntervalSeconds: 1})
	monitor.Reconcile(set, "a")
	if state := monitor.Snapshot()[0]; state.Problem != errLegacy.Error() {
		t.Errorf("among legacy routers: %+v", state)
	}

	s := m.Connect(2)
	monitor.Place()
	now := time.Now()
	for second := range uint32(2) {
		now = monitor.Poll(now)
		counter := of.FlowStats{Cookie: monitor.watches["a"].cookie}
		counter.Bytes, counter.DurationSec = uint64(1000*second), second+1
		monitor.ReceiveStats(s, m.Confirm(s), &of.MultipartReply{Flows: []of.FlowStats{counter}})
	}
	if state := monitor.Snapshot()[0]; state.MeasuredAt != meshtest.Addr(2) || state.BitsPerSecond != 8000 || state.Messages != 4 {
		t.Errorf("after two polls: %+v", state)
	}
}
