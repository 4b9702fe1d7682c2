package core

import (
	"context"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"time"

	"meshflow/controller/internal/monitor"
	of "meshflow/openflow"
)

// A linkHistory has a sample for each change, but at most one a second.
type linkHistory = monitor.History[linkRecord]

// A linkRecord is a LinkSample in few bytes. What is not measured is negative.
type linkRecord struct {
	unixSeconds uint32
	linkState
}

type linkState struct{ etx, loss, delayMs, jitterMs, bitsPerSecond, utilisation float32 }

func (n *node) state(to *node) linkState {
	etx := float64(n.advertised[to.addr]) / perfectETX
	s := linkState{float32(etx), float32(1 - 1/math.Sqrt(max(etx, 1))), -1, -1, -1, -1}
	if _, up := n.links[to]; !up {
		s.loss = 1
		return s
	}
	l, reported := n.report(to)
	if !reported {
		return s
	}
	if s.loss = 1 - float32(l.NLQ)/255; l.DelayUs > 0 {
		s.delayMs, s.jitterMs = float32(l.DelayUs)/1000, float32(l.JitterUs)/1000
	}
	counted := l.Port != 0 && n.hasDatapath()
	if counted {
		s.bitsPerSecond = float32(8 * n.session.portRates[l.Port])
	}
	if counted && l.CapacityKbps > 0 {
		s.utilisation = min(1, s.bitsPerSecond/1000/float32(l.CapacityKbps))
	}
	return s
}

func (s linkState) sample(at time.Time) LinkSample {
	rounded := func(v float32) float64 { return round3(float64(v)) }
	measured := func(v float32) *float64 {
		if v < 0 {
			return nil
		}
		return new(rounded(v))
	}
	return LinkSample{at, rounded(s.etx), rounded(s.loss), measured(s.delayMs), measured(s.jitterMs), measured(s.bitsPerSecond), measured(s.utilisation)}
}

func (n *node) record(to *node) {
	const maxFormerLinks = 32
	h := n.histories[to.addr]
	if h == nil {
		if len(n.histories) > len(n.links)+maxFormerLinks {
			maps.DeleteFunc(n.histories, func(a netip.Addr, _ *linkHistory) bool { return n.advertised[a] == 0 })
		}
		h = new(linkHistory)
		n.histories[to.addr] = h
	}
	now := linkRecord{uint32(time.Now().Unix()), n.state(to)}
	switch latest := h.Latest(); {
	case latest != nil && latest.unixSeconds == now.unixSeconds:
		*latest = now
	case latest == nil || latest.linkState != now.linkState:
		h.Add(now)
	}
}

// History returns a link's latest changes, and last its present state.
func (c *Core) History(ctx context.Context, source, target netip.Addr) ([]LinkSample, error) {
	return ask(ctx, c, func() (samples []LinkSample, err error) {
		n := c.graphOf(source).nodes[source]
		if n == nil || n.histories[target] == nil {
			return nil, fmt.Errorf("%w: no link leads from %v to %v", ErrNotFound, source, target)
		}
		for _, r := range n.histories[target].All() {
			samples = append(samples, r.sample(time.Unix(int64(r.unixSeconds), 0)))
		}
		return append(samples, n.histories[target].Latest().sample(time.Now())), nil
	})
}

func (c *Core) takeRates(s *session, rates []of.MeshRate) {
	const maxPorts = 2048
	for _, r := range rates {
		if r.Port != 0 && r.Port < maxPorts {
			s.portRates[r.Port] = float64(r.BytesPerSecond)
		}
	}
	for _, n := range c.nodesOf(s) {
		for to := range n.links {
			n.record(to)
		}
	}
	c.pushToWatches(s, rates)
}

const maxInterfaces = 1024

func (s *session) takeLoad(loads ...of.InterfaceLoad) {
	for _, l := range loads {
		if len(s.load) < maxInterfaces {
			s.load[l.Name] = l
		}
	}
	for _, waiter := range s.wantLoad {
		close(waiter)
	}
	s.wantLoad = nil
}

func (c *Core) takeAlarm(s *session, m *of.MeshLoadAlarm) {
	if !s.attached || s.overloaded[m.Name] == m.Over || m.Over && len(s.overloaded) == maxInterfaces {
		return
	}
	kind := "relieved"
	if delete(s.overloaded, m.Name); m.Over {
		kind, s.overloaded[m.Name], s.alarmedAt = "overloaded", true, time.Now()
	}
	s.takeLoad(m.InterfaceLoad)
	c.engineering.stale = true
	c.emit(Event{Kind: kind, Router: s.router.Addresses[0]})
}
