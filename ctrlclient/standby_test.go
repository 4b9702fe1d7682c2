package ctrlclient

import (
	"slices"
	"testing"
	"time"

	"meshflow/internal/ofclient"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

func (r *testSwitch) awaitMaster(c *ofclient.Client, present bool, generation uint64) {
	for want := (of.MeshMaster{Present: present, Generation: generation}); ; {
		if m, ok := r.event(c).(*of.MeshMaster); ok && *m == want {
			return
		}
	}
}

func TestFlowsWaitForTheBackupAndTheOldMasterIsFenced(t *testing.T) {
	m := new(fakeMesh)
	r := newTestSwitch(t, func(c *Config) { c.Mesh = m })
	r.lockAndCommit(func() { r.failoverTimeout = time.Hour })
	accept := r.controller()
	first, backup := accept(), r.controller()()
	r.call(backup, &of.MeshStandby{Rank: 1}, &of.MeshSubscribe{})
	r.call(first, &of.MeshStandby{}, role(of.RoleMaster, 5), &of.MeshSubscribe{}, r.flow("in_port=1 actions=output:2"))
	r.awaitMaster(backup, true, 5)
	if !slices.ContainsFunc(r.Status().Controllers, func(c ControllerStatus) bool { return c.Role == "slave" && c.StandbyRank == 1 }) {
		t.Errorf("no backup is known: %+v", r.Status().Controllers)
	}

	testenv.Check(t, first.Close())
	r.awaitMaster(backup, false, 5)
	returned := accept()
	r.call(returned, &of.MeshStandby{})
	r.call(backup, role(of.RoleMaster, 6))
	r.wantRefusal(returned, of.ErrRoleStale, role(of.RoleMaster, 5))
	r.wantRefusal(returned, of.ErrIsSlave, of.NewFlowMod(of.FlowDelete))
	m.do(func() {
		if !slices.Equal(m.calls, []string{"true"}) {
			t.Errorf("the mesh was told that it is controlled: %q", m.calls)
		}
	})
	if r.flowCount() != 1 {
		t.Error("the flow did not outlast its master")
	}
}

func TestFlowsGoIfNobodyTakesOver(t *testing.T) {
	r := newTestSwitch(t, func(c *Config) { c.Mesh = new(fakeMesh) })
	only := r.controller()()
	r.call(only, role(of.RoleMaster, 5), r.flow("in_port=1 actions=output:2"))
	r.awaitFlows(1)
	r.lockAndCommit(func() { r.failoverTimeout = 10 * time.Millisecond })
	r.call(only, &of.MeshStandby{})
	r.awaitFlows(0)
}
