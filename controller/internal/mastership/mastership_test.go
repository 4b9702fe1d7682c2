package mastership

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/domain"
	"meshflow/controller/internal/meshtest"
	"meshflow/controller/internal/record"
	"meshflow/controller/internal/replica"
	"meshflow/controller/internal/settings"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

func TestARouterIsClaimedPublishedAndGivenUpWithTheLease(t *testing.T) {
	mesh, now, a := meshtest.New(true, [3]int{1, 2, 1}), time.Now(), meshtest.Addr(1)
	replicas := replica.NewSet(replica.Config{ID: "me", Mesh: mesh.Mesh, Log: mesh.Log})
	m := New(Config{
		ID: "me", Clustered: true, Mesh: mesh.Mesh, Settings: settings.NewSet(), Sessions: mesh.Sessions,
		Replicas: replicas, Emit: mesh.Emit, Log: mesh.Log.Logger,
	})
	state := State{Until: now.Add(time.Minute), Peers: map[string]record.Peer{"me": {}}}
	sync := func() Proposal {
		p, err := m.Sync(state, now)
		testenv.Check(t, err)
		return p
	}
	s := mesh.Connect(1)
	m.Receive(s, &of.MeshMaster{Generation: 4}, now)
	if p := sync(); p.Takes[a] != 4 || s.IsMaster {
		t.Fatalf("for a router without a master it proposes %+v", p)
	}

	state.Claims = map[netip.Addr]domain.Claim{a: {Controller: "me", Mine: true, Generation: 5}}
	sync()
	if roles := meshtest.Sent[*of.RoleRequest](s); len(roles) != 1 || roles[0].GenerationID != 5 {
		t.Fatalf("with the claim it requests %+v", roles)
	}
	mesh.Synchronize(s)
	s.Planned = true
	if p := sync(); p.Records[a] == nil || !m.Snapshot().Quorum {
		t.Errorf("as master it proposes %+v", p)
	}
	if err := m.AdmitAdminState(settings.AdminState{Controller: "me", State: settings.Standby}); !errors.Is(err, api.ErrConflict) {
		t.Errorf("draining the only controller gives %v", err)
	}

	m.ExpireLease(state.Until)
	if s.IsMaster || mesh.Node(a).Router != nil || m.Snapshot().Quorum {
		t.Error("it keeps the router without a lease")
	}
}
