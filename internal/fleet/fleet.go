// Package fleet simulates the routers of a mesh as a controller sees them: each
// connects by TCP, reports its links, and holds the flows or routes that it is given.
package fleet

import (
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	of "meshflow/openflow"
)

// Fleet is an IPv4 mesh. It is safe for concurrent use.
type Fleet struct {
	mu         sync.Mutex // guards all of the routers' fields too
	routers    []*router
	changes    int
	lastChange time.Time
	serving    sync.WaitGroup
}

// Options are what makes a router differ from the usual.
type Options struct {
	ControllerOnly   bool
	KeepFlows        bool // from its last connection
	MaxFlows         int  // 0 for no limit
	NoDatapathReport bool // as a router of an earlier version
}

type router struct {
	Options
	node     int
	problem  string   // of its datapath
	conn     net.Conn // nil without a controller
	reports  of.Reports
	networks []netip.Prefix
	ports    []int          // the neighbour at each port, from firstPort on
	etx      map[int]uint32 // by neighbour
	flows    map[netip.Prefix]*of.FlowMod
	routes   map[netip.Prefix]int
}

const firstPort = 1001

// Address returns the main address of a node.
func Address(node int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, 1, byte(node >> 8), byte(node)})
}

// NodeOf is the inverse of Address.
func NodeOf(a netip.Addr) int { return int(a.As4()[2])<<8 | int(a.As4()[3]) }

// New returns routers that have no links and no controller, as if they ran only olsrd.
func New(nodes int) *Fleet {
	f := new(Fleet)
	for node := range nodes {
		f.routers = append(f.routers, &router{node: node, etx: map[int]uint32{}})
	}
	return f
}

// Connect has a router speak OpenFlow on conn.
func (f *Fleet) Connect(node int, conn net.Conn, options Options) {
	f.Disconnect(node)
	f.mu.Lock()
	defer f.mu.Unlock()
	r := f.routers[node]
	r.Options, r.conn = options, conn
	r.reports = 0
	if !options.KeepFlows {
		r.flows, r.routes = map[netip.Prefix]*of.FlowMod{}, map[netip.Prefix]int{}
	}
	f.serving.Go(func() { f.serve(r, conn) })
}

// Disconnect closes a router's OpenFlow connection.
func (f *Fleet) Disconnect(node int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if r := f.routers[node]; r.conn != nil {
		_ = r.conn.Close() // nothing that is unsent matters
		r.conn = nil
	}
}

// Close disconnects all.
func (f *Fleet) Close() {
	for node := range f.routers {
		f.Disconnect(node)
	}
	f.serving.Wait()
}

// SetLink makes or changes a link. An ETX of zero removes it.
func (f *Fleet) SetLink(a, b int, etx float64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, ends := range [][2]int{{a, b}, {b, a}} {
		r, neighbor := f.routers[ends[0]], ends[1]
		if !slices.Contains(r.ports, neighbor) {
			r.ports = append(r.ports, neighbor)
		}
		r.etx[neighbor] = uint32(1024 * etx)
		if etx == 0 {
			delete(r.etx, neighbor)
			r.report(of.ReportNeighbors, &of.MeshLinkError{Neighbor: Address(neighbor), Port: r.port(neighbor)})
		}
		r.report(of.ReportNeighbors, r.neighbors())
	}
	f.flood(a, b)
}

// SetNetworks replaces what a router announces.
func (f *Fleet) SetNetworks(node int, networks ...netip.Prefix) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.routers[node].networks = networks
	f.routers[node].report(of.ReportRouter, f.routers[node].description())
	f.flood(node)
}

// SetDatapathProblem has a router report why its datapath does not run, or with "" that it does.
func (f *Fleet) SetDatapathProblem(node int, problem string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.routers[node].problem = problem
	f.routers[node].report(of.ReportDatapath, &of.MeshDatapath{Problem: problem})
}

func (f *Fleet) flood(nodes ...int) {
	change := new(of.MeshLinkState)
	for _, node := range nodes {
		change.Nodes = append(change.Nodes, f.routers[node].advertisement())
	}
	for _, r := range f.routers {
		r.report(of.ReportLinkState, change)
	}
}

// Changes returns how many flows and routes have been changed, and when the last was.
func (f *Fleet) Changes() (int, time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.changes, f.lastChange
}

// Steered returns the neighbour to which a router has been told to send each prefix.
func (f *Fleet) Steered(node int) map[netip.Prefix]int {
	f.mu.Lock()
	defer f.mu.Unlock()
	r := f.routers[node]
	steered := map[netip.Prefix]int{}
	maps.Copy(steered, r.routes)
	for prefix, flow := range r.flows {
		steered[prefix] = r.ports[flow.Instructions[0].Actions[0].Port-firstPort]
	}
	return steered
}

func (r *router) port(neighbor int) uint32 {
	return uint32(firstPort + slices.Index(r.ports, neighbor))
}

func (r *router) description() *of.MeshRouter {
	addresses := []netip.Addr{Address(r.node)}
	return &of.MeshRouter{Name: fmt.Sprint("router", r.node), ControllerOnly: r.ControllerOnly, Addresses: addresses, Networks: r.networks}
}

func (r *router) neighbors() *of.MeshNeighbors {
	m := new(of.MeshNeighbors)
	for neighbor, etx := range r.etx {
		nlq := uint8(255 * 1024 / etx)
		m.Links = append(m.Links, of.MeshLink{Neighbor: Address(neighbor), Port: r.port(neighbor), Cost: etx, LQ: 255, NLQ: nlq})
	}
	return m
}

func (r *router) advertisement() of.MeshNode {
	n := of.MeshNode{Address: Address(r.node), Networks: r.networks}
	for neighbor, etx := range r.etx {
		n.Edges = append(n.Edges, of.MeshEdge{To: Address(neighbor), Cost: etx})
	}
	return n
}
