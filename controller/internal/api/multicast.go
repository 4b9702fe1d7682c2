package api

import "net/netip"

// Multicast is the multicast traffic of the mesh, as of the last plan.
type Multicast struct {
	Groups []Group
	Trees  []Tree
	Rules  []MulticastRule // by id
}

// A Group has senders or receivers somewhere in the mesh.
type Group struct {
	Group     netip.Addr   `json:"group"`
	Rule      string       `json:"rule,omitempty"` // empty if it may not cross the mesh
	Receivers []netip.Addr `json:"receivers"`
	Senders   []Sender     `json:"senders"`
}

// A Sender is a router whose clients send to a group.
type Sender struct {
	Router        netip.Addr `json:"router"`
	Hosts         int        `json:"hosts"`
	BitsPerSecond float64    `json:"bits_per_second"`
	Tree          netip.Addr `json:"tree,omitzero"`
	Receivers     []Receiver `json:"receivers"`
}

// A Receiver is a router as one sender serves it.
type Receiver struct {
	Router netip.Addr `json:"router"`
	Mode   string     `json:"mode"`             // tree, unicast or unserved
	Reason string     `json:"reason,omitempty"` // why it is not on a tree
}

// A Tree is a distribution tree in use.
type Tree struct {
	ID      netip.Addr      `json:"id"`
	Groups  []netip.Addr    `json:"groups"`
	Routers []netip.Addr    `json:"routers"` // each has one flow for it
	Links   [][2]netip.Addr `json:"links"`   // from and to
}
