package api

import (
	"net/netip"

	"meshflow/bpf"
)

// Interface is a mesh interface or a switch port.
type Interface struct {
	Name      string       `json:"name"`
	Role      string       `json:"role"`
	State     string       `json:"state"`
	Addresses []netip.Addr `json:"addresses"`
	Hook      string       `json:"hook"`
	Reason    string       `json:"reason"`
	// HookVerified means that packets have been seen to reach the hook's program.
	HookVerified bool `json:"hook_proven"`
	// Transit is "fast" or "kernel" for a mesh interface.
	Transit      string `json:"transit,omitempty"`
	TransitCause string `json:"transit_cause,omitempty"`
}

// Datapath is the state of the fast path.
type Datapath struct {
	ID       string `json:"id"`
	Running  bool   `json:"running"`
	Reason   string `json:"reason,omitempty"` // why it is not
	FailMode string `json:"fail_mode"`
	Flows    int    `json:"flows"`
	MaxFlows int    `json:"max_flows"`
	bpf.Events
}

// An EgressGateway counts the connections that are pinned to one egress gateway.
type EgressGateway struct {
	Gateway     netip.Addr `json:"gateway,omitzero"` // none for those that follow the routes
	Connections int        `json:"connections"`
	TunnelMTU   int        `json:"tunnel_mtu,omitempty"` // the path MTU to the gateway
}

// Trace lists the flows that a packet matches, and where it leaves.
type Trace struct {
	Steps   []TraceStep   `json:"steps"`
	Outputs []TraceOutput `json:"outputs"` // none for a drop
}

// TraceStep is a flow that matched, or a remark.
type TraceStep struct {
	Flow *Flow  `json:"flow,omitempty"`
	Note string `json:"note,omitempty"`
}

// TraceOutput is a place where the packet leaves.
type TraceOutput struct {
	Port    string `json:"port"`
	Where   string `json:"where"`
	Changes string `json:"changes,omitempty"` // the fields that differ from the packet described
}
