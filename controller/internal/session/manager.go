package session

import (
	"errors"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"meshflow/controller/internal/channel"
	"meshflow/controller/internal/ratelog"
	"meshflow/controller/internal/topology"
	of "meshflow/openflow"
)

var (
	errNoRouter    = errors.New("the switch is no meshflow router, or has no main address")
	errReconnected = errors.New("the router has connected again")
)

// An Observer is told of the steps in the life of each session, and of its messages.
type Observer interface {
	// Described is called in a cluster, whenever a router has described itself.
	Described(*Session)
	Attached(*Session)
	// Received is passed each message after the session has acted on it, unless it is one for a master and this controller is not.
	Received(s *Session, xid uint32, m of.Message)
	// Released is called before this controller steps down, and before Closed.
	Released(*Session)
	Closed(*Session)
}

// A Manager holds all sessions, and keeps the topology in step with them.
type Manager struct {
	// ByAddr has, in a cluster, the session of each described router, whoever its master is.
	ByAddr   map[netip.Addr]*Session
	Counters channel.Counters

	mesh        *topology.Mesh
	log         *ratelog.Logger
	observer    Observer
	clustered   bool
	byConn      map[Conn]*Session
	byRouter    map[*topology.Router]*Session
	connections atomic.Int32
}

// NewManager returns a manager without sessions. In a cluster a session starts on standby, and otherwise as master.
func NewManager(mesh *topology.Mesh, log *ratelog.Logger, observer Observer, clustered bool) *Manager {
	return &Manager{
		mesh: mesh, log: log, observer: observer, clustered: clustered,
		ByAddr: map[netip.Addr]*Session{}, byConn: map[Conn]*Session{}, byRouter: map[*topology.Router]*Session{},
	}
}

// All yields every session.
func (m *Manager) All() iter.Seq[*Session] { return maps.Values(m.byConn) }

// Attached returns the sessions whose routers are in the topology.
func (m *Manager) Attached() []*Session {
	return slices.DeleteFunc(slices.Collect(m.All()), func(s *Session) bool { return !s.Router.Attached })
}

// Of returns a router's session. It is nil for a remote router, and for nil.
func (m *Manager) Of(r *topology.Router) *Session { return m.byRouter[r] }

// Receive acts on a message. A connection's features open its session.
func (m *Manager) Receive(conn Conn, xid uint32, message of.Message) {
	s := m.byConn[conn]
	if s == nil {
		if features, ok := message.(*of.FeaturesReply); ok {
			m.open(conn, features.DatapathID)
		}
		return
	}
	switch message := message.(type) {
	case *of.MeshRouter:
		m.describe(s, message)
	case *of.MeshDatapath:
		failed := m.mesh.SetDatapath(s.Router, message.Problem)
		if failed {
			s.withdrawFlows()
		}
	case *of.MeshLinkState, *of.MeshMaster, *of.MeshPathRequest: // for the observer, in either role
	default:
		if !s.IsMaster {
			return
		}
		m.receiveAsMaster(s, xid, message)
	}
	m.observer.Received(s, xid, message)
}

func (m *Manager) open(conn Conn, datapathID uint64) {
	now := time.Now()
	s := &Session{Conn: conn, Router: topology.NewRouter(datapathID, now), installed: newInstalled()}
	m.byConn[conn], m.byRouter[s.Router] = s, s
	if m.clustered {
		s.StandBy(0)
		s.subscribe()
	} else {
		s.synchronize(now)
	}
}

func (m *Manager) receiveAsMaster(s *Session, xid uint32, message of.Message) {
	m.mesh.Report(s.Router, message)
	switch message := message.(type) {
	case *of.BarrierReply:
		s.confirmedXID = xid
		m.mesh.Changed.Traffic = true // a path update may wait for it
		if !s.Router.Attached && xid == s.syncXID {
			m.attach(s)
		}
	case *of.ErrorMessage:
		m.handleError(s, message)
	case *of.MultipartReply:
		if !s.Router.Attached {
			s.adopt(message.Flows)
		}
	case *of.MeshLoad:
		for _, waiter := range s.loadWaiters {
			close(waiter)
		}
		s.loadWaiters = nil
	}
}

// handleError stops steering a router that refuses anything, most likely for a full table: the plan relies on each of its flows.
func (m *Manager) handleError(s *Session, e *of.ErrorMessage) {
	if m.clustered && (e.Code == of.ErrIsSlave || e.Code == of.ErrRoleStale) { // its report of the new master is under way
		return
	}
	m.log.WarnLimited("a router refuses a request; it is left to OLSR until it connects again", "peer", s.RemoteAddr(), "code", e.Code)
	if !s.Router.RefusesFlows && !s.Router.Description.ControllerOnly {
		s.Router.RefusesFlows = true
		s.withdrawFlows()
		m.mesh.Refresh(s.Router)
	}
}

func (m *Manager) describe(s *Session, d *of.MeshRouter) {
	r := s.Router
	if !topology.ValidateAddresses(d) {
		s.Close(errNoRouter)
		return
	}
	if m.clustered && r.Addr().IsValid() && d.Addresses[0] != r.Addr() {
		s.Close(errors.New("the router goes by another address now"))
		return
	}
	if r.Attached && slices.Equal(d.Addresses, r.Description.Addresses) && d.ControllerOnly != r.Description.ControllerOnly {
		s.clearNextHops()
	}
	detached := m.mesh.Describe(r, d)
	if detached {
		m.attach(s)
	} else if m.clustered {
		m.supersede(m.ByAddr[r.Addr()], s)
		m.ByAddr[r.Addr()] = s
		m.observer.Described(s)
	}
}

// supersede closes a router's old session, if it has one beside the new.
func (m *Manager) supersede(old, s *Session) {
	if old != nil && old != s {
		old.Close(errReconnected)
		m.Remove(old.Conn)
	}
}

func (m *Manager) attach(s *Session) {
	r := s.Router
	if !r.Addr().IsValid() {
		s.Close(errNoRouter)
		return
	}
	for _, a := range r.Description.Addresses {
		if n := m.mesh.Node(a); n != nil {
			m.supersede(m.Of(n.Router), s)
		}
	}
	takenOver := m.mesh.Attach(r)
	s.StaleRoutes = takenOver // a new master leaves the routes in place until it has sent its own
	if !takenOver && r.Description.ControllerOnly {
		s.clearNextHops()
	}
	m.log.Info("router connected", "router", r.Addr(), "name", r.Description.Name)
	if r.DatapathProblem != "" {
		s.withdrawFlows()
	}
	m.observer.Attached(s)
}

// StepDown gives up the master role and leaves the router's flows to its next master.
// It returns the session's former Router, which stays in the topology if it was attached.
func (m *Manager) StepDown(s *Session) *topology.Router {
	m.observer.Released(s)
	former := s.Router
	s.Router = topology.NewRouter(former.DatapathID, former.Since)
	s.Router.Description = former.Description
	s.Router.DatapathProblem = former.DatapathProblem
	delete(m.byRouter, former)
	m.byRouter[s.Router] = s

	s.installed = newInstalled()
	s.loadWaiters = nil
	s.IsMaster = false
	s.StandBy(0)
	s.subscribe()
	s.WatchRates(nil)
	return former
}

// Remove ends a connection's session, if it has one.
func (m *Manager) Remove(conn Conn) {
	s := m.byConn[conn]
	if s == nil {
		return
	}
	m.mesh.Detach(s.Router)
	m.observer.Released(s)
	delete(m.byConn, conn)
	delete(m.byRouter, s.Router)
	if m.ByAddr[s.Router.Addr()] == s {
		delete(m.ByAddr, s.Router.Addr())
	}
	m.observer.Closed(s)
}

// CloseOverdue closes the sessions whose first reports have not come in time.
func (m *Manager) CloseOverdue(now time.Time) {
	for s := range m.All() {
		awaited := !s.Router.Attached && (s.IsMaster || s.Master == nil)
		if awaited && now.Sub(s.Router.Since) > ReportTimeout {
			s.Close(ErrReportTimeout)
		}
	}
}
