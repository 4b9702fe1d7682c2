// Package api holds the answers of the REST API, and the errors that it turns into HTTP statuses.
// Their JSON is described in rest/openapi.yaml. Nothing here is stored: see the packages settings and record for that.
package api

import (
	"errors"
	"math"
	"net/netip"
	"time"
)

// Every refused request wraps one of these.
var (
	ErrInvalid  = errors.New("invalid")
	ErrNotFound = errors.New("not found")
	ErrConflict = errors.New("conflict")
	ErrLimit    = errors.New("limit reached")
	ErrNoQuorum = errors.New("no quorum")
)

// Round rounds to the three decimals that answers show.
func Round(v float64) float64 { return math.Round(1000*v) / 1000 }

// A Snapshot is the mesh at one moment. Each address family is a graph of its own, with main addresses as names.
type Snapshot struct {
	Metric  string
	Routers []Router // by address
	Links   []Link   // one for each direction, by source and target
	Stats   Stats
}

// A Router is a node of the graph. Its name comes from the mesh, and may be any text.
type Router struct {
	Address        netip.Addr     `json:"address"`
	Name           string         `json:"name,omitempty"`
	Aliases        []netip.Addr   `json:"aliases,omitempty"`
	Networks       []netip.Prefix `json:"networks,omitempty"`
	Gateway        bool           `json:"gateway"`
	Programmable   bool           `json:"programmable"` // it is connected to a controller
	ControllerOnly bool           `json:"controller_only,omitempty"`
	Babel          bool           `json:"babel,omitempty"`   // it is known to run that
	Unseen         bool           `json:"unseen,omitempty"`  // only its Babel routes are known, and not its links or next hops
	Problem        string         `json:"problem,omitempty"` // why it gets no flows although it is connected
	DatapathID     string         `json:"datapath_id,omitempty"`
	Master         string         `json:"master,omitempty"` // in a cluster
	ConnectedAt    time.Time      `json:"connected_at,omitzero"`
	Flows          int            `json:"flows"` // that this controller has installed
	Overloaded     bool           `json:"overloaded,omitempty"`
	Airtime        float64        `json:"airtime,omitempty"` // the share of time in which it or a neighbour transmits
}

// A Link is one direction of a usable link.
type Link struct {
	Source netip.Addr `json:"source"`
	Target netip.Addr `json:"target"`
	LinkSample
}

// A LinkSample is the state of a link. Only a programmable source measures more than ETX and loss.
type LinkSample struct {
	At            time.Time `json:"at,omitzero"` // only in a history
	ETX           float64   `json:"etx"`
	Loss          float64   `json:"loss"` // from 0 to 1; estimated from ETX for a legacy source
	DelayMs       *float64  `json:"delay_ms,omitempty"`
	JitterMs      *float64  `json:"jitter_ms,omitempty"`
	BitsPerSecond *float64  `json:"bits_per_second,omitempty"`
	Utilisation   *float64  `json:"utilisation,omitempty"` // from 0 to 1, where the capacity is known
}

// Stats counts the controller's work since it started.
type Stats struct {
	Connections      int    `json:"connections"`
	MessagesSent     uint64 `json:"messages_sent"`
	MessagesReceived uint64 `json:"messages_received"`
	BytesSent        uint64 `json:"bytes_sent"`
	BytesReceived    uint64 `json:"bytes_received"`
	Refused          uint64 `json:"refused"` // connections and messages that were malformed or over a limit
	FlowChanges      uint64 `json:"flow_changes"`
	Updates          uint64 `json:"updates"` // completed routing updates
	// LastUpdateSeconds runs from the first event of the last update to its last confirmation.
	LastUpdateSeconds float64 `json:"last_update_seconds"`
	Updating          bool    `json:"updating"`
}

// RouterDetail is all that is known of a router. A legacy router has only what Router holds.
type RouterDetail struct {
	Router
	Interfaces []Interface  `json:"interfaces"`
	MPRs       []netip.Addr `json:"mprs"`
	Selectors  []netip.Addr `json:"selectors"`
	Steered    []NextHop    `json:"steered"`
}

// An Interface is a mesh interface, with its load as last reported.
type Interface struct {
	Name         string `json:"name"`
	Kind         string `json:"kind"` // ethernet, radio or tunnel
	CapacityKbps uint32 `json:"capacity_kbps,omitempty"`
	TxKbps       uint32 `json:"tx_kbps"`
	RxKbps       uint32 `json:"rx_kbps"`
	QueuePackets uint32 `json:"queue_packets"`
}

// A NextHop is a flow for a destination, or on a controller-only router a route.
type NextHop struct {
	Prefix netip.Prefix `json:"prefix"`
	Via    netip.Addr   `json:"via"`
	Port   uint32       `json:"port,omitempty"` // 0 for a route
}

// A Path is the planned route between two routers, and the one that OLSR alone would take.
type Path struct {
	Metric string `json:"metric"`
	Reason string `json:"reason"` // a sentence on why it was chosen
	Chosen Route  `json:"chosen"`
	OLSR   Route  `json:"olsr"`
	Steps  []Step `json:"steps"` // for each router of Chosen but the last
}

// A Route is a list of routers from source to destination, with its totals.
type Route struct {
	Routers []netip.Addr `json:"routers"`
	ETX     float64      `json:"etx"`
	DelayMs float64      `json:"delay_ms"` // estimated where it is not measured
}

// A Step says who decides the next hop at one router.
type Step struct {
	Router netip.Addr `json:"router"`
	By     string     `json:"by"` // controller, olsr (on a programmable router) or legacy
	// Ties are further next hops that OLSR may take there instead.
	Ties []netip.Addr `json:"ties,omitempty"`
}

// An Event is something that has happened.
type Event struct {
	At time.Time `json:"at"`
	// Kind is router-connected, router-disconnected, router-appeared, router-vanished, link-up, link-down,
	// networks-changed, rerouted, overloaded, relieved, rate, flow-moved, shares-changed,
	// reservation-met, reservation-unmet, datapath-down, datapath-up, quorum-lost,
	// gateway-new, gateway-failing, gateway-working or announcement-refused.
	// The last event for a subscriber that falls behind has the kind "lost".
	Kind          string       `json:"kind"`
	Router        netip.Addr   `json:"router,omitzero"`
	Neighbor      netip.Addr   `json:"neighbor,omitzero"`
	Watch         string       `json:"watch,omitempty"`
	BitsPerSecond float64      `json:"bits_per_second,omitempty"`
	Source        netip.Prefix `json:"source,omitzero"`
	Destination   netip.Prefix `json:"destination,omitzero"`
	Reservation   string       `json:"reservation,omitempty"`
	Reason        string       `json:"reason,omitempty"`
}
