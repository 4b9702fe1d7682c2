package mastership

import (
	"fmt"
	"maps"
	"slices"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/settings"
)

// adminState returns what the operator has set for a controller, or else what that was started with.
func (m *Manager) adminState(id string) string {
	if set, ok := m.Settings.AdminStates[id]; ok {
		return set.State
	}
	if m.state.Peers[id].Standby {
		return settings.Standby
	}
	return settings.Active
}

func (m *Manager) removed() (ids []string) {
	for id, set := range m.Settings.AdminStates {
		if set.State == settings.Removed {
			ids = append(ids, id)
		}
	}
	return ids
}

// controllers returns the ids of this controller, of the live ones, and of those that hold the store.
func (m *Manager) controllers() []string {
	ids := append(slices.Collect(maps.Keys(m.state.Peers)), m.ID)
	for _, member := range m.state.Members {
		ids = append(ids, member.ID)
	}
	slices.Sort(ids)
	return slices.Compact(ids)
}

func (m *Manager) validateController(id string) error {
	if !m.Clustered {
		return fmt.Errorf("%w: this controller is in no cluster", api.ErrConflict)
	}
	if _, isSet := m.Settings.AdminStates[id]; !isSet && !slices.Contains(m.controllers(), id) {
		return fmt.Errorf("%w: the cluster has no controller %s", api.ErrNotFound, id)
	}
	return nil
}

// AdmitAdminState fails if the controller is unknown, or if no live controller would stay active.
func (m *Manager) AdmitAdminState(a settings.AdminState) error {
	if err := m.validateController(a.Controller); err != nil || a.State == settings.Active {
		return err
	}
	for id := range m.state.Peers {
		if id != a.Controller && m.adminState(id) == settings.Active {
			return nil
		}
	}
	return fmt.Errorf("%w: no other controller is active", api.ErrConflict)
}

// AdmitAssignment fails if the controller or the router is unknown.
func (m *Manager) AdmitAssignment(a settings.Assignment) error {
	if err := m.validateController(a.Controller); err != nil {
		return err
	}
	switch n, _ := m.Mesh.Find(a.Router); {
	case n == nil || n.Router == nil:
		return fmt.Errorf("%w: no programmable router has the address %v", api.ErrNotFound, a.Router)
	case n.Router.Addr() != a.Router:
		return fmt.Errorf("%w: that router goes by %v", api.ErrInvalid, n.Router.Addr())
	}
	return nil
}

// Snapshot returns the cluster as this controller sees it.
func (m *Manager) Snapshot() api.ClusterState {
	cluster := api.ClusterState{Clustered: m.Clustered, Quorum: !m.Clustered || m.state.Peers != nil, Assignments: []api.Assignment{}}
	if !m.Clustered {
		cluster.Controllers = []api.ControllerState{{
			AdminState: api.AdminState{Controller: m.ID, State: settings.Active},
			Self:       true, Alive: true, Store: "voter", Routers: len(m.Sessions.Attached()),
		}}
		return cluster
	}
	routers := map[string]int{}
	for _, claim := range m.state.Claims {
		routers[claim.Controller]++
	}
	for _, id := range m.controllers() {
		peer, alive := m.state.Peers[id]
		cluster.Controllers = append(cluster.Controllers, api.ControllerState{
			AdminState: api.AdminState{Controller: id, State: m.adminState(id)},
			Self:       id == m.ID, Alive: alive || id == m.ID, Router: peer.Router, Store: m.storeRole(id), Routers: routers[id],
			Name: peer.Name, SealingKey: peer.SealingKey,
		})
	}
	for _, a := range m.Settings.Assignments {
		cluster.Assignments = append(cluster.Assignments, api.Assignment(a))
	}
	slices.SortFunc(cluster.Assignments, func(a, b api.Assignment) int { return a.Router.Compare(b.Router) })
	return cluster
}

func (m *Manager) storeRole(id string) string {
	switch i := slices.IndexFunc(m.state.Members, func(member Member) bool { return member.ID == id }); {
	case i < 0:
		return "client"
	case m.state.Members[i].Votes:
		return "voter"
	}
	return "learner"
}
