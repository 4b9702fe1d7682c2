// Package record defines what the controllers of a cluster tell each other through their store.
// Controllers of different versions read this JSON, so names and their order must not change.
package record

import (
	"bytes"
	"net/netip"
	"time"

	of "meshflow/openflow"
)

// A Peer is what a controller publishes of itself.
type Peer struct {
	Router     netip.Addr `json:"router,omitzero"` // the one on its machine
	Standby    bool       `json:"standby,omitempty"`
	Name       string     `json:"name,omitempty"`
	SealingKey string     `json:"sealing_key,omitempty"`
}

// MaxSize is twenty times the size of the record of a busy router with ten neighbours.
const MaxSize = 40 << 10

// A Router is what a master publishes of one router. Equal states encode to equal bytes.
type Router struct {
	Master     string    `json:"master"`
	DatapathID uint64    `json:"datapath_id"`
	Since      time.Time `json:"since"`
	Refusing   bool      `json:"refusing,omitempty"` // it takes no flows, for whatever reason
	// Reports are OpenFlow frames, as the router would send them to a new master.
	Reports []byte `json:"reports"`

	Classes []Class            `json:"carried,omitempty"` // whose flows it has confirmed
	Moves   []Move             `json:"moves,omitempty"`   // of flows that begin at it
	Grants  map[string]Route   `json:"grants,omitempty"`  // of reservations that begin at it, by id
	Watches map[string]float64 `json:"watches,omitempty"` // bytes a second, by id
	Slices  map[string]string  `json:"slices,omitempty"`  // the problem of each, by id
	Trees   []Tree             `json:"trees,omitempty"`   // that begin at it
}

// Messages decodes Reports. It skips messages that this version does not know.
func (r *Router) Messages() (messages []of.Message) {
	in := bytes.NewReader(r.Reports)
	for {
		frame, err := of.ReadFrame(in, nil)
		if err != nil {
			return messages
		}
		if _, m, err := of.Decode(frame); err == nil {
			messages = append(messages, m)
		}
	}
}

// A Class is a traffic class with the port that the router sends it to.
type Class struct {
	Source, Destination  netip.Prefix
	Priority, TunnelPort uint16
	Port                 uint32
}

// A Route is the path of a move or a reservation. To is zero if there is none.
type Route struct {
	To      netip.Addr                `json:"to,omitzero"`
	Steer   map[netip.Addr]netip.Addr `json:"steer,omitempty"` // next hops, by router
	Reason  string                    `json:"reason,omitempty"`
	DelayMs float64                   `json:"delay_ms,omitempty"`
}

// A Move is a flow that has been taken off OLSR's path.
type Move struct {
	Source, Destination netip.Prefix
	Route
	Leaves     bool // the mesh, by the uplink of To
	Policy     string
	At         time.Time
	TunnelPort uint16
}

// A Tree is a multicast distribution tree.
type Tree struct {
	ID       netip.Addr            `json:"id"`
	Groups   []netip.Addr          `json:"groups"`
	Branches map[netip.Addr]Branch `json:"branches"`
}

// A Branch is one router's part of a tree.
type Branch struct {
	Delivers bool     `json:"d,omitempty"`
	Ports    []uint16 `json:"p,omitempty"`
}
