package slice

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	of "meshflow/openflow"
)

// A Host keeps one router's slices. Its methods are safe for concurrent use, and only Run waits.
type Host struct {
	router     Router
	datapathID uint64
	changed    chan struct{}

	mu        sync.Mutex // guards the rest; only Run changes the tenancies
	wanted    []Slice
	tenancies map[string]*tenancy
	refusal   string
}

// NewHost returns one that has no slices yet.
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

// Problems says for each slice why it is not at work, or "".
func (h *Host) Problems() map[string]string {
	h.mu.Lock()
	defer h.mu.Unlock()
	problems := map[string]string{}
	for _, s := range h.wanted {
		if t := h.tenancies[s.ID]; h.refusal != "" {
			problems[s.ID] = h.refusal
		} else if t == nil || t.problem.Load() == nil {
			problems[s.ID] = "the tenant is being called"
		} else {
			problems[s.ID] = *t.problem.Load()
		}
	}
	return problems
}

// Run works until ctx ends, and leaves the flows to the next master. The router has those of some tags already.
func (h *Host) Run(ctx context.Context, installed []uint16) {
	defer h.dismiss(nil)
	for {
		select {
		case <-ctx.Done():
			return
		case <-h.changed:
		}
		h.mu.Lock()
		wanted := h.wanted
		h.mu.Unlock()
		h.dismiss(wanted)
		refusal := ""
		if err := h.install(ctx, wanted, installed); err != nil {
			refusal = err.Error()
		}
		installed = nil
		h.mu.Lock()
		h.refusal = refusal
		for _, s := range wanted {
			if installed = append(installed, s.Tag()); h.tenancies[s.ID] != nil {
				h.tenancies[s.ID].controlPorts.Store(&s.ControlPorts)
			} else if refusal == "" {
				h.tenancies[s.ID] = h.admit(ctx, s)
			}
		}
		h.mu.Unlock()
	}
}

// dismiss ends all tenancies but some.
func (h *Host) dismiss(kept []Slice) {
	for id, t := range maps.Clone(h.tenancies) {
		if !slices.ContainsFunc(kept, func(s Slice) bool { return s.Tag() == t.Tag() && s.ID == id && s.MaxFlows == t.MaxFlows }) {
			t.stop()
			h.mu.Lock()
			delete(h.tenancies, id)
			h.mu.Unlock()
		}
	}
}

func (h *Host) admit(ctx context.Context, s Slice) *tenancy {
	var running sync.WaitGroup
	ctx, cancel := context.WithCancel(ctx)
	t := &tenancy{Slice: s, events: make(chan of.Message, eventBacklog), stop: func() { cancel(); running.Wait() }}
	t.controlPorts.Store(&s.ControlPorts)
	running.Go(func() { t.run(ctx, &proxy{Slice: s, router: h.router, datapathID: h.datapathID}) })
	return t
}

// install adds before it removes: slices share some flows, which then bear the cookie of one that stays.
func (h *Host) install(ctx context.Context, wanted []Slice, installed []uint16) error {
	var changes []of.Message
	for _, s := range wanted {
		if !slices.Contains(installed, s.Tag()) || h.refusal != "" {
			changes = append(changes, s.meter())
		}
		changes = append(changes, s.entries()...)
	}
	for _, tag := range installed {
		if !slices.ContainsFunc(wanted, func(s Slice) bool { return s.Tag() == tag }) {
			changes = append(changes, removal(tag)...)
		}
	}
	answers, err := h.router.Call(ctx, changes...)
	for _, m := range answers {
		if refusal, ok := m.(*of.ErrorMessage); ok && refusal.Code != of.ErrMeterExists {
			return fmt.Errorf("the router refuses the slice's flows: %v", refusal.Code)
		}
	}
	return err
}
