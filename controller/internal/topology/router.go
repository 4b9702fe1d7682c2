package topology

import (
	"net/netip"
	"slices"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/pipeline"
	"meshflow/controller/internal/record"
	"meshflow/controller/internal/routing"
	of "meshflow/openflow"
)

// A Router is what is known of a programmable router: from its session, or from the record that its master publishes.
type Router struct {
	Description     of.MeshRouter
	DatapathID      uint64
	Since           time.Time // when its master took it over
	DatapathProblem string    // empty while its datapath runs
	RefusesFlows    bool
	Gateways        of.MeshGateways

	Attached bool // to its nodes
	Remote   bool // its master is another controller
	Replaced bool // it was remote, and another Router has taken its nodes
	// Published is a remote router's record. A new master keeps it until its first traffic plan has adopted the decisions.
	Published *record.Router

	Neighbors  map[netip.Addr]of.MeshLink  // the best link to each
	Routes     map[netip.Addr][]netip.Addr // with Babel: the neighbours that its kernel routes to each router lead to
	PortRates  map[uint32]float64          // bytes a second
	Load       map[string]of.InterfaceLoad // by interface
	Overloaded map[string]bool             // interfaces with a load alarm
	Traffic    Traffic
	Multicast  of.MeshMulticast

	AlarmedAt       time.Time // since when an alarm has waited for relief
	AlarmsHeldUntil time.Time

	// NextHops is what it has been told of destinations. For a remote router it is this controller's plan, which its master reaches too.
	NextHops map[netip.Prefix]NextHop
	Classes  map[pipeline.Class]uint32 // the port of each traffic class that it has confirmed
}

// A NextHop is a flow, or on a controller-only router a route.
type NextHop struct {
	Via  routing.Node // None for a flow that an earlier connection has left
	Port uint32       // 0 for a route
}

// Via returns the neighbour that a prefix's next hop names, or nil.
func (m *Mesh) Via(prefix netip.Prefix, hop NextHop) *Node {
	if hop.Via == routing.None {
		return nil
	}
	return m.GraphOf(prefix.Addr()).ByIndex[hop.Via]
}

// NewRouter returns a router that has reported nothing yet.
func NewRouter(datapathID uint64, since time.Time) *Router {
	return &Router{
		DatapathID: datapathID, Since: since,
		Routes: map[netip.Addr][]netip.Addr{}, PortRates: map[uint32]float64{},
		Load: map[string]of.InterfaceLoad{}, Overloaded: map[string]bool{},
		NextHops: map[netip.Prefix]NextHop{}, Classes: map[pipeline.Class]uint32{},
	}
}

// Addr returns its first main address, by which the cluster names it. It is zero until the router has described itself.
func (r *Router) Addr() netip.Addr {
	if len(r.Description.Addresses) == 0 {
		return netip.Addr{}
	}
	return r.Description.Addresses[0]
}

// TakesFlows reports whether flows would have an effect on it.
func (r *Router) TakesFlows() bool { return !r.RefusesFlows && r.DatapathProblem == "" }

// Problem says why it takes no flows, or is empty.
func (r *Router) Problem() string {
	switch {
	case r.DatapathProblem != "":
		return "its datapath does not run: " + r.DatapathProblem
	case r.RefusesFlows:
		return "it has refused a flow, and is left to OLSR until it connects again"
	}
	return ""
}

// ForgetFlows notes that its flows are withdrawn. A controller-only router's routes stay, as they are in the kernel.
func (r *Router) ForgetFlows() {
	clear(r.Classes)
	if !r.Description.ControllerOnly {
		clear(r.NextHops)
	}
}

// NodesOf returns a router's node in each family.
func (m *Mesh) NodesOf(r *Router) (nodes []*Node) {
	for _, a := range r.Description.Addresses {
		if n := m.Node(a); n != nil && n.Router == r {
			nodes = append(nodes, n)
		}
	}
	return nodes
}

// Refresh brings the graphs up to date after a router's fields have changed.
func (m *Mesh) Refresh(r *Router) {
	for _, n := range m.NodesOf(r) {
		m.refresh(n)
	}
}

// ValidateAddresses removes invalid main addresses from a description, and reports whether one or two are left.
func ValidateAddresses(d *of.MeshRouter) bool {
	d.Addresses = slices.DeleteFunc(d.Addresses, func(a netip.Addr) bool { return !a.IsValid() })
	return len(d.Addresses) == 1 || len(d.Addresses) == 2
}

// Describe replaces a router's description. If its main addresses change, it is detached and must be attached again.
func (m *Mesh) Describe(r *Router, d *of.MeshRouter) (detached bool) {
	if r.Attached && !slices.Equal(d.Addresses, r.Description.Addresses) {
		m.Detach(r)
		detached = true
	}
	if r.Attached && d.ControllerOnly != r.Description.ControllerOnly {
		clear(r.NextHops)
	}
	r.Description = *d
	m.Refresh(r)
	return detached
}

// Attach gives a described router its nodes, except those that a local router has.
// It reports whether the router has only changed its master: that is, whether it replaces a remote one.
func (m *Mesh) Attach(r *Router) (takenOver bool) {
	for _, a := range r.Description.Addresses {
		if n := m.Node(a); n != nil && n.Router != nil && n.Router != r && n.Router.Remote {
			m.replace(n.Router, r)
			takenOver = true
		}
		if n := m.addNode(a); n != nil && n.Router == nil {
			n.Router = r
		}
	}
	r.Attached = true
	m.Changed.Multicast = true
	if !takenOver {
		m.config.Emit(api.Event{Kind: "router-connected", Router: r.Addr()})
	}
	m.Refresh(r)
	return takenOver
}

// replace lets a router continue from the record of its previous master.
func (m *Mesh) replace(old, r *Router) {
	if !r.Traffic.reported {
		r.Traffic = old.Traffic
		r.Traffic.reported = false
	}
	if !r.Remote {
		r.Published = old.Published
	}
	for _, n := range m.NodesOf(old) {
		if slices.Contains(r.Description.Addresses, n.Addr) {
			n.Router = r
		} else {
			n.Router = nil
			m.refresh(n)
		}
	}
	old.Attached = false
	old.Replaced = true
	m.BeginUpdate()
}

// Detach makes a router's nodes legacy ones.
func (m *Mesh) Detach(r *Router) {
	if !r.Attached {
		return
	}
	for _, n := range m.NodesOf(r) {
		n.Router = nil
		m.refresh(n)
	}
	r.Attached = false
	m.config.Emit(api.Event{Kind: "router-disconnected", Router: r.Addr()})
}
