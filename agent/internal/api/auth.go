package api

import "net/netip"

// Authentication describes a mesh interface that signs its routing packets.
type Authentication struct {
	Interface string   `json:"interface"`
	Mode      string   `json:"mode"`    // "sign" or "require"
	Keys      []string `json:"key_ids"` // the first signs
	Proven    int      `json:"proven"`  // links whose neighbour has one of the keys
	// Unproven are the neighbours that the mode "require" shuts out.
	Unproven []netip.Addr `json:"unproven"`

	// These count packets. In the mode "sign" they are accepted all the same.
	Unsigned uint64 `json:"unsigned"`
	WrongKey uint64 `json:"wrong_key"`
	Replayed uint64 `json:"replayed"`
	// LastFailed is the sender of the last packet without a good MAC, for a minute.
	LastFailed netip.Addr `json:"last_failed,omitzero"`
}

// Policy sums up the mesh's policy, as the router has kept it.
type Policy struct {
	Gateways []netip.Prefix `json:"gateways"` // null if any router may be one
	Networks int            `json:"networks"`
	Check    []netip.Addr   `json:"check,omitempty"`
	Failing  []netip.Addr   `json:"failing_gateways,omitempty"`
}
