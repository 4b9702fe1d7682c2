// Package protocol runs routing protocols on sockets and a clock, and publishes their routes and links.
// Each protocol is a state machine without I/O, behind the interface Protocol. Packages olsrv1 and babelv2 have them.
package protocol

import (
	"cmp"
	"encoding/json"
	"net/netip"
	"sync/atomic"
	"time"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/packetauth"
	"meshflow/agent/internal/rib"
)

// A Protocol takes interfaces, packets and link verdicts, and gives routes and links. One goroutine calls it.
type Protocol interface {
	// Name returns the protocol's name, and what to do if another daemon holds its port.
	Name() (protocol, remedy string)
	// LiveSettings names the flags whose changes Configure applies.
	LiveSettings() []string
	// Configure takes the settings, and the networks that are to be announced at present.
	Configure(c *config.Config, networks []netip.Prefix, now time.Time)
	// SetImports takes what else is to be announced.
	SetImports(imports []rib.Import, now time.Time)
	// SetPolicy takes what to make of other routers' announcements.
	SetPolicy(policy Policy, now time.Time)

	// Endpoints says which sockets the protocol wants. SetInterfaces follows with those that are open.
	Endpoints(table interfaces.Table) []Endpoint
	SetInterfaces(table interfaces.Table, open []Endpoint, now time.Time) []Packet
	// SetVerdict and SetLinkMTU take what link probes have found. They ignore links that are not the protocol's.
	SetVerdict(l Link, v Verdict, now time.Time)
	SetLinkMTU(l Link, now time.Time)
	// SetWatching says whether the verdict StreamStopped will come when it should. Neighbours may then rely on it.
	SetWatching(watching bool, now time.Time)
	// Alerts returns those that are new since the last call.
	Alerts() []Alert

	// Receive gets each datagram once, even if the device has several endpoints in its family.
	Receive(at Endpoint, from netip.Addr, data []byte, now time.Time) error
	// AuthFormat says how an endpoint's packets are authenticated.
	AuthFormat(Endpoint) packetauth.Format
	// Resend makes up for packets that were dropped while a neighbour and this router challenged each other.
	Resend(at Endpoint, now time.Time)
	// Tick runs the timers, and reports whether routes or links have changed.
	Tick(now time.Time) (packets []Packet, changed bool)
	// AfterEvent is called after each packet, tick or other input. It returns when Tick is due, at the latest by limit.
	AfterEvent(limit time.Time) time.Time
	// Leave tells the neighbours that the router is going.
	Leave(now time.Time) []Packet
	// LeaveEndpoint tells those at one endpoint, just before its socket closes.
	LeaveEndpoint(Endpoint) []Packet

	Routes() rib.Offer
	Links() []Link

	// Save returns the state, in parts such as one for each address family, from which the next daemon can Restore.
	Save(now time.Time) map[string]json.RawMessage
	Restore(families map[string]json.RawMessage, savedAt time.Time)
}

// An Endpoint is a protocol's UDP socket on one interface, in one address family.
type Endpoint struct {
	Protocol    string // its name
	Interface   string // the device
	Name        string // as the settings have it: the device, or one of its address labels
	Index       int
	Local       netip.Addr
	Subnet      netip.Prefix
	Destination netip.AddrPort // a broadcast address or multicast group. The socket listens on the same port.
}

// A Packet is a datagram to send at an endpoint.
type Packet struct {
	Endpoint
	To   netip.Addr // zero for all neighbours
	Data []byte
}

// A Link is a neighbour's interface that a protocol hears. Its quality is left out, so that equal links compare equal.
type Link struct {
	Interface     string
	Local, Remote netip.Addr
	Neighbor      netip.Addr // its main address, or Remote while that is unknown
	Routable      netip.Addr // of this router, for probes to return to. It is set only if Local is link-local.
	Lost          bool
	Symmetric     bool
	Usable        bool // routes may take it
	Damped        bool // it has flapped, and is the last resort for a while
	PathMTU       int  // the largest packet that passes, if the link drops some that the MTU allows
	Watched       bool // the neighbour reports it if a steady stream from here stops arriving
	Moving        bool // this router's neighbours come and go
	// Datagrams counts those that the protocol has read from the link. The Runner sets it.
	Datagrams *atomic.Uint64
}

// EchoAddress returns the address that the link's probes are sent from and to.
func (l Link) EchoAddress() netip.Addr { return cmp.Or(l.Routable, l.Local) }

// A Verdict is what link probes have found.
type Verdict uint8

// Verdicts.
const (
	LinkWorks     Verdict = iota
	LinkSilent            // avoid it where that needs no other router's help
	LinkFailed            // withdraw it
	StreamStopped         // tell the neighbour by another way; the last verdict stands
)

// An Alert is a protocol's sign that a link may be down.
type Alert struct {
	Interface string
	Remote    netip.Addr
	Reported  bool // the neighbour says that our frames have stopped arriving
	Overheard bool // another router says so of the neighbour's frames
}

// A Snapshot is the result of all protocols at one moment, with the interfaces that it rests on.
type Snapshot struct {
	rib.Table
	Links      []Link
	Interfaces interfaces.Table
	Scan       uint64     // counts the changes of Interfaces
	Open       []Endpoint // those that have a socket
	Failed     []Endpoint // those whose socket could not be opened
}

// Addresses lists those from which the protocols send on an interface.
func (s Snapshot) Addresses(iface string) []netip.Addr {
	addresses := []netip.Addr{}
	for _, e := range s.Open {
		if e.Interface == iface {
			addresses = append(addresses, e.Local)
		}
	}
	return addresses
}
