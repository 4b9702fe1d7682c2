package openflow

import "net/netip"

// ExperimenterMesh marks meshflow's own messages. It is a locally administered
// OUI. A router sends them only on a connection that has asked for them.
const ExperimenterMesh = 0x00026d66

const (
	meshSubscribe = iota + 1
	meshRouter
	meshNeighbors
	meshLinkState
	meshLoadRequest
	meshLoad
	meshLoadThreshold
	meshLoadAlarm
	meshHoldOff
	meshLinkError
	meshPathRequest
	meshPathResponse
	meshPathUpdate
	meshRateWatch
	meshRates
	meshTraffic
	meshExits
	meshStandby
	meshMaster
	meshMulticast
	meshMulticastPlan
	meshDatapath
	meshNextHops
	meshPolicy
	meshGateways
	meshKeyChange
	meshRenewal
)

var meshMessages = map[uint32]func() Message{
	meshSubscribe: blank[MeshSubscribe], meshRouter: blank[MeshRouter], meshNeighbors: blank[MeshNeighbors],
	meshLinkState: blank[MeshLinkState], meshLoadRequest: blank[MeshLoadRequest], meshLoad: blank[MeshLoad],
	meshLoadThreshold: blank[MeshLoadThreshold], meshLoadAlarm: blank[MeshLoadAlarm], meshHoldOff: blank[MeshHoldOff],
	meshLinkError: blank[MeshLinkError], meshPathRequest: blank[MeshPathRequest], meshPathResponse: blank[MeshPathResponse],
	meshPathUpdate: blank[MeshPathUpdate], meshRateWatch: blank[MeshRateWatch], meshRates: blank[MeshRates],
	meshTraffic: blank[MeshTraffic], meshExits: blank[MeshExits], meshStandby: blank[MeshStandby], meshMaster: blank[MeshMaster],
	meshMulticast: blank[MeshMulticast], meshMulticastPlan: blank[MeshMulticastPlan], meshDatapath: blank[MeshDatapath],
	meshNextHops: blank[MeshNextHops], meshPolicy: blank[MeshPolicy], meshGateways: blank[MeshGateways],
	meshKeyChange: blank[MeshKeyChange], meshRenewal: blank[MeshRenewal],
}

// A MeshMessage is one of meshflow's own.
type MeshMessage interface {
	Message
	mesh()
}

// meshBody makes a structure a MeshMessage.
type meshBody struct{}

func (meshBody) mesh()             {}
func (meshBody) messageType() Type { return TypeExperimenter }

// Reports is a set of things that a router can tell a controller.
type Reports uint32

// Reports.
const (
	ReportRouter    Reports = 1 << iota // MeshRouter, at once and on change
	ReportNeighbors                     // MeshNeighbors likewise, and MeshLinkError
	ReportLinkState                     // MeshLinkState: all of it, and then differences
	ReportPortRates                     // MeshRates, for what each neighbour port sends
	ReportAlarms                        // MeshLoadAlarm
	ReportTraffic                       // MeshTraffic
	ReportMulticast                     // MeshMulticast, at once and on change
	ReportDatapath                      // MeshDatapath, at once and on change
	ReportNextHops                      // MeshNextHops, from a router that runs Babel: all of them, and then differences
	ReportGateways                      // MeshGateways, on change
)

// MeshSubscribe replaces the reports that a connection wants.
type MeshSubscribe struct {
	meshBody
	Reports Reports
}

// MeshHoldOff delays some reports. What has changed meanwhile is sent afterwards.
type MeshHoldOff struct {
	meshBody
	Reports      Reports
	Milliseconds uint32
}

// MeshRouter describes the router and its mesh interfaces.
type MeshRouter struct {
	meshBody
	Name           string
	ControllerOnly bool         // it floods no TC, and needs MeshPathUpdate for all beyond its neighbours
	Addresses      []netip.Addr // the main address of each family
	Networks       []netip.Prefix
	Interfaces     []MeshInterface
	Babel          bool // it runs that, so its next hops do not follow from the topology
	Provisions     bool // it takes MeshPolicy, MeshKeyChange and MeshRenewal
}

// MeshDatapath says whether the router's flows have an effect.
type MeshDatapath struct {
	meshBody
	Problem string // why they have none on some mesh interface; empty if all is well
}

// Values of MeshInterface.Kind.
const (
	InterfaceEthernet = iota
	InterfaceRadio
	InterfaceTunnel
)

// A MeshInterface runs a routing protocol.
type MeshInterface struct {
	Name         string
	Kind         uint8
	CapacityKbps uint32 // 0 if unknown
	Addresses    []netip.Addr
}

// MeshNeighbors is the whole table of usable links, of both families.
type MeshNeighbors struct {
	meshBody
	Links []MeshLink
}

// A MeshLink leads to a neighbour.
type MeshLink struct {
	Neighbor          netip.Addr // its main address
	Port              uint32     // 0 if flows cannot name the link
	Cost              uint32     // ETX in 1024ths
	DelayUs, JitterUs uint32     // of the round trip; 0 if unknown
	CapacityKbps      uint32     // 0 if unknown
	LQ, NLQ           uint8      // delivery to this router and from it, in 255ths
	MPR, Selector     bool
	Radio             bool // it shares airtime with the other radio links of the router and its neighbours
}

// MeshLinkError says at once that a link in use has failed. A MeshNeighbors follows.
type MeshLinkError struct {
	meshBody
	Neighbor netip.Addr
	Port     uint32
}

// MeshLinkState is what has changed in OLSR's database, of both families.
type MeshLinkState struct {
	meshBody
	Reset bool // discard all earlier link state
	More  bool // the next message belongs to the same change
	Nodes []MeshNode
}

// A MeshNode replaces what was known of a router. One with neither edges nor aliases is gone.
// One without edges is known only as the origin of Babel routes, and has its own address among its aliases.
type MeshNode struct {
	Address  netip.Addr
	Name     string // if the mesh has a name service
	Aliases  []netip.Addr
	Networks []netip.Prefix
	Edges    []MeshEdge
}

// A MeshEdge is a usable link, as one of its ends advertises it.
type MeshEdge struct {
	To   netip.Addr
	Cost uint32 // ETX in 1024ths
}

// MeshNextHops says where the router's kernel routes lead.
type MeshNextHops struct {
	meshBody
	Reset   bool // discard all earlier ones
	Routers []MeshNextHop
}

// A MeshNextHop replaces what was known of the routes to one router's addresses and networks.
type MeshNextHop struct {
	To  netip.Addr   // its main address
	Via []netip.Addr // the main addresses of those neighbours that the routes lead to; none if they are unknown
}

// MeshLoadRequest asks for a MeshLoad.
type MeshLoadRequest struct{ meshBody }

// MeshLoad is the present load of each mesh interface.
type MeshLoad struct {
	meshBody
	Interfaces []InterfaceLoad
}

// InterfaceLoad is the load of one interface.
type InterfaceLoad struct {
	Name           string
	TxKbps, RxKbps uint32
	QueuePackets   uint32
}

// MeshLoadThreshold says when an interface is overloaded. Zero turns a test off.
type MeshLoadThreshold struct {
	meshBody
	Percent      uint32 // of its capacity, where that is known
	QueuePackets uint32
}

// MeshLoadAlarm says that an interface has crossed the threshold, either way.
type MeshLoadAlarm struct {
	meshBody
	Over bool
	InterfaceLoad
}

// MeshPathRequest asks the controller for its path from the router to an address.
type MeshPathRequest struct {
	meshBody
	Destination netip.Addr
}

// MeshPathResponse answers a MeshPathRequest, with the same transaction id.
type MeshPathResponse struct {
	meshBody
	Destination netip.Addr
	Reason      string       // why that path, or why there is none
	Hops        []netip.Addr // main addresses, without the router's own
}

// MeshPathUpdate changes the kernel routes of a controller-only router. A barrier waits for them.
type MeshPathUpdate struct {
	meshBody
	Reset  bool // remove the controller's earlier routes that are not listed
	Routes []MeshRoute
}

// A MeshRoute leads to a neighbour.
type MeshRoute struct {
	Prefix netip.Prefix
	Via    netip.Addr // its main address; zero removes the route
}

// MeshRateWatch replaces the flows whose rates the router reports by itself, when they change.
type MeshRateWatch struct {
	meshBody
	ChangePercent uint32 // of the rate last reported; also for ReportPortRates
	ChangeBytes   uint32 // per second; a smaller change is not reported
	Cookies       []uint64
}

// MeshRates reports rates that have changed.
type MeshRates struct {
	meshBody
	Rates []MeshRate
}

// A MeshRate is that of a port, or of the flows with a cookie.
type MeshRate struct {
	Port           uint32 // 0 for flows
	Cookie         uint64
	BytesPerSecond uint64
}

// MeshStandby makes a connection a slave, whatever the generation, and asks for MeshMaster from now on.
type MeshStandby struct {
	meshBody
	Rank uint8 // 1 for the controller that is next in line; 0 if unknown
}

// MeshMaster says whether the router has a master.
type MeshMaster struct {
	meshBody
	Present    bool
	Generation uint64 // of the latest claim; 0 if there has been none
}
