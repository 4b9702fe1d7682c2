package api

import (
	"net/netip"
	"time"
)

// Traffic is what crosses the mesh, and what the controller does about it.
type Traffic struct {
	Policies     Policies
	Flows        []Flow // largest first in each family
	Congested    []Congestion
	Gateways     []Gateway
	GatewayRules []GatewayRuleState // by id
	Reservations []ReservationState // by id
}

// A Flow is the traffic between two addresses, from the first programmable router that sees it.
type Flow struct {
	Source        netip.Addr   `json:"source"`
	Destination   netip.Addr   `json:"destination"`
	BitsPerSecond float64      `json:"bits_per_second"`
	Routers       []netip.Addr `json:"routers"`
	Leaves        bool         `json:"leaves"` // the mesh, by the last router's uplink

	// A flow that has been moved has these.
	OLSR    []netip.Addr `json:"olsr_routers,omitempty"`
	Policy  string       `json:"policy,omitempty"`
	Reason  string       `json:"reason,omitempty"`
	MovedAt time.Time    `json:"moved_at,omitzero"`

	LimitBitsPerSecond float64 `json:"limit_bits_per_second,omitempty"` // to protect a reservation
}

// Congestion is a resource that is over 80% full, and that no move has relieved.
type Congestion struct {
	Kind            string     `json:"kind"` // air, link, queue or uplink
	Router          netip.Addr `json:"router"`
	Neighbor        netip.Addr `json:"neighbor,omitzero"`
	Load            float64    `json:"load"` // offered load, so it can exceed 1
	Reason          string     `json:"reason"`
	AlarmsHeldUntil time.Time  `json:"alarms_held_until,omitzero"`
}

// A Gateway announces a default route. A legacy one has only its address.
type Gateway struct {
	Address netip.Addr `json:"address"`
	Uplink  *Uplink    `json:"uplink,omitempty"`
	Problem string     `json:"problem,omitempty"` // why routers avoid it
	// Shares says where new connections go that OLSR would send here.
	Shares   []Share   `json:"shares,omitempty"`
	Reason   string    `json:"reason,omitempty"`
	SharedAt time.Time `json:"shared_at,omitzero"`
}

// An Uplink is a gateway's link to the Internet. Rates are in bit/s, and a capacity of 0 is unknown.
type Uplink struct {
	NAT          bool    `json:"nat"`
	TakesTunnels bool    `json:"takes_tunnels"`
	Down         float64 `json:"down_bits_per_second"`
	Up           float64 `json:"up_bits_per_second"`
	DownCapacity float64 `json:"down_capacity"`
	UpCapacity   float64 `json:"up_capacity"`
}

// A Share is a gateway's part of new connections, from 0 to 1.
type Share struct {
	Gateway netip.Addr `json:"gateway"`
	Part    float64    `json:"part"`
}

// Policies says which traffic engineering policies are on.
type Policies struct {
	Relief     bool `json:"relief"`
	Contention bool `json:"contention"`
	Balancing  bool `json:"balancing"`
}
