// Package monitor measures the watches of the settings. It places each at one router that is sure
// to see its traffic, and there polls a counter or takes the rates that the router pushes.
package monitor

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/history"
	"meshflow/controller/internal/pipeline"
	"meshflow/controller/internal/record"
	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/session"
	"meshflow/controller/internal/settings"
	"meshflow/controller/internal/topology"
)

// A Monitor holds the watches with their results.
type Monitor struct {
	mesh       *topology.Mesh
	sessions   *session.Manager
	emit       func(api.Event)
	watches    map[string]*watch
	lastCookie uint64
}

type watch struct {
	settings.Watch
	cookie  uint64 // of its flow
	at      point
	problem string // why it has no point

	poller   poller
	xid      uint32 // of the request that is under way
	messages uint64
	rates    history.Series[api.RateSample]
}

// A point is where a watch is measured. The zero value is nowhere.
type point struct {
	router  *topology.Router
	session *session.Session // nil for a remote router
	addr    netip.Addr
	port    uint32 // for a link
}

// New returns a Monitor without watches.
func New(mesh *topology.Mesh, sessions *session.Manager, emit func(api.Event)) *Monitor {
	return &Monitor{mesh: mesh, sessions: sessions, emit: emit, watches: map[string]*watch{}}
}

// Reconcile restarts the watch with an id as the settings have it now, or ends it if they have none.
func (m *Monitor) Reconcile(set *settings.Set, id string) {
	if old := m.watches[id]; old != nil {
		m.move(old, point{})
		delete(m.watches, id)
	}
	if w, ok := set.Watches[id]; ok {
		m.lastCookie++
		m.watches[id] = &watch{Watch: w, cookie: pipeline.WatchCookie | m.lastCookie&^pipeline.KindMask}
		m.Place()
	}
}

// Place moves each watch to where the present topology lets it be measured.
func (m *Monitor) Place() {
	for _, w := range m.watches {
		at, err := m.locate(w.Watch)
		w.problem = ""
		if err != nil {
			w.problem = err.Error()
		}
		m.move(w, at)
	}
}

var errLegacy = errors.New("no programmable router is sure to see that traffic")

func (m *Monitor) locate(w settings.Watch) (_ point, err error) {
	var n *topology.Node
	if w.Router.IsValid() {
		n, err = m.mesh.Find(w.Router)
	} else {
		n, err = nodeOnPath(m.mesh.GraphOf(w.Destination.Addr()), w)
	}
	if err != nil || n.Router == nil {
		return point{}, cmp.Or(err, errLegacy)
	}
	if !n.HasDatapath() {
		return point{}, fmt.Errorf("%v cannot measure: %s", n.Addr, n.Router.Problem())
	}
	at := point{router: n.Router, session: m.sessions.Of(n.Router), addr: n.Addr}
	if w.Kind == "link" {
		neighbor, err := m.mesh.Find(w.Neighbor)
		at.port = n.Links[neighbor]
		if err != nil || at.port == 0 {
			return point{}, fmt.Errorf("%v has no port to %v", w.Router, w.Neighbor)
		}
	}
	return at, nil
}

// nodeOnPath returns a node that all packets of a flow or a prefix pass.
func nodeOnPath(g *topology.Graph, w settings.Watch) (*topology.Node, error) {
	g.Replan()
	from, hasSource := g.Lookup(nil, w.Source.Addr())
	to, hasDestination := g.Lookup(from.Node, w.Destination.Addr())
	if !hasDestination || w.Kind == "flow" && !hasSource {
		return nil, errors.New("no router announces that prefix")
	}
	if w.Kind == "flow" && !from.Anycast {
		_, steps := from.Node.Trace(to.Node, to.IsSteered() || from.Node.Role == routing.ControllerOnly)
		for _, step := range steps {
			if step.By != "legacy" {
				return g.Nodes[step.Router], nil
			} else if len(step.Ties) > 0 {
				break
			}
		}
	}
	if to.IsAddress || to.Anycast { // packets for a router itself bypass its tables
		return nil, errLegacy
	}
	return to.Node, nil
}

func (m *Monitor) move(w *watch, to point) {
	from := w.at
	if from == to {
		return
	}
	w.at = to
	w.poller = poller{fixed: time.Duration(w.IntervalSeconds * float64(time.Second))}
	if from.session != nil && w.hasFlow() {
		from.session.Send(pipeline.DeleteFlows(w.cookie, math.MaxUint64))
		m.subscribe(from.session)
	}
	switch {
	case to.router == nil:
	case to.session == nil:
		m.addSample(w, to.router.Published.Watches[w.ID])
	case w.hasFlow():
		to.session.EnterPipeline()
		to.session.Send(w.flow())
		m.subscribe(to.session)
	case w.Mode == "push":
		m.addSample(w, w.portRate())
	}
}

func (m *Monitor) addSample(w *watch, bytesPerSecond float64) {
	sample := api.RateSample{At: time.Now(), BitsPerSecond: 8 * bytesPerSecond}
	if latest := w.rates.Latest(); latest == nil || latest.BitsPerSecond != sample.BitsPerSecond {
		w.rates.Add(sample)
		m.emit(api.Event{Kind: "rate", Router: w.at.addr, Watch: w.ID, BitsPerSecond: sample.BitsPerSecond})
	}
}

// Publish adds the rates measured at a router to its record.
func (m *Monitor) Publish(r *topology.Router, rec *record.Router) {
	for id, w := range m.watches {
		if latest := w.rates.Latest(); w.at.router == r && latest != nil {
			rec.Watches[id] = latest.BitsPerSecond / 8
		}
	}
}

// ReadRecord takes the rates that a remote router's master has measured.
func (m *Monitor) ReadRecord(r *topology.Router) {
	for id, rate := range r.Published.Watches {
		if w := m.watches[id]; w != nil && w.at.router == r && w.at.session == nil {
			m.addSample(w, rate)
		}
	}
}

// Snapshot returns all watches, by id.
func (m *Monitor) Snapshot() []api.WatchState {
	states := []api.WatchState{}
	for _, w := range settings.ByID(m.watches) {
		state := api.WatchState{Watch: api.Watch(w.Watch), MeasuredAt: w.at.addr, Problem: w.problem, Messages: w.messages}
		state.History = w.rates.All()
		if latest := w.rates.Latest(); latest != nil && w.at.router != nil {
			state.BitsPerSecond = latest.BitsPerSecond
		}
		states = append(states, state)
	}
	return states
}
