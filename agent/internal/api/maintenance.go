package api

import (
	"encoding/json"
	"net/netip"
)

// NewRequest returns a request whose argument is a struct of this package.
func NewRequest(command string, argument any) Request {
	text, _ := json.Marshal(argument) // none of them can fail
	return Request{Command: command, Argument: string(text)}
}

// Decode reads the argument of NewRequest.
func (r Request) Decode(argument any) error { return json.Unmarshal([]byte(r.Argument), argument) }

// ReloadOptions is the argument of "reload-with". A daemon that does not know them refuses that command.
type ReloadOptions struct {
	Force         bool  `json:"force"`
	RevertAfterMs int64 `json:"revert_after_ms"`
}

// Confirm says whether any settings were waiting for it.
type Confirm struct {
	Confirmed bool `json:"confirmed"`
}

// InterfaceChange is the argument of "interface-add" and "interface-remove".
type InterfaceChange struct {
	Name       string  `json:"name"`
	Force      bool    `json:"force"`
	CostFactor float64 `json:"cost_factor"`
}

// InterfaceChanged is their answer.
type InterfaceChanged struct {
	Interface string `json:"interface"`
	Mesh      bool   `json:"mesh"` // it is a mesh interface now
	Changed   bool   `json:"changed"`
	Exists    bool   `json:"exists"`
}

// Drain is how far traffic has left the router.
type Drain struct {
	Draining bool `json:"draining"` // else traffic is returning
	Settled  bool `json:"settled"`  // all transit that has another way has taken it
	Safe     bool `json:"safe"`     // to power off
	// NoOtherWay lists the routers that would be cut off, and OnlyGatewayFor the families that would lose the Internet.
	NoOtherWay     []netip.Addr `json:"no_other_way,omitempty"`
	OnlyGatewayFor []string     `json:"only_gateway_for,omitempty"`
	// Connections counts those of the mesh that NAT still translates on the uplink.
	Connections int          `json:"connections"`
	Uncounted   string       `json:"uncounted,omitempty"`    // why they cannot be counted
	DivertedTo  []netip.Addr `json:"diverted_to,omitempty"`  // the gateways that get the new ones
	NotDiverted string       `json:"not_diverted,omitempty"` // why new ones still take the uplink
}

// Findings lists what `meshflow doctor` has found.
type Findings struct {
	Findings []Finding `json:"findings"`
}

// A Finding is one fault.
type Finding struct {
	Check   string `json:"check"`
	Problem string `json:"problem"`
	Remedy  string `json:"remedy"`
}
