// Package meshtest builds a topology with sessions on fake connections, for testing the controller's packages without its core.
package meshtest

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/netip"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/ratelog"
	"meshflow/controller/internal/session"
	"meshflow/controller/internal/topology"
	of "meshflow/openflow"
)

// A Conn records what a session sends. A message's transaction id is its number, from 1.
type Conn struct {
	Sent   []of.Message
	Closed error
}

// Send records the message.
func (c *Conn) Send(m of.Message) uint32 {
	c.Sent = append(c.Sent, m)
	return uint32(len(c.Sent))
}

// Reply records the message.
func (c *Conn) Reply(_ uint32, m of.Message) { c.Send(m) }

// Call succeeds and records nothing, as it is called from other goroutines.
func (c *Conn) Call(context.Context, ...of.Message) ([]of.Message, error) { return nil, nil }

// SetQuiet does nothing.
func (c *Conn) SetQuiet(bool) {}

// Close records the reason.
func (c *Conn) Close(reason error) { c.Closed = reason }

// TLS implements session.Conn.
func (*Conn) TLS() tls.ConnectionState { return tls.ConnectionState{} }

// RemoteAddr is not on loopback.
func (c *Conn) RemoteAddr() net.Addr { return &net.TCPAddr{} }

// Sent returns the messages of one type that a session has sent.
func Sent[T of.Message](s *session.Session) (messages []T) {
	for _, m := range s.Conn.(*Conn).Sent {
		if m, ok := m.(T); ok {
			messages = append(messages, m)
		}
	}
	return messages
}

// A Mesh has routers numbered from 1. A router's port to a neighbour is 1000 plus the neighbour's number.
type Mesh struct {
	*topology.Mesh
	Sessions *session.Manager
	Log      *ratelog.Logger
	Events   []api.Event
	links    map[int][]of.MeshLink
}

// Addr returns a router's main address.
func Addr(router int) netip.Addr { return netip.AddrFrom4([4]byte{10, 1, 0, byte(router)}) }

// New returns legacy routers joined by links of 10 Mbit/s, each given as two routers and an ETX.
func New(clustered bool, links ...[3]int) *Mesh {
	m := &Mesh{Log: ratelog.New(slog.New(slog.DiscardHandler)), links: map[int][]of.MeshLink{}}
	m.Mesh = topology.New(topology.Config{Now: time.Now, Emit: m.Emit, Refuse: m.Log.Refuse})
	m.Sessions = session.NewManager(m.Mesh, m.Log, noObserver{}, clustered)
	edges := map[int][]of.MeshEdge{}
	for _, l := range links {
		for from, to := range map[int]int{l[0]: l[1], l[1]: l[0]} {
			link := of.MeshLink{Neighbor: Addr(to), Port: uint32(1000 + to), Cost: uint32(1024 * l[2]), CapacityKbps: 10_000}
			m.links[from] = append(m.links[from], link)
			edges[from] = append(edges[from], of.MeshEdge{To: link.Neighbor, Cost: link.Cost})
			m.SetLinkState(Addr(from), &of.MeshNode{Address: Addr(from), Edges: edges[from]})
		}
	}
	return m
}

// Emit records an event.
func (m *Mesh) Emit(e api.Event) { m.Events = append(m.Events, e) }

// Connect opens a router's session and calls Synchronize.
func (m *Mesh) Connect(router int, networks ...netip.Prefix) *session.Session {
	conn := new(Conn)
	m.Sessions.Receive(conn, 0, &of.FeaturesReply{DatapathID: uint64(router)})
	m.Sessions.Receive(conn, 0, &of.MeshRouter{Addresses: []netip.Addr{Addr(router)}, Networks: networks})
	for s := range m.Sessions.All() {
		if s.Conn == conn {
			m.Synchronize(s)
			return s
		}
	}
	return nil
}

// Synchronize sends a router's neighbours and answers the latest request, which attaches it if the session is its master.
func (m *Mesh) Synchronize(s *session.Session) {
	m.Sessions.Receive(s.Conn, 0, &of.MeshNeighbors{Links: m.links[int(s.Router.DatapathID)]})
	m.Confirm(s)
}

// Confirm sends a barrier reply for the latest message of a session, and returns its transaction id.
func (m *Mesh) Confirm(s *session.Session) uint32 {
	xid := uint32(len(s.Conn.(*Conn).Sent))
	m.Sessions.Receive(s.Conn, xid, &of.BarrierReply{})
	return xid
}

type noObserver struct{}

func (noObserver) Described(*session.Session)                    {}
func (noObserver) Attached(*session.Session)                     {}
func (noObserver) Received(*session.Session, uint32, of.Message) {}
func (noObserver) Released(*session.Session)                     {}
func (noObserver) Closed(*session.Session)                       {}
