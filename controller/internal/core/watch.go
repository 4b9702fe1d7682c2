package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/controller/internal/monitor"
	"meshflow/controller/internal/routing"
)

const maxWatches = 256

// A watch is a Watch at work.
type watch struct {
	Watch
	cookie  uint64
	place   place
	problem string

	poll     monitor.Poll
	xid      uint32 // of the request that is under way
	messages uint64
	history  monitor.History[RateSample]
}

// Key implements Setting.
func (w Watch) Key() string { return KindWatches + "/" + w.ID }

func (w Watch) normalised() (Setting, error) {
	err := cmp.Or(identify(&w.ID), w.normalise())
	return w, err
}

func (w *Watch) normalise() error {
	w.Kind, w.Protocol, w.Mode, w.Source, w.Destination = lower(w.Kind), lower(w.Protocol), lower(w.Mode), w.Source.Masked(), w.Destination.Masked()
	if w.Mode == "" && w.IntervalSeconds != 0 {
		w.Mode = "fixed"
	}
	w.Mode = cmp.Or(w.Mode, "push")
	given := [...]bool{w.Source.IsValid(), w.Destination.IsValid(), w.Router.IsValid(), w.Neighbor.IsValid()}
	shape, known := watchShapes[w.Kind]
	switch {
	case !known:
		return errors.New("the kind is flow, link, router or prefix")
	case given != shape.given || w.Kind != "flow" && w.Protocol != "":
		return fmt.Errorf("a %s has %s", w.Kind, shape.words)
	case w.Source.IsValid() && w.Source.Addr().Is4() != w.Destination.Addr().Is4(), w.Neighbor.IsValid() && w.Neighbor.Is4() != w.Router.Is4():
		return errors.New("both ends must be of one address family")
	case protocols[w.Protocol].number == 0 && (w.Protocol != "" || w.Port != 0):
		return errors.New("the protocol is tcp or udp, and a port needs one")
	case w.Mode != "push" && w.Mode != "adaptive" && w.Mode != "fixed":
		return errors.New("the mode is push, adaptive or fixed")
	case w.Mode == "fixed" && !(w.IntervalSeconds >= 0.5 && w.IntervalSeconds <= 3600), w.Mode != "fixed" && w.IntervalSeconds != 0:
		return errors.New("interval_seconds goes with the mode fixed, and is from 0.5 to 3600")
	}
	return nil
}

var watchShapes = map[string]struct {
	given [4]bool
	words string
}{
	"flow":   {[4]bool{true, true}, "source and destination, and may have protocol and port"},
	"prefix": {[4]bool{1: true}, "just a destination"},
	"router": {[4]bool{2: true}, "just a router"},
	"link":   {[4]bool{2: true, 3: true}, "just router and neighbor"},
}

// overlaps reports whether a packet could match both, of which a table would count it for one only.
func (w *Watch) overlaps(other *Watch) bool {
	sameTraffic := w.Source.Overlaps(other.Source) && (w.Protocol == "" || other.Protocol == "" || w.Protocol == other.Protocol) &&
		(w.Port == 0 || other.Port == 0 || w.Port == other.Port)
	return w.Kind == other.Kind && w.Destination.Overlaps(other.Destination) && (w.Kind == "prefix" || sameTraffic)
}

func (w Watch) admit(c *Core) (Setting, error) {
	for _, other := range c.watches {
		if other.ID != w.ID && w.overlaps(&other.Watch) {
			return nil, fmt.Errorf("%w: the watch %s counts some of the same packets", ErrConflict, other.ID)
		}
	}
	return w, roomFor(c.watches, w.ID, maxWatches, "watches")
}

func (w Watch) apply(c *Core) {
	c.removeWatch(w.ID)
	c.lastCookie++
	c.watches[w.ID] = &watch{Watch: w, cookie: watchCookie | c.lastCookie&^kindMask}
	c.placeWatches()
}

func (c *Core) removeWatch(id string) {
	if w := c.watches[id]; w != nil {
		c.move(w, place{})
		delete(c.watches, id)
	}
}

// Watches returns all, by id.
func (c *Core) Watches(ctx context.Context) ([]WatchState, error) {
	return ask(ctx, c, func() ([]WatchState, error) {
		states := []WatchState{}
		for _, id := range slices.Sorted(maps.Keys(c.watches)) {
			w := c.watches[id]
			state := WatchState{Watch: w.Watch, MeasuredAt: w.place.router, Problem: w.problem, Messages: w.messages, History: w.history.All()}
			if latest := w.history.Latest(); latest != nil && w.place.session != nil {
				state.BitsPerSecond = latest.BitsPerSecond
			}
			states = append(states, state)
		}
		return states, nil
	})
}

func (c *Core) measured(w *watch, bytesPerSecond float64) {
	sample := RateSample{time.Now(), 8 * bytesPerSecond}
	if latest := w.history.Latest(); latest == nil || latest.BitsPerSecond != sample.BitsPerSecond {
		w.history.Add(sample)
		c.emit(Event{Kind: "rate", Router: w.place.router, Watch: w.ID, BitsPerSecond: sample.BitsPerSecond})
	}
}

// A place is where a watch is measured: at one router, not at all on the path.
type place struct {
	session *session
	router  netip.Addr
	port    uint32 // for a link
}

func (c *Core) placeWatches() {
	for _, w := range c.watches {
		at, err := c.locate(&w.Watch)
		if w.problem = ""; err != nil {
			at, w.problem = place{}, err.Error()
		}
		c.move(w, at)
	}
}

var errLegacy = errors.New("no programmable router is sure to see that traffic")

func (c *Core) locate(w *Watch) (at place, err error) {
	var n *node
	if w.Router.IsValid() {
		n, err = c.find(w.Router)
	} else {
		n, err = c.graphOf(w.Destination.Addr()).witness(w)
	}
	if err != nil || n.session == nil {
		return at, cmp.Or(err, errLegacy)
	}
	if !n.hasDatapath() {
		return at, fmt.Errorf("%v cannot measure: %s", n.addr, n.session.problem())
	}
	at = place{session: n.session, router: n.addr}
	if w.Kind == "link" {
		neighbor, err := c.find(w.Neighbor)
		if at.port = n.links[neighbor]; err != nil || at.port == 0 {
			return at, fmt.Errorf("%v has no port to %v", w.Router, w.Neighbor)
		}
	}
	return at, nil
}

// witness returns a router that all of a flow's or prefix's packets pass.
func (g *graph) witness(w *Watch) (*node, error) {
	g.Replan()
	from := g.owner(nil, w.Source.Addr())
	to := g.owner(from.by, w.Destination.Addr())
	if to.by == nil || !to.by.present || w.Kind == "flow" && (from.by == nil || !from.by.present) {
		return nil, errors.New("no router announces that prefix")
	}
	if w.Kind == "flow" && !from.shared {
		_, steps := from.by.walk(to.by, slices.Contains(to.by.steered, to.prefix) || from.by.role == routing.Dependent)
		for _, step := range steps {
			if step.By != "legacy" {
				return g.nodes[step.Router], nil
			} else if len(step.Ties) > 0 {
				break
			}
		}
	}
	if to.address || to.shared { // packets for a router itself bypass its tables
		return nil, errLegacy
	}
	return to.by, nil
}
