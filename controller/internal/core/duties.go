package core

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"time"

	"meshflow/controller/internal/routing"
)

const (
	dutyActive  = "active"
	dutyStandby = "standby"
	dutyRemoved = "removed"

	maxDuties = 1024
)

var (
	errAlone          = fmt.Errorf("%w: this controller is in no cluster", ErrConflict)
	controllerPattern = regexp.MustCompile(`^[0-9a-f]{16}$`)
)

func normaliseController(id *string) error {
	if *id = lower(*id); !controllerPattern.MatchString(*id) {
		return fmt.Errorf("a controller's id is 16 hexadecimal digits, not %q", *id)
	}
	return nil
}

// A Duty says whether a controller of a cluster masters routers. It is stored as JSON.
type Duty struct {
	Controller string `json:"id"`
	Duty       string `json:"duty"` // active, standby or removed
}

// Key implements Setting.
func (d Duty) Key() string { return KindDuties + "/" + d.Controller }

func (d Duty) normalised() (Setting, error) {
	if d.Duty = lower(d.Duty); d.Duty != dutyActive && d.Duty != dutyStandby && d.Duty != dutyRemoved {
		return nil, errors.New("the duty is active, standby or removed")
	}
	err := normaliseController(&d.Controller)
	return d, err
}

func (d Duty) admit(c *Core) (Setting, error) {
	if err := c.checkController(d.Controller); err != nil {
		return nil, err
	}
	if d.Duty != dutyActive && !slices.ContainsFunc(slices.Collect(maps.Keys(c.cluster.Peers)), func(id string) bool { return id != d.Controller && c.dutyOf(id) == dutyActive }) {
		return nil, fmt.Errorf("%w: no other controller is active", ErrConflict)
	}
	return d, roomFor(c.duties, d.Controller, maxDuties, "duties")
}

func (d Duty) apply(c *Core) {
	c.duties[d.Controller] = d.Duty
	c.unsettle()
}

func (c *Core) unsettle() {
	if c.cluster != nil {
		c.cluster.steady = time.Now()
	}
}

func (c *Core) checkController(id string) error {
	if c.cluster == nil {
		return errAlone
	} else if !slices.Contains(c.controllers(), id) && c.duties[id] == "" {
		return fmt.Errorf("%w: the cluster has no controller %s", ErrNotFound, id)
	}
	return nil
}

func (c *Core) dutyOf(id string) string {
	if duty := c.duties[id]; duty != "" {
		return duty
	} else if c.cluster.Peers[id].Standby {
		return dutyStandby
	}
	return dutyActive
}

func (c *Core) leaving() []string {
	return slices.DeleteFunc(slices.Collect(maps.Keys(c.duties)), func(id string) bool { return c.duties[id] != dutyRemoved })
}

// An Assignment gives a router to a controller, while that is active. It is stored as JSON.
type Assignment struct {
	Router     netip.Addr `json:"router"`
	Controller string     `json:"controller"`
}

// Key implements Setting.
func (a Assignment) Key() string { return KindAssignments + "/" + a.Router.String() }

func (a Assignment) normalised() (Setting, error) {
	err := normaliseController(&a.Controller)
	return a, err
}

func (a Assignment) admit(c *Core) (Setting, error) {
	if err := c.checkController(a.Controller); err != nil {
		return nil, err
	}
	switch n, _ := c.find(a.Router); {
	case n == nil || n.session == nil:
		return nil, fmt.Errorf("%w: no programmable router has the address %v", ErrNotFound, a.Router)
	case n.session.router.Addresses[0] != a.Router:
		return nil, fmt.Errorf("%w: that router goes by %v", ErrInvalid, n.session.router.Addresses[0])
	}
	return a, roomFor(c.assignments, a.Router, routing.MaxNodes, "assignments")
}

func (a Assignment) apply(c *Core) {
	c.assignments[a.Router] = a.Controller
	c.unsettle()
}

func (c *Core) removeAssignment(router string) {
	a, _ := netip.ParseAddr(router) // no other key is stored
	delete(c.assignments, a)
	c.unsettle()
}

// ClusterState is a cluster as one controller sees it. One that is alone has only itself.
type ClusterState struct {
	Clustered   bool              `json:"clustered"`
	Quorum      bool              `json:"quorum"`
	Controllers []ControllerState `json:"controllers"` // by id
	Assignments []Assignment      `json:"assignments"` // by router
}

// ControllerState is one of them.
type ControllerState struct {
	Duty
	Self    bool       `json:"self"`
	Alive   bool       `json:"alive"`
	Router  netip.Addr `json:"router,omitzero"`
	Store   string     `json:"store"`   // voter, learner or client
	Routers int        `json:"routers"` // that it masters
}

// controllers lists this one, those that are alive, and those that hold the store.
func (c *Core) controllers() []string {
	ids := append(slices.Collect(maps.Keys(c.cluster.Peers)), c.id)
	for _, m := range c.cluster.Members {
		ids = append(ids, m.ID)
	}
	slices.Sort(ids)
	return slices.Compact(ids)
}

// Cluster returns its state.
func (c *Core) Cluster(ctx context.Context) (ClusterState, error) {
	return ask(ctx, c, func() (ClusterState, error) {
		k := c.cluster
		if k == nil {
			alone := ControllerState{Duty: Duty{c.id, dutyActive}, Self: true, Alive: true, Store: "voter", Routers: c.stats().Connections}
			return ClusterState{Quorum: true, Controllers: []ControllerState{alone}, Assignments: []Assignment{}}, nil
		}
		state, mastered := ClusterState{Clustered: true, Quorum: k.Peers != nil, Assignments: []Assignment{}}, map[string]int{}
		for _, claim := range k.Claims {
			mastered[claim.Controller]++
		}
		for _, id := range c.controllers() {
			peer, alive := k.Peers[id]
			one := ControllerState{Duty{id, c.dutyOf(id)}, id == c.id, alive || id == c.id, peer.Router, "client", mastered[id]}
			if at := slices.IndexFunc(k.Members, func(m Member) bool { return m.ID == id }); at >= 0 {
				one.Store = map[bool]string{true: "voter", false: "learner"}[k.Members[at].Votes]
			}
			state.Controllers = append(state.Controllers, one)
		}
		for _, router := range slices.SortedFunc(maps.Keys(c.assignments), netip.Addr.Compare) {
			state.Assignments = append(state.Assignments, Assignment{router, c.assignments[router]})
		}
		return state, nil
	})
}
