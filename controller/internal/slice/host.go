package slice

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"

	of "meshflow/openflow"
)

// A Host installs one router's slices and connects them to their tenants. It is safe for concurrent use, and only Run blocks.
type Host struct {
	router     Router
	datapathID uint64
	changed    chan struct{}

	mu         sync.Mutex // guards the rest; only Run changes the tenancies
	wanted     []Slice
	tenancies  map[string]*tenancy
	installErr string // why the last install failed, or ""
}

// NewHost returns a Host without slices.
func NewHost(router Router, datapathID uint64) *Host {
	return &Host{router: router, datapathID: datapathID, changed: make(chan struct{}, 1), tenancies: map[string]*tenancy{}}
}

// Set replaces the slices.
func (h *Host) Set(all []Slice) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.wanted = all
	select {
	case h.changed <- struct{}{}:
	default:
	}
}

// Notify passes one of the router's events to the tenants that it concerns.
func (h *Host) Notify(event of.Message) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, t := range h.tenancies {
		if t.concerns(event) && len(t.events) < cap(t.events) {
			t.events <- event
		}
	}
}

// Problems returns for each slice id why the slice is not working, or "" if it is.
func (h *Host) Problems() map[string]string {
	h.mu.Lock()
	defer h.mu.Unlock()
	problems := map[string]string{}
	for _, s := range h.wanted {
		problem := "the tenant is being called"
		if t := h.tenancies[s.ID]; t != nil && t.problem.Load() != nil {
			problem = *t.problem.Load()
		}
		problems[s.ID] = cmp.Or(h.installErr, problem)
	}
	return problems
}

// Run applies each Set until ctx ends, and leaves the flows for the next master. installed lists the tags already in the router.
func (h *Host) Run(ctx context.Context, installed []uint16) {
	defer h.stopExcept(nil)
	for {
		select {
		case <-ctx.Done():
			return
		case <-h.changed:
		}
		h.mu.Lock()
		wanted := h.wanted
		h.mu.Unlock()
		h.stopExcept(wanted)
		failure := ""
		if err := h.install(ctx, wanted, installed); err != nil {
			failure = err.Error()
		}
		installed = nil
		h.mu.Lock()
		h.installErr = failure
		for _, s := range wanted {
			installed = append(installed, s.Tag())
			if h.tenancies[s.ID] != nil {
				h.tenancies[s.ID].controlPorts.Store(&s.ControlPorts)
			} else if failure == "" {
				h.tenancies[s.ID] = h.connect(ctx, s)
			}
		}
		h.mu.Unlock()
	}
}

// stopExcept disconnects every tenant whose slice is not in kept, or has changed.
func (h *Host) stopExcept(kept []Slice) {
	for id, t := range h.tenancies { // only Run changes the map, so reading it here needs no lock
		if !slices.ContainsFunc(kept, func(s Slice) bool { return s.Tag() == t.Tag() && s.ID == id && s.MaxFlows == t.MaxFlows }) {
			t.stop()
			h.mu.Lock()
			delete(h.tenancies, id)
			h.mu.Unlock()
		}
	}
}

func (h *Host) connect(ctx context.Context, s Slice) *tenancy {
	var running sync.WaitGroup
	ctx, cancel := context.WithCancel(ctx)
	t := &tenancy{Slice: s, events: make(chan of.Message, eventBacklog), stop: func() { cancel(); running.Wait() }}
	t.controlPorts.Store(&s.ControlPorts)
	running.Go(func() { t.run(ctx, &proxy{Slice: s, router: h.router, datapathID: h.datapathID}) })
	return t
}

// install adds before it deletes: slices share some flows, and adding gives these the cookie of a slice that stays.
func (h *Host) install(ctx context.Context, wanted []Slice, installed []uint16) error {
	var changes []of.Message
	for _, s := range wanted {
		if !slices.Contains(installed, s.Tag()) || h.installErr != "" {
			changes = append(changes, s.meter())
		}
		changes = append(changes, s.classifierFlows()...)
	}
	for _, tag := range installed {
		if !slices.ContainsFunc(wanted, func(s Slice) bool { return s.Tag() == tag }) {
			changes = append(changes, deletion(tag)...)
		}
	}
	replies, err := h.router.Call(ctx, changes...)
	for _, m := range replies {
		if failure, ok := m.(*of.ErrorMessage); ok && failure.Code != of.ErrMeterExists {
			return fmt.Errorf("the router refuses the slice's flows: %v", failure.Code)
		}
	}
	return err
}
