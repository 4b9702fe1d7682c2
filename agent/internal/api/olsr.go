package api

import (
	"net/netip"

	"meshflow/agent/internal/kernel"
	"meshflow/olsr"
)

// OLSRStatus is OLSR for one address family.
type OLSRStatus struct {
	Family      string     `json:"family"`
	MainAddress netip.Addr `json:"main_address"`
	Neighbors   int        `json:"neighbors"`
	Routes      int        `json:"routes"`
	olsr.Stats
	Conflicts []Conflict `json:"conflicts,omitempty"`
}

// Conflict is an address that several routers use at once.
type Conflict struct {
	Address   netip.Addr   `json:"address"`
	Own       bool         `json:"own"`                 // this router is one of them
	Routers   []netip.Addr `json:"routers"`             // their main addresses, each once
	Neighbors []netip.Addr `json:"neighbors,omitempty"` // of those routers
}

// Neighbors lists OLSR's links, and then Babel's.
type Neighbors struct {
	Neighbors []Neighbor `json:"neighbors"`
}

// Neighbor is one link to a neighbour.
type Neighbor struct {
	Address     netip.Addr    `json:"address"` // its main address
	LinkAddress netip.Addr    `json:"link_address"`
	Interface   string        `json:"interface"`
	State       string        `json:"state"`
	LQ          float64       `json:"lq"`
	NLQ         float64       `json:"nlq"`
	ETX         *float64      `json:"etx"` // null for an unusable link
	Willingness uint8         `json:"willingness"`
	MPR         bool          `json:"mpr"`
	Selector    bool          `json:"selector"`
	Port        uint32        `json:"port,omitempty"`
	Probes      string        `json:"probes,omitempty"`   // unproven, working, silent or failed
	DelayMs     *float64      `json:"delay_ms,omitempty"` // the round trip
	JitterMs    *float64      `json:"jitter_ms,omitempty"`
	Damped      bool          `json:"damped"`
	PathMTU     int           `json:"narrow_mtu,omitempty"` // the link's measured MTU, if that is below the interface's
	Radio       *kernel.Radio `json:"radio,omitempty"`
	Babel       *BabelLink    `json:"babel,omitempty"` // nil for a link of OLSR
}

// MPRs lists this router's multipoint relays and its MPR selectors.
type MPRs struct {
	MPRs      []MPR      `json:"mprs"`
	Selectors []Selector `json:"selectors"`
}

// MPR is a multipoint relay, with the two-hop neighbours that it covers.
type MPR struct {
	Address     netip.Addr   `json:"address"`
	Willingness uint8        `json:"willingness"`
	Covers      []netip.Addr `json:"covers"`
}

// Selector is a neighbour that has chosen this router as an MPR.
type Selector struct {
	Address netip.Addr `json:"address"`
}

// Topology is a NetJSON NetworkGraph.
type Topology struct {
	Type     string     `json:"type"`
	Protocol string     `json:"protocol"`
	Version  string     `json:"version"`
	Metric   string     `json:"metric"`
	RouterID netip.Addr `json:"router_id,omitzero"`
	Nodes    []Node     `json:"nodes"`
	Links    []Link     `json:"links"`
}

// Node is a router.
type Node struct {
	ID             netip.Addr   `json:"id"`
	LocalAddresses []netip.Addr `json:"local_addresses,omitempty"`
	Properties     struct {
		Networks []netip.Prefix `json:"networks,omitempty"`
	} `json:"properties,omitzero"`
}

// Link is one direction of a usable link, as its source advertises it.
type Link struct {
	Source netip.Addr `json:"source"`
	Target netip.Addr `json:"target"`
	Cost   float64    `json:"cost"`
}

// Routes lists OLSR's routes, and Babel's.
type Routes struct {
	Routes  []Route        `json:"routes"`
	Refused []RefusedRoute `json:"refused,omitempty"`
	Babel   []BabelRoute   `json:"babel,omitempty"`
}

// RefusedRoute is an announced network or address that was not accepted as a route.
type RefusedRoute struct {
	Originator netip.Addr `json:"originator"`
	Announced  string     `json:"announced"`
	Reason     string     `json:"reason"`
}

// Route is one route into the mesh.
type Route struct {
	Destination netip.Prefix `json:"destination"`
	Gateway     netip.Addr   `json:"gateway"`
	Interface   string       `json:"interface"`
	Hops        int          `json:"hops"`
	ETX         float64      `json:"etx"`
	Originator  netip.Addr   `json:"originator"`
	// Alternate takes over at once if the link to Gateway fails.
	Alternate          netip.Addr `json:"alternate,omitzero"`
	AlternateInterface string     `json:"alternate_interface,omitempty"`
	Source             string     `json:"source"` // "olsr"; on a controller-only router also "controller", "trail" or "lost-controller"
}
