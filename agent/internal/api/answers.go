package api

import (
	"net/netip"

	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/multicast"
	"meshflow/bpf"
	"meshflow/ctrlclient"
	"meshflow/olsr"
)

// Status is the daemon at a glance.
type Status struct {
	Instance      string            `json:"instance"`
	Version       string            `json:"version"`
	UptimeSeconds int64             `json:"uptime_seconds"`
	Interfaces    []Interface       `json:"interfaces"`
	OLSR          []Speaker         `json:"olsr"`
	Datapath      Datapath          `json:"datapath"`
	OpenFlow      ctrlclient.Status `json:"openflow"`
	Gateways      []Gateway         `json:"gateways"`
	Exits         []Exit            `json:"exits,omitempty"`
	Discovery     Discovery         `json:"discovery"`
	ConfigError   string            `json:"config_error,omitempty"` // why the last reload was refused
}

// An Exit counts the connections that are held to a gateway.
type Exit struct {
	Gateway     netip.Addr `json:"gateway,omitzero"` // none for those that follow the routes
	Connections int        `json:"connections"`
}

// Discovery is what has come of controllers' beacons. Those that are followed are among the controllers.
type Discovery struct {
	Trust          string          `json:"trust"`
	ControllerOnly string          `json:"controller_only,omitempty"` // "waiting", "controlled" or "flooding"
	Ignored        []IgnoredBeacon `json:"ignored"`
}

// IgnoredBeacon is a controller that is not dialled.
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
	IntervalMs int64  `json:"interval_ms"` // until the next
}

// BeaconSent answers it.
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
}

// Interface is a mesh interface or a switch port.
type Interface struct {
	Name      string       `json:"name"`
	Role      string       `json:"role"`
	State     string       `json:"state"`
	Addresses []netip.Addr `json:"addresses"`
	Hook      string       `json:"hook"`
	Reason    string       `json:"reason"`
}

// Speaker is OLSR for one address family.
type Speaker struct {
	Family      string     `json:"family"`
	MainAddress netip.Addr `json:"main_address"`
	Neighbors   int        `json:"neighbors"`
	Routes      int        `json:"routes"`
	olsr.Stats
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

// Neighbors lists OLSR's links.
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
	Probes      string        `json:"probes,omitempty"`   // unproven, working or failed
	DelayMs     *float64      `json:"delay_ms,omitempty"` // the round trip
	JitterMs    *float64      `json:"jitter_ms,omitempty"`
	Damped      bool          `json:"damped"`
	Radio       *kernel.Radio `json:"radio,omitempty"`
}

// MPRs lists who relays for this router, and for whom it relays.
type MPRs struct {
	MPRs      []MPR      `json:"mprs"`
	Selectors []Selector `json:"selectors"`
}

// MPR is a relay, with the two-hop neighbours that it reaches.
type MPR struct {
	Address     netip.Addr   `json:"address"`
	Willingness uint8        `json:"willingness"`
	Covers      []netip.Addr `json:"covers"`
}

// Selector is a neighbour that has chosen this router as a relay.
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

// Routes lists OLSR's routes.
type Routes struct {
	Routes []Route `json:"routes"`
}

// Route is one of them.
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

// ControllerPath is the controller's way from this router to an address.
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

// Traffic is a counter.
type Traffic struct {
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

// Flows lists the flows by table and falling priority.
type Flows struct {
	Flows []Flow `json:"flows"`
}

// Flow is one of them. Match, Actions and Text are in ovs-ofctl's syntax.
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

// Group is one of them.
type Group struct {
	ID   uint32 `json:"id"`
	Type string `json:"type"`
	Traffic
	Buckets []Bucket `json:"buckets"`
}

// Bucket is a choice of a group.
type Bucket struct {
	Text string `json:"text"`
	Live bool   `json:"live"`
	Traffic
}

// Meters lists the meters.
type Meters struct {
	Meters []Meter `json:"meters"`
}

// Meter is one of them. Its traffic is what entered it.
type Meter struct {
	ID    uint32 `json:"id"`
	Unit  string `json:"unit"`
	Flows uint32 `json:"flows"`
	Traffic
	Bands []Band `json:"bands"`
}

// Band is a rate limit. Its traffic is what exceeded it.
type Band struct {
	Type  string `json:"type"`
	Rate  uint32 `json:"rate"`
	Burst uint32 `json:"burst"`
	Traffic
}

// Trace explains the way of a packet.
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

// Multicast is the router's part in it.
type Multicast struct {
	Interfaces []string           `json:"interfaces"`
	Groups     []multicast.Group  `json:"groups"`
	Trees      []Branch           `json:"trees"`
	Counters   multicast.Counters `json:"counters"`
}

// A Branch is the router's part of a tree.
type Branch struct {
	Tree      netip.Addr   `json:"tree"`
	Delivers  bool         `json:"delivers"`
	Neighbors []netip.Addr `json:"neighbors"` // that it sends on to
}
