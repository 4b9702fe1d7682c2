package api

import (
	"net/netip"
	"time"
)

// A Refusal is an announcement that the mesh's policy does not allow.
type Refusal struct {
	Router netip.Addr   `json:"router"`
	Prefix netip.Prefix `json:"prefix"`
	Reason string       `json:"reason"`
}

// A Certificate is one with which a router has connected, or whose name is revoked.
type Certificate struct {
	Name      string       `json:"name"`
	Addresses []netip.Addr `json:"addresses"` // the router's main ones, when it last connected
	Revoked   bool         `json:"revoked"`
}

// A Revocation says what a revoked name has stood for.
type Revocation struct {
	ID          string       `json:"id"`
	Addresses   []netip.Addr `json:"addresses"`   // of the router, if one has connected
	Controllers []string     `json:"controllers"` // ids
	Renewal     *Renewal     `json:"renewal,omitempty"`
}

// A Renewal is the outcome of replacing the controllers' keys. Its lists have ids.
type Renewal struct {
	Pin         string   `json:"pin"`
	Controllers []string `json:"controllers"` // that get the new keys
	LeftOut     []string `json:"left_out"`    // since they are not alive
}

// A KeyChange is the outcome of handing out a mesh key.
type KeyChange struct {
	Error   string    `json:"error,omitempty"` // why the old key has not been retired
	Routers int       `json:"routers"`         // that have taken the last step that was tried
	LeftOut []LeftOut `json:"left_out"`
}

// LeftOut is a router that a change of the mesh key would strand, or has.
type LeftOut struct {
	Name    string     `json:"name,omitempty"`
	Address netip.Addr `json:"address,omitzero"`
	Reason  string     `json:"reason"`
}

// A Token is a named one. Its secret is shown once, when it is made.
type Token struct {
	ID       string `json:"id"`
	ReadOnly bool   `json:"read_only"`
	Secret   string `json:"token,omitempty"`
}

// A Change is a request that has changed something.
type Change struct {
	At       time.Time `json:"at"`
	Token    string    `json:"token"` // its name
	From     string    `json:"from"`
	Method   string    `json:"method"`
	Resource string    `json:"resource"`
	Status   int       `json:"status"`
	Body     string    `json:"body,omitempty"` // its start, unless it holds a key
}
