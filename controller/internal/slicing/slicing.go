// Package slicing runs the slices of the settings on the routers of which this controller is the master.
// For each such router it keeps one slice.Host, which does the work.
package slicing

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/record"
	"meshflow/controller/internal/session"
	"meshflow/controller/internal/settings"
	"meshflow/controller/internal/slice"
	"meshflow/controller/internal/topology"
	of "meshflow/openflow"
)

// Hosts holds the slice hosts of all routers.
type Hosts struct {
	mesh         *topology.Mesh
	settings     *settings.Set
	controlPorts []uint16
	hosts        map[*topology.Router]host
	running      sync.WaitGroup
}

type host struct {
	*slice.Host
	stop context.CancelFunc
}

// New returns Hosts that keep the TCP ports of controllers and their store out of all slices.
func New(mesh *topology.Mesh, set *settings.Set, controlPorts []uint16) *Hosts {
	return &Hosts{mesh: mesh, settings: set, controlPorts: controlPorts, hosts: map[*topology.Router]host{}}
}

func fromSetting(s settings.Slice) slice.Slice {
	return slice.Slice{ID: s.ID, Tenant: strings.TrimPrefix(s.Controller, "tcp:"), Prefixes: s.Prefixes, VLAN: s.VLAN, MaxFlows: s.MaxFlows}
}

// Admit fails if a slice's tag, which is a hash, equals another's.
func (h *Hosts) Admit(s settings.Slice) error {
	for _, other := range h.settings.Slices {
		if other.ID != s.ID && fromSetting(s).Tag() == fromSetting(other).Tag() {
			return fmt.Errorf("%w: by chance its packets would be marked like those of %s; choose another id", api.ErrConflict, other.ID)
		}
	}
	return nil
}

// Reconcile gives the routers of attached sessions the slices that the settings name them in.
func (h *Hosts) Reconcile(sessions ...*session.Session) {
	controlPorts := slices.Clone(h.controlPorts)
	for _, s := range h.settings.Slices {
		controlPorts = append(controlPorts, s.TenantPort())
	}
	slices.Sort(controlPorts)
	controlPorts = slices.Compact(controlPorts)
	for _, s := range sessions {
		wanted := h.slicesOf(s.Router, controlPorts)
		if h.hosts[s.Router].Host == nil && len(wanted)+len(s.SliceTags) > 0 {
			h.start(s)
		}
		if running, ok := h.hosts[s.Router]; ok {
			running.Set(wanted)
		}
	}
}

func (h *Hosts) slicesOf(r *topology.Router, controlPorts []uint16) (wanted []slice.Slice) {
	for _, s := range settings.ByID(h.settings.Slices) {
		if slices.ContainsFunc(r.Description.Addresses, func(a netip.Addr) bool { return slices.Contains(s.Routers, a) }) {
			one := fromSetting(s)
			one.ControlPorts = controlPorts
			wanted = append(wanted, one)
		}
	}
	return wanted
}

func (h *Hosts) start(s *session.Session) {
	s.EnterPipeline()
	ctx, stop := context.WithCancel(context.Background())
	started := host{slice.NewHost(s.Conn, s.Router.DatapathID), stop}
	h.hosts[s.Router] = started
	installed := s.SliceTags
	h.running.Go(func() { started.Run(ctx, installed) })
}

// Stop ends a router's host, if it has one.
func (h *Hosts) Stop(r *topology.Router) {
	if running, ok := h.hosts[r]; ok {
		running.stop()
		delete(h.hosts, r)
	}
}

// Close ends all hosts and waits for them.
func (h *Hosts) Close() {
	for r := range h.hosts {
		h.Stop(r)
	}
	h.running.Wait()
}

// Notify passes a router's asynchronous message to its tenants.
func (h *Hosts) Notify(r *topology.Router, m of.Message) {
	if running, ok := h.hosts[r]; ok {
		running.Notify(m)
	}
}

// Publish adds the state of a router's slices to its record.
func (h *Hosts) Publish(r *topology.Router, rec *record.Router) { rec.Slices = h.problems(r) }

func (h *Hosts) problems(r *topology.Router) map[string]string {
	if r.Remote {
		return r.Published.Slices
	}
	if running, ok := h.hosts[r]; ok {
		return running.Problems()
	}
	return nil
}

// Snapshot returns all slices, by id.
func (h *Hosts) Snapshot() (states []api.SliceState) {
	for _, s := range settings.ByID(h.settings.Slices) {
		state := api.SliceState{Slice: api.Slice(s), Problems: []api.SliceProblem{}}
		for _, a := range s.Routers {
			if problem := h.problem(s.ID, h.mesh.Node(a)); problem != "" {
				state.Problems = append(state.Problems, api.SliceProblem{Router: a, Problem: problem})
			}
		}
		states = append(states, state)
	}
	return states
}

func (h *Hosts) problem(id string, n *topology.Node) string {
	if n == nil || n.Router == nil {
		return "no programmable router has that main address"
	}
	if !n.HasDatapath() {
		return n.Router.Problem()
	}
	if problem, known := h.problems(n.Router)[id]; known {
		return problem
	}
	return "its master has yet to set it up"
}
