// Package linkstate gets OLSR's link-state database from connected routers, and passes it to the topology.
// That is how the controller knows legacy routers.
//
// All routers of a mesh hold the same database, so one of them exports it. A further
// exporter is asked only for what that one cannot see: another family, or another mesh.
package linkstate

import (
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"time"

	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/session"
	"meshflow/controller/internal/topology"
	of "meshflow/openflow"
)

const (
	maxExporters = 8
	maxEntries   = 4 * routing.MaxNodes
	// staleLifetime is long enough for a router to restart, or for one that has just connected to be asked.
	staleLifetime = session.ReportTimeout + 5*time.Second
)

type database map[netip.Addr]*of.MeshNode

type exporter struct {
	*session.Session
	database    database         // nil until the first update is complete
	partial     of.MeshLinkState // an update whose last message has yet to come
	requestedAt time.Time
}

// A staleDatabase is that of an exporter which has disconnected. It is kept until another
// router's has come, or all legacy routers and their links would vanish and reappear.
type staleDatabase struct {
	database
	exporter []netip.Addr
	since    time.Time
}

// Exporters chooses the routers that export their database, and merges what they send.
type Exporters struct {
	mesh     *topology.Mesh
	sessions iter.Seq[*session.Session]
	active   []*exporter     // the earlier one counts where two know a router
	stale    []staleDatabase // oldest first; at most maxExporters
}

// New returns Exporters that choose among the sessions.
func New(mesh *topology.Mesh, sessions iter.Seq[*session.Session]) *Exporters {
	return &Exporters{mesh: mesh, sessions: sessions}
}

// Complete reports whether the legacy routers are known. Without them, no plan is free of loops.
func (e *Exporters) Complete() bool {
	return len(e.active) > 0 && !slices.ContainsFunc(e.active, func(x *exporter) bool { return x.database == nil })
}

// IsExporter reports whether a main address is an exporter's, or while there is none a former exporter's.
func (e *Exporters) IsExporter(a netip.Addr) bool {
	if len(e.active) == 0 {
		return slices.ContainsFunc(e.stale, func(s staleDatabase) bool { return slices.Contains(s.exporter, a) })
	}
	return slices.ContainsFunc(e.active, func(x *exporter) bool { return slices.Contains(x.Router.Description.Addresses, a) })
}

func (e *Exporters) indexOf(s *session.Session) int {
	return slices.IndexFunc(e.active, func(x *exporter) bool { return x.Session == s })
}

// SelectFirst is Select if there is no exporter yet.
func (e *Exporters) SelectFirst(now time.Time) {
	if len(e.active) == 0 {
		e.Select(now)
	}
}

// Select adds an exporter if one is needed. It prefers the router on this machine.
func (e *Exporters) Select(now time.Time) {
	var chosen *session.Session
	for s := range e.sessions {
		eligible := s.Router.Addr().IsValid() && (s.Router.Attached || !s.IsMaster) && e.indexOf(s) < 0
		if eligible && (len(e.active) == 0 || e.isUncovered(s.Router, now)) && (chosen == nil || s.IsLoopback()) {
			chosen = s
		}
	}
	if chosen != nil && len(e.active) < maxExporters {
		e.active = append(e.active, &exporter{Session: chosen, requestedAt: now})
		chosen.RequestLinkState()
	}
}

// isUncovered reports whether a router should be in an exporter's database by now, and is not.
func (e *Exporters) isUncovered(r *topology.Router, now time.Time) bool {
	floods := !r.Description.ControllerOnly && len(r.Neighbors) > 0
	isUnknown := func(a netip.Addr) bool { return e.lookup(a) == nil }
	return floods && now.Sub(r.Since) > session.ReportTimeout && slices.ContainsFunc(r.Description.Addresses, isUnknown)
}

func (e *Exporters) lookup(a netip.Addr) *of.MeshNode {
	for _, x := range e.active {
		if entry := x.database[a]; entry != nil {
			return entry
		}
	}
	return nil
}

// Receive takes in part of an update, and applies the update once it is complete.
func (e *Exporters) Receive(s *session.Session, m *of.MeshLinkState, now time.Time) {
	i := e.indexOf(s)
	if i < 0 {
		return
	}
	x := e.active[i]
	if m.Reset {
		x.partial = of.MeshLinkState{Reset: true}
	}
	x.partial.Nodes = append(x.partial.Nodes, m.Nodes...)
	if len(x.partial.Nodes) > maxEntries || len(x.database) > maxEntries {
		s.Close(fmt.Errorf("its link state has more than %d routers", maxEntries))
		x.partial.Nodes = nil
	} else if !m.More {
		e.apply(x, x.partial)
		x.partial = of.MeshLinkState{}
		e.Expire(now)
	}
}

func (e *Exporters) apply(x *exporter, update of.MeshLinkState) {
	var replaced database
	if update.Reset || x.database == nil {
		replaced, x.database = x.database, database{}
	}
	for _, entry := range update.Nodes {
		if len(entry.Edges)+len(entry.Aliases) > 0 && entry.Address.IsValid() {
			x.database[entry.Address] = &entry
		} else {
			delete(x.database, entry.Address)
		}
	}
	for _, entry := range update.Nodes {
		e.publish(entry.Address)
	}
	for a := range replaced {
		e.publish(a)
	}
}

// publish gives the topology the best entry for a router: an exporter's, or else the newest stale one.
func (e *Exporters) publish(a netip.Addr) {
	entry := e.lookup(a)
	for _, stale := range slices.Backward(e.stale) {
		if entry == nil {
			entry = stale.database[a]
		}
	}
	e.mesh.SetLinkState(a, entry)
}

// Remove replaces an exporter whose session has ended. It ignores other sessions.
func (e *Exporters) Remove(s *session.Session, now time.Time) {
	i := e.indexOf(s)
	if i < 0 {
		return
	}
	lost := e.active[i].database
	e.active = slices.Delete(e.active, i, i+1)
	if len(lost) > 0 {
		e.stale = append(e.stale, staleDatabase{lost, s.Router.Description.Addresses, now})
		if len(e.stale) > maxExporters {
			e.purge(e.stale[0], netip.Addr.IsValid)
		}
		for a := range lost { // another exporter's entry counts now
			e.publish(a)
		}
		e.Expire(now)
	}
	e.Select(now)
}

// Expire drops the stale entries that are too old, or that an exporter's database has replaced.
func (e *Exporters) Expire(now time.Time) {
	successorPending := len(e.active) > 0 && !e.Complete()
	for _, stale := range e.stale {
		if now.Sub(stale.since) > staleLifetime && !successorPending {
			e.purge(stale, netip.Addr.IsValid)
		}
		for _, x := range e.active {
			for _, main := range x.Router.Description.Addresses {
				// An exporter that is in the stale database belongs to the same mesh, in that family.
				if x.database != nil && stale.database[main] != nil {
					e.purge(stale, func(a netip.Addr) bool { return a.Is4() == main.Is4() })
				}
			}
		}
	}
	e.stale = slices.DeleteFunc(e.stale, func(s staleDatabase) bool { return len(s.database) == 0 })
}

func (e *Exporters) purge(stale staleDatabase, matches func(netip.Addr) bool) {
	for a := range stale.database {
		if matches(a) {
			delete(stale.database, a)
			e.publish(a)
		}
	}
}

// CloseOverdue closes the sessions of exporters whose database has not come in time.
func (e *Exporters) CloseOverdue(now time.Time) {
	for _, x := range e.active {
		if x.database == nil && now.Sub(x.requestedAt) > session.ReportTimeout {
			x.Close(session.ErrReportTimeout)
		}
	}
}
