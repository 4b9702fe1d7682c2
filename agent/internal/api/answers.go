package api

import (
	"net/netip"

	"meshflow/agent/internal/multicast/edge"
	"meshflow/ctrlclient"
)

// Status is the daemon at a glance.
type Status struct {
	Instance       string            `json:"instance"`
	Version        string            `json:"version"`
	UptimeSeconds  int64             `json:"uptime_seconds"`
	Interfaces     []Interface       `json:"interfaces"`
	OLSR           []OLSRStatus      `json:"olsr"`
	Babel          *BabelStatus      `json:"babel,omitempty"`
	Authentication []Authentication  `json:"authentication,omitempty"`
	Policy         *Policy           `json:"policy,omitempty"`
	Datapath       Datapath          `json:"datapath"`
	OpenFlow       ctrlclient.Status `json:"openflow"`
	Gateways       []Gateway         `json:"gateways"`
	EgressGateways []EgressGateway   `json:"exits,omitempty"`
	Discovery      Discovery         `json:"discovery"`
	ConfigError    string            `json:"config_error,omitempty"` // why the last reload was refused

	RevertInSeconds int64  `json:"revert_in_seconds,omitempty"` // unless the settings are confirmed
	Drain           *Drain `json:"drain,omitempty"`

	DroppedLogLines uint64        `json:"dropped_log_lines"` // lost because stderr was blocked
	Unsaved         []UnsavedFile `json:"unsaved,omitempty"`
}

// An UnsavedFile is one that the daemon cannot write at present. It keeps retrying.
type UnsavedFile struct {
	Path  string `json:"path"`
	Error string `json:"error"`
}

// Discovery is the state of controller discovery. Controllers whose beacons were accepted are listed in Status.OpenFlow.
type Discovery struct {
	Trust          string          `json:"trust"`
	ControllerOnly string          `json:"controller_only,omitempty"` // "waiting", "controlled" or "flooding"
	Ignored        []IgnoredBeacon `json:"ignored"`
}

// IgnoredBeacon is a controller that sent a beacon, and to which the router does not connect.
type IgnoredBeacon struct {
	Target string `json:"target"`
	ID     string `json:"id"`
	Reason string `json:"reason"`
}

// BeaconRequest is the argument of the command "beacon", which a controller on this machine sends.
type BeaconRequest struct {
	ID         string `json:"id"` // hexadecimal
	Port       uint16 `json:"port"`
	TLS        bool   `json:"tls"`
	Local      bool   `json:"local"`       // it listens on loopback only, so nothing is flooded
	IntervalMs int64  `json:"interval_ms"` // until the next beacon
}

// BeaconSent is the answer to a BeaconRequest.
type BeaconSent struct {
	Originator netip.Addr `json:"originator,omitzero"` // the address that routers will dial; none if nothing was flooded
}

// Gateway is this router's default route in one family.
type Gateway struct {
	Family       string       `json:"family"`
	State        string       `json:"state"` // "waiting", "announced" or "withdrawn"
	StateSeconds int64        `json:"state_seconds"`
	Targets      []netip.Addr `json:"targets"` // none if it is not checked
	Uplink       string       `json:"uplink,omitempty"`
	Error        string       `json:"error,omitempty"` // of the last check
}

// Reload says what a reload did.
type Reload struct {
	Changed    []string `json:"changed"`     // the settings, named as flags
	HandedOver bool     `json:"handed_over"` // some could not change while running

	RevertInSeconds int64 `json:"revert_in_seconds,omitempty"` // unless the settings are confirmed
}

// ControllerPath is the controller's path from this router to an address.
type ControllerPath struct {
	Destination netip.Addr   `json:"destination"`
	Hops        []netip.Addr `json:"hops"` // main addresses, without this router's
	Reason      string       `json:"reason"`
}

// Ports lists the OpenFlow ports.
type Ports struct {
	Ports []Port `json:"ports"`
}

// Port is a switch port or a neighbour port.
type Port struct {
	Number    uint32       `json:"number"`
	Kind      string       `json:"kind"`
	Interface string       `json:"interface"`
	Neighbor  netip.Addr   `json:"neighbor,omitzero"`   // its main address; IPv4 if it has one
	Addresses []netip.Addr `json:"addresses,omitempty"` // on the link
	MAC       string       `json:"mac,omitempty"`
	Up        bool         `json:"up"`
	RxPackets uint64       `json:"rx_packets"`
	RxBytes   uint64       `json:"rx_bytes"`
	TxPackets uint64       `json:"tx_packets"`
	TxBytes   uint64       `json:"tx_bytes"`
}

// Traffic counts packets and bytes.
type Traffic struct {
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

// Flows lists the flows by table and falling priority.
type Flows struct {
	Flows []Flow `json:"flows"`
}

// Flow is one flow entry. Match, Actions and Text are in ovs-ofctl's syntax.
type Flow struct {
	Table    uint8  `json:"table"`
	Priority uint16 `json:"priority"`
	Cookie   string `json:"cookie"`
	Match    string `json:"match"`
	Actions  string `json:"actions"`
	Traffic
	DurationSeconds float64 `json:"duration_seconds"`
	IdleTimeout     uint16  `json:"idle_timeout"`
	HardTimeout     uint16  `json:"hard_timeout"`
	Owner           string  `json:"owner"`
	SlowPath        bool    `json:"slow_path"`
	Text            string  `json:"text"`
}

// Groups lists the groups.
type Groups struct {
	Groups []Group `json:"groups"`
}

// Group is one OpenFlow group.
type Group struct {
	ID   uint32 `json:"id"`
	Type string `json:"type"`
	Traffic
	Buckets []Bucket `json:"buckets"`
}

// Bucket is one action bucket of a group.
type Bucket struct {
	Text string `json:"text"`
	Live bool   `json:"live"`
	Traffic
}

// Meters lists the meters.
type Meters struct {
	Meters []Meter `json:"meters"`
}

// Meter is one OpenFlow meter. Its Traffic counts the packets that entered it.
type Meter struct {
	ID    uint32 `json:"id"`
	Unit  string `json:"unit"`
	Flows uint32 `json:"flows"`
	Traffic
	Bands []Band `json:"bands"`
}

// Band is a rate limit of a meter. Its Traffic counts the packets that exceeded it.
type Band struct {
	Type  string `json:"type"`
	Rate  uint32 `json:"rate"`
	Burst uint32 `json:"burst"`
	Traffic
}

// Multicast is the state of the multicast forwarder.
type Multicast struct {
	Interfaces []string      `json:"interfaces"`
	Groups     []edge.Group  `json:"groups"`
	Trees      []Branch      `json:"trees"`
	Counters   edge.Counters `json:"counters"`
	FilteredBy string        `json:"filtered_by,omitempty"` // the firewall's rule that last dropped a packet
}

// A Branch is this router's forwarding entry for one multicast tree.
type Branch struct {
	Tree      netip.Addr   `json:"tree"`
	Delivers  bool         `json:"delivers"`
	Neighbors []netip.Addr `json:"neighbors"` // downstream
}
