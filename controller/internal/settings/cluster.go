package settings

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"

	"meshflow/controller/internal/routing"
)

const maxAdminStates = 1024

var controllerPattern = regexp.MustCompile(`^[0-9a-f]{16}$`)

func normalizeController(id *string) error {
	*id = lower(*id)
	if !controllerPattern.MatchString(*id) {
		return fmt.Errorf("a controller's id is 16 hexadecimal digits, not %q", *id)
	}
	return nil
}

// Administrative states of a controller.
const (
	Active  = "active"
	Standby = "standby" // it becomes a router's master only if no active one does
	Removed = "removed"
)

// An AdminState says whether a controller of a cluster may be a master. The API and the store call it a duty.
type AdminState struct {
	Controller string `json:"id"`
	State      string `json:"duty"`
}

// Key implements Setting.
func (a AdminState) Key() string      { return KindAdminStates + "/" + a.Controller }
func (a AdminState) putInto(set *Set) { set.AdminStates[a.Controller] = a }

func (a AdminState) normalize() (Setting, error) {
	a.State = lower(a.State)
	if a.State != Active && a.State != Standby && a.State != Removed {
		return nil, errors.New("the duty is active, standby or removed")
	}
	err := normalizeController(&a.Controller)
	return a, err
}

func (a AdminState) admit(set *Set) error {
	return checkLimit(set.AdminStates, a.Controller, maxAdminStates, "duties")
}

// An Assignment makes a controller the master of a router, while that controller is active. Its id is the router's address.
type Assignment struct {
	Router     netip.Addr `json:"router"`
	Controller string     `json:"controller"`
}

// Key implements Setting.
func (a Assignment) Key() string      { return KindAssignments + "/" + a.Router.String() }
func (a Assignment) putInto(set *Set) { set.Assignments[a.Router.String()] = a }

func (a Assignment) normalize() (Setting, error) {
	err := normalizeController(&a.Controller)
	return a, err
}

func (a Assignment) admit(set *Set) error {
	return checkLimit(set.Assignments, a.Router.String(), routing.MaxNodes, "assignments")
}
