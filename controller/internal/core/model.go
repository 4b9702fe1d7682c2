// Package core is the controller proper: it learns the mesh from its routers, steers them, and measures.
package core

import (
	"errors"
	"net/netip"
	"time"
)

// Every refusal wraps one of these.
var (
	ErrInvalid  = errors.New("invalid")
	ErrNotFound = errors.New("not found")
	ErrConflict = errors.New("conflict")
	ErrLimit    = errors.New("limit reached")
	ErrNoQuorum = errors.New("no quorum")
)

// Metric says what makes a path the best.
type Metric string

// Metrics.
const (
	MetricETX   Metric = "etx"
	MetricHops  Metric = "hops"
	MetricDelay Metric = "delay"
)

// A Snapshot is the mesh at one moment. Each address family is a graph of its own, with main addresses as names.
type Snapshot struct {
	Metric  Metric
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
	Programmable   bool           `json:"programmable"` // it is connected
	ControllerOnly bool           `json:"controller_only,omitempty"`
	Problem        string         `json:"problem,omitempty"` // why it gets no flows although it is connected
	DatapathID     string         `json:"datapath_id,omitempty"`
	Master         string         `json:"master,omitempty"` // in a cluster
	ConnectedAt    time.Time      `json:"connected_at,omitzero"`
	Flows          int            `json:"flows"` // of this controller's
	Overloaded     bool           `json:"overloaded,omitempty"`
	Airtime        float64        `json:"airtime,omitempty"` // the share that it and its neighbours transmit in
}

// A Link is one direction of a usable link.
type Link struct {
	Source netip.Addr `json:"source"`
	Target netip.Addr `json:"target"`
	LinkSample
}

// A LinkSample is the state of a link. Only a programmable source measures more than ETX and loss.
type LinkSample struct {
	At            time.Time `json:"at,omitzero"` // in a history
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
	Updates          uint64 `json:"updates"` // of routing that have been completed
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
	Steered    []Steering   `json:"steered"`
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

// A Steering is a flow, or on a controller-only router a route.
type Steering struct {
	Prefix netip.Prefix `json:"prefix"`
	Via    netip.Addr   `json:"via"`
	Port   uint32       `json:"port,omitempty"` // 0 for a route
}

// A Path is the way from one router to another, beside the one that OLSR alone would take.
type Path struct {
	Metric Metric   `json:"metric"`
	Reason string   `json:"reason"` // a sentence on why it was chosen
	Chosen Walk     `json:"chosen"`
	OLSR   Walk     `json:"olsr"`
	Steps  []Choice `json:"steps"` // for each router of Chosen but the last
}

// A Walk is a list of routers from source to destination, with its totals.
type Walk struct {
	Routers []netip.Addr `json:"routers"`
	ETX     float64      `json:"etx"`
	DelayMs float64      `json:"delay_ms"` // estimated where it is not measured
}

// A Choice says who decides the next hop at one router.
type Choice struct {
	Router netip.Addr `json:"router"`
	By     string     `json:"by"` // controller, olsr (on a programmable router) or legacy
	// Ties are further next hops that OLSR may take there instead.
	Ties []netip.Addr `json:"ties,omitempty"`
}

// A Watch is what an application wants measured. It is stored as JSON.
type Watch struct {
	ID   string `json:"id"`
	Kind string `json:"kind"` // flow, link, router or prefix

	// A flow has Source and Destination, and may have Protocol and Port. A prefix has Destination.
	Source      netip.Prefix `json:"source,omitzero"`
	Destination netip.Prefix `json:"destination,omitzero"`
	Protocol    string       `json:"protocol,omitempty"` // tcp or udp
	Port        uint16       `json:"port,omitempty"`     // of the destination
	// A router has Router. A link leads from Router to Neighbor.
	Router   netip.Addr `json:"router,omitzero"`
	Neighbor netip.Addr `json:"neighbor,omitzero"`

	// Mode is push (the default: the router reports changes), adaptive (polled
	// every 0.5 to 5 s), or fixed (polled every IntervalSeconds, from 0.5 to 3600).
	Mode            string  `json:"mode,omitempty"`
	IntervalSeconds float64 `json:"interval_seconds,omitempty"`
}

// WatchState is a watch with its results.
type WatchState struct {
	Watch
	MeasuredAt    netip.Addr   `json:"measured_at,omitzero"`
	Problem       string       `json:"problem,omitempty"` // why it is not measured
	BitsPerSecond float64      `json:"bits_per_second"`
	Messages      uint64       `json:"messages"` // that measuring it has cost, both ways
	History       []RateSample `json:"history"`
}

// A RateSample holds from its time until the next one's.
type RateSample struct {
	At            time.Time `json:"at"`
	BitsPerSecond float64   `json:"bits_per_second"`
}

// An Event is something that has happened.
type Event struct {
	At time.Time `json:"at"`
	// Kind is router-connected, router-disconnected, router-appeared, router-vanished, link-up, link-down,
	// networks-changed, rerouted, overloaded, relieved, rate, flow-moved, shares-changed,
	// reservation-met, reservation-unmet, datapath-down, datapath-up or quorum-lost.
	// A subscriber that falls behind gets lost.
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
