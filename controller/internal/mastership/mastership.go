// Package mastership makes this controller the master of its share of a cluster's routers. It compares the
// store's state with the sessions, changes their roles as the package domain decides, and says what the store should hold.
// It does not reach the store itself: the package cluster does.
package mastership

import (
	"errors"
	"log/slog"
	"maps"
	"net/netip"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/domain"
	"meshflow/controller/internal/record"
	"meshflow/controller/internal/replica"
	"meshflow/controller/internal/session"
	"meshflow/controller/internal/settings"
	"meshflow/controller/internal/topology"
	of "meshflow/openflow"
)

// State is a cluster as its store has it. Routers are named by their first main address.
type State struct {
	Until   time.Time              // when this controller's lease may end
	Peers   map[string]record.Peer // the live controllers, this one too
	Members []Member               // of an embedded store
	Claims  map[netip.Addr]domain.Claim
	Records map[netip.Addr][]byte
}

// A Member is a controller that holds a copy of the store.
type Member struct {
	ID    string
	Votes bool
}

// Proposal is what a controller asks the store to hold.
type Proposal struct {
	Router   netip.Addr            // the one on this machine
	Takes    map[netip.Addr]uint64 // routers to claim, with the generation that each has seen
	Releases []netip.Addr          // routers whose claims to withdraw
	Records  map[netip.Addr][]byte // of all routers of which it is the master
	Leaving  []string              // controllers that have been removed
	Weakest  float64               // the highest ETX of a link on the paths to the other controllers
}

// Config is what a Manager needs.
type Config struct {
	ID        string // this controller's
	Clustered bool
	Mesh      *topology.Mesh
	Settings  *settings.Set
	Sessions  *session.Manager
	Replicas  *replica.Set
	Emit      func(api.Event)
	Log       *slog.Logger
}

// A Manager is this controller's part in a cluster. For a standalone controller it only answers Admit and Snapshot.
type Manager struct {
	Config
	state       State
	stableSince time.Time // since when the peers and the settings about them have been the same
	changed     chan struct{}

	paths        map[string][]domain.Path // from the router of each peer, by node index
	pathsUpdates uint64                   // Mesh.Updates when paths were computed
}

// New returns a Manager that has yet to read the store.
func New(config Config) *Manager { return &Manager{Config: config, changed: make(chan struct{}, 1)} }

// Changed signals that Sync may have something new to propose. It may be called from any goroutine.
func (m *Manager) Changed() <-chan struct{} { return m.changed }

// Notify signals on Changed, unless a signal is waiting.
func (m *Manager) Notify() {
	if len(m.changed) == 0 {
		m.changed <- struct{}{}
	}
}

// SettingsChanged restarts the hold-down before a router is taken from a live master.
func (m *Manager) SettingsChanged(now time.Time) { m.stableSince = now }

// Sync acts on the store's state, which it keeps, and returns what the store should hold.
func (m *Manager) Sync(state State, now time.Time) (Proposal, error) {
	if !maps.Equal(state.Peers, m.state.Peers) {
		m.stableSince = now
		m.paths = nil
	}
	m.state = state
	if now.After(state.Until) {
		return Proposal{}, errors.New("the lease has run out")
	}
	isConnected := func(a netip.Addr) bool { return m.Sessions.ByAddr[a] != nil }
	isOwn := func(a netip.Addr) bool {
		return state.Claims[a].Mine || isConnected(a) && m.Sessions.ByAddr[a].IsMaster
	}
	m.Replicas.Follow(state.Records, isOwn, isConnected, now)
	m.computePaths()

	p := Proposal{Takes: map[netip.Addr]uint64{}, Records: map[netip.Addr][]byte{}, Weakest: m.weakestLink(), Leaving: m.removed()}
	for a, s := range m.Sessions.ByAddr {
		if s.IsLoopback() && (!p.Router.IsValid() || a.Less(p.Router)) {
			p.Router = a
		}
		if s.Master != nil {
			m.elect(a, s, &p, now)
		}
	}
	for a, claim := range state.Claims {
		if claim.Mine && !isConnected(a) {
			p.Releases = append(p.Releases, a)
		}
	}
	return p, nil
}

// elect takes this controller's next step in the election of one router's master.
func (m *Manager) elect(a netip.Addr, s *session.Session, p *Proposal, now time.Time) {
	claim := m.state.Claims[a]
	router := domain.Router{
		HasMaster: s.Master.Present, Generation: s.Master.Generation, OrphanedAt: s.OrphanedAt, Claim: claim, Candidates: m.candidates(a),
	}
	verdict, rank := domain.Decide(m.ID, router, m.stableSince, now)
	// A master that has been replaced carries on until its successor has reached the router.
	handingOver := !claim.Mine && claim.Controller != "" && router.Generation == s.Generation
	if s.IsMaster && claim.Generation != s.Generation && !handingOver {
		m.stepDown(s)
	}
	switch {
	case verdict == domain.Take:
		p.Takes[a] = router.Generation
	case verdict == domain.Release:
		p.Releases = append(p.Releases, a)
	case verdict == domain.Lead && !s.IsMaster:
		s.BecomeMaster(claim.Generation, now)
	case verdict == domain.Lead && s.Router.Attached && s.Planned:
		if text := m.Replicas.Encode(s.Router, m.state.Peers); text != nil {
			p.Records[a] = text
		}
	case !s.IsMaster && rank != s.Rank:
		s.StandBy(rank)
	}
}

// Receive takes in a router's report on its master, and steps down if that is a later one.
func (m *Manager) Receive(s *session.Session, report *of.MeshMaster, now time.Time) {
	if !m.Clustered {
		return
	}
	s.SetMaster(report, now)
	if s.IsMaster && int64(report.Generation-s.Generation) > 0 {
		m.stepDown(s)
	}
	m.Notify()
}

func (m *Manager) stepDown(s *session.Session) {
	former := m.Sessions.StepDown(s)
	m.Replicas.HandOver(former, m.state.Peers)
}

// ExpireLease gives up all routers once other controllers may take this one for dead.
func (m *Manager) ExpireLease(now time.Time) {
	if m.state.Peers == nil || now.Before(m.state.Until) {
		return
	}
	m.Log.Warn("the cluster has no quorum here: this controller masters no router, and refuses changes")
	m.Emit(api.Event{Kind: "quorum-lost"})
	m.state = State{Members: m.state.Members}
	for _, s := range m.Sessions.ByAddr {
		if s.IsMaster {
			m.stepDown(s)
		}
	}
	m.Replicas.DropAll()
}

func (m *Manager) candidates(router netip.Addr) (all []domain.Candidate) {
	assigned := m.Settings.Assignments[router.String()].Controller
	for id := range m.state.Peers {
		if state := m.adminState(id); state != settings.Removed {
			distance := float64(m.path(id, router).Cost)
			all = append(all, domain.Candidate{ID: id, Active: state == settings.Active, Pinned: assigned == id, Distance: distance})
		}
	}
	return all
}

// computePaths finds those from each controller's router, if the topology has changed.
func (m *Manager) computePaths() {
	if m.paths != nil && m.pathsUpdates == m.Mesh.Updates {
		return
	}
	m.paths = map[string][]domain.Path{}
	m.pathsUpdates = m.Mesh.Updates
	for _, g := range m.Mesh.Graphs {
		links := make(domain.Graph, len(g.ByIndex))
		for _, n := range g.Nodes {
			for to := range n.Links {
				links[n.Index] = append(links[n.Index], domain.Link{To: int(to.Index), Cost: float32(n.ETX(to))})
			}
		}
		for id, peer := range m.state.Peers {
			if n := g.Nodes[peer.Router]; n != nil {
				m.paths[id] = links.Paths(int(n.Index))
			}
		}
	}
}

func (m *Manager) path(controller string, to netip.Addr) domain.Path {
	paths, n := m.paths[controller], m.Mesh.Node(to)
	if n == nil || int(n.Index) >= len(paths) || n.Graph != m.Mesh.GraphOf(m.state.Peers[controller].Router) {
		return domain.Path{Cost: domain.Unreachable}
	}
	return paths[n.Index]
}

func (m *Manager) weakestLink() (etx float64) {
	for _, peer := range m.state.Peers {
		etx = max(etx, float64(m.path(m.ID, peer.Router).Weakest))
	}
	return etx
}
