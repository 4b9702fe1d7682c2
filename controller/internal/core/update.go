package core

import (
	"fmt"
	"slices"
	"time"

	"meshflow/controller/internal/routing"
	of "meshflow/openflow"
)

// roundPatience is how long one router may hold up all others.
const roundPatience = 5 * time.Second

// update is the progress of telling routers the plan, round by round.
type update struct {
	began       time.Time // zero while the routers have it all
	attached    []*session
	routesStale bool
	changes     uint64 // since began

	waiting    map[*session]bool // have yet to confirm this round
	roundBegan time.Time

	completed, flowChanges uint64
	lastTook               time.Duration
}

func (u *update) begin() {
	if u.began.IsZero() {
		u.began = time.Now()
	}
}

// advance starts the next round that has anything to say, if the last is confirmed.
func (c *Core) advance() {
	u := &c.update
	for !u.began.IsZero() && len(u.waiting) == 0 && c.informed() {
		more := false
		for _, g := range c.graphs {
			g.Replan()
			c.fitPrefixes(g)
		}
		for _, s := range u.attached {
			c.reconcile(s)
		}
		u.attached, u.routesStale = nil, u.routesStale || len(u.attached) > 0
		for _, g := range c.graphs {
			steps := g.Round()
			for _, step := range steps {
				c.take(g, step)
			}
			more = more || len(steps) > 0 || len(g.draining) > 0
		}
		if !more {
			c.fitDependents()
		}
		if c.confirm(); !more && len(u.waiting) == 0 {
			c.finish()
		}
	}
}

func (c *Core) take(g *graph, step routing.Step) {
	n, to := g.byIndex[step.Router], g.byIndex[step.Destination]
	if to == nil {
		return
	}
	prefixes := to.steered
	if n.role == routing.Dependent {
		prefixes = to.routed
	}
	for _, prefix := range prefixes {
		n.direct(prefix, step.Next)
	}
}

// reconcile keeps the flows that a router has from earlier, as far as the plan agrees.
func (c *Core) reconcile(s *session) {
	for _, n := range c.nodesOf(s) {
		n.RepeatFrom(n.index)
		for prefix := range s.installed {
			if prefix.Addr().BitLen() != n.addr.BitLen() {
				continue
			}
			if claim, ok := n.claimOf(prefix); ok && slices.Contains(claim.by.steered, prefix) {
				n.Repeat(n.index, claim.by.index)
			} else {
				n.direct(prefix, routing.None)
			}
		}
	}
}

func (c *Core) fitDependents() {
	for _, g := range c.graphs {
		if !c.update.routesStale && !slices.ContainsFunc(g.claims, func(c claim) bool { return c.shared }) {
			continue
		}
		for _, n := range g.nodes {
			if n.role == routing.Dependent {
				n.fitSharedRoutes()
			}
		}
	}
	c.update.routesStale = false
}

// confirm asks every router that was told something to say when that is in force.
func (c *Core) confirm() {
	u := &c.update
	u.roundBegan = time.Now()
	for _, s := range c.sessions {
		if changes := s.flush(); changes > 0 {
			u.changes, u.flowChanges = u.changes+changes, u.flowChanges+changes
			s.barrier, u.waiting[s] = s.Send(&of.BarrierRequest{}), true
		}
	}
}

func (c *Core) finish() {
	u := &c.update
	if u.changes > 0 {
		c.emit(Event{Kind: "rerouted"})
	}
	u.completed, u.lastTook, u.began, u.changes = u.completed+1, time.Since(u.began), time.Time{}, 0
	for _, g := range c.graphs {
		g.sweep()
	}
	for _, s := range c.sessions {
		if s.resetRoutes && s.router.ControllerOnly {
			c.restate(s)
		}
		s.resetRoutes = false
	}
	c.placeWatches()
}

func (c *Core) dropLaggards() {
	for _, s := range c.sessions {
		unconfirmed := c.update.waiting[s] && time.Since(c.update.roundBegan) > roundPatience
		uninforming := slices.Contains(c.exporters, s) && s.database == nil && time.Since(s.appointed) > exportPatience
		unintroduced := !s.attached && (s.leading || s.heard == nil)
		if len(c.inbox) == 0 && (unconfirmed || uninforming || unintroduced && time.Since(s.since) > exportPatience) {
			s.Close(fmt.Errorf("it has left a request unanswered for over %v", roundPatience))
		}
	}
}
