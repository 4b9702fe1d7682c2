package api

import (
	"net/netip"
	"time"
)

// Watch shows a settings.Watch.
type Watch struct {
	ID              string       `json:"id"`
	Kind            string       `json:"kind"`
	Source          netip.Prefix `json:"source,omitzero"`
	Destination     netip.Prefix `json:"destination,omitzero"`
	Protocol        string       `json:"protocol,omitempty"`
	Port            uint16       `json:"port,omitempty"`
	Router          netip.Addr   `json:"router,omitzero"`
	Neighbor        netip.Addr   `json:"neighbor,omitzero"`
	Mode            string       `json:"mode,omitempty"`
	IntervalSeconds float64      `json:"interval_seconds,omitempty"`
}

// WatchState is a watch with its results.
type WatchState struct {
	Watch
	MeasuredAt    netip.Addr   `json:"measured_at,omitzero"`
	Problem       string       `json:"problem,omitempty"` // why it is not measured
	BitsPerSecond float64      `json:"bits_per_second"`
	Messages      uint64       `json:"messages"` // sent and received to measure it
	History       []RateSample `json:"history"`
}

// A RateSample is valid from its time until that of the next sample.
type RateSample struct {
	At            time.Time `json:"at"`
	BitsPerSecond float64   `json:"bits_per_second"`
}

// Reservation shows a settings.Reservation.
type Reservation struct {
	ID            string       `json:"id"`
	Source        netip.Prefix `json:"source"`
	Destination   netip.Prefix `json:"destination"`
	BitsPerSecond float64      `json:"bits_per_second"`
	MaxDelayMs    float64      `json:"max_delay_ms,omitempty"`
	AdmittedAt    time.Time    `json:"admitted_at"`
}

// ReservationState is a reservation with its path.
type ReservationState struct {
	Reservation
	Routers []netip.Addr `json:"routers"`
	DelayMs float64      `json:"delay_ms,omitempty"` // estimated
	Problem string       `json:"problem,omitempty"`  // why it is not met
}

// GatewayRule shows a settings.GatewayRule.
type GatewayRule struct {
	ID          string       `json:"id"`
	Source      netip.Prefix `json:"source"`
	Destination netip.Prefix `json:"destination"`
	Action      string       `json:"action"`
	Gateway     netip.Addr   `json:"gateway"`
}

// GatewayRuleState is a rule with its effect.
type GatewayRuleState struct {
	GatewayRule
	Problem string `json:"problem,omitempty"` // why it does not apply, or not to all connections
}

// MulticastRule shows a settings.MulticastRule.
type MulticastRule struct {
	ID            string       `json:"id"`
	Groups        netip.Prefix `json:"groups"`
	BitsPerSecond float64      `json:"bits_per_second"`
	Mode          string       `json:"mode"`
	Threshold     float64      `json:"threshold"`
}

// Slice shows a settings.Slice.
type Slice struct {
	ID         string         `json:"id"`
	Controller string         `json:"controller"`
	Routers    []netip.Addr   `json:"routers"`
	Prefixes   []netip.Prefix `json:"prefixes,omitempty"`
	VLAN       uint16         `json:"vlan,omitempty"`
	MaxFlows   int            `json:"max_flows"`
}

// SliceState is a slice with its state in each router.
type SliceState struct {
	Slice
	Problems []SliceProblem `json:"problems"`
}

// A SliceProblem says why a slice does not run on a router.
type SliceProblem struct {
	Router  netip.Addr `json:"router"`
	Problem string     `json:"problem"`
}

// AdminState shows a settings.AdminState.
type AdminState struct {
	Controller string `json:"id"`
	State      string `json:"duty"`
}

// Assignment shows a settings.Assignment.
type Assignment struct {
	Router     netip.Addr `json:"router"`
	Controller string     `json:"controller"`
}

// ClusterState is a cluster as one controller sees it. A standalone controller lists only itself.
type ClusterState struct {
	Clustered   bool              `json:"clustered"`
	Quorum      bool              `json:"quorum"`
	Controllers []ControllerState `json:"controllers"` // by id
	Assignments []Assignment      `json:"assignments"` // by router
}

// ControllerState is one controller of a cluster.
type ControllerState struct {
	AdminState
	Name       string     `json:"name,omitempty"` // of its data directory, when that was made
	SealingKey string     `json:"-"`
	Self       bool       `json:"self"`
	Alive      bool       `json:"alive"`
	Router     netip.Addr `json:"router,omitzero"`
	Store      string     `json:"store"`   // voter, learner or client
	Routers    int        `json:"routers"` // of which it is the master
}
