package core

import (
	"cmp"
	"slices"
	"time"

	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/traffic"
	of "meshflow/openflow"
)

const (
	leastPlanGap = 20 * time.Millisecond
	// standingQueue is the number of packets from which a queue counts as congestion.
	standingQueue = 20
	// An alarm that has brought no relief after this long will bring none, and its router is asked for quiet.
	reliefPatience, alarmHoldOff = 2 * time.Second, 10 * time.Second
)

// engineering is when traffic is planned next.
type engineering struct {
	stale bool
	next  time.Time
}

// trafficPlan is one graph's traffic, as of the last plan.
type trafficPlan struct {
	planner    traffic.Planner
	mesh       *traffic.Mesh
	flows      []traffic.Flow
	demanded   []traffic.Reservation
	plan       traffic.Plan
	gateways   []*node // by index
	withoutNAT bool    // none of them has NAT
	lanes      map[lane]*carriage
	ports      map[traffic.Pair]uint16 // of tunnels that flows steer
	lastPort   uint16
	shares     map[*node]*traffic.Shares
}

// engineer plans the traffic if that is due, and returns when to come back.
func (c *Core) engineer(now time.Time) time.Time {
	e := &c.engineering
	if !e.stale || !c.informed() {
		return now.Add(time.Hour)
	} else if now.Before(e.next) {
		return e.next
	}
	for _, g := range c.graphs {
		c.planTraffic(g, now)
		c.carry(g)
	}
	limits := c.limits()
	for _, s := range c.sessions {
		if s.attached && s.takesFlows() {
			s.police(limits[s])
			c.tellExits(s)
		}
		c.hush(s, now)
		s.settled, s.published = s.attached, nil
	}
	c.cluster.announce()
	e.stale, e.next = false, time.Now().Add(max(leastPlanGap, 4*time.Since(now))) // most time stays with routing
	return now.Add(time.Hour)
}

func (c *Core) planTraffic(g *graph, now time.Time) {
	g.Replan()
	c.fitPrefixes(g)
	g.gateways = slices.DeleteFunc(slices.Clone(g.byIndex), func(n *node) bool { return n == nil || !n.isGateway() })
	g.withoutNAT = !slices.ContainsFunc(g.gateways, func(n *node) bool { u, _ := n.uplink(); return !u.Routed })
	flows, old := c.flows(g), g.plan
	if g.demanded = c.demands(g); len(flows)+len(g.demanded)+len(g.lanes)+len(old.Moves)+len(c.holders(g)) == 0 && len(g.gateways) < 2 {
		g.mesh, g.flows, g.plan = nil, nil, traffic.Plan{}
		c.reviewReservations(g)
		return
	}
	g.mesh, g.flows = g.trafficMesh(flows), flows
	g.planner.Follow(g.foreignDecisions())
	g.plan = g.planner.Plan(g.mesh, flows, g.demanded, traffic.Policies(c.policies), now)
	for pair, move := range g.plan.Moves {
		if was := old.Moves[pair]; was == nil || !was.At.Equal(move.At) {
			c.emit(Event{Kind: "flow-moved", Router: g.byIndex[move.From].addr, Source: pair.Source, Destination: pair.Destination, Reason: move.Reason})
			g.noteRelief(old, now)
		}
	}
	shares := map[*node]*traffic.Shares{}
	for _, home := range g.gateways {
		if shares[home] = g.planner.Shares(home.index); shares[home] != g.shares[home] {
			c.emit(Event{Kind: "shares-changed", Router: home.addr, Reason: cmp.Or(shares[home], new(traffic.Shares)).Reason})
		}
	}
	g.shares = shares
	c.reviewReservations(g)
}

// noteRelief keeps listening to the routers whose congestion a move has eased.
func (g *graph) noteRelief(old traffic.Plan, now time.Time) {
	for _, was := range slices.Concat(old.Congested, g.plan.Congested) {
		if n := g.byIndex[was.Router]; n != nil && n.session != nil && !n.session.alarmedAt.IsZero() && g.plan.Loads[was.Resource] < was.Load {
			n.session.alarmedAt = now
		}
	}
}

// hush tells a router to hold off its alarms when nothing could be moved.
func (c *Core) hush(s *session, now time.Time) {
	if len(s.overloaded) == 0 {
		s.alarmedAt = time.Time{}
	} else if !s.alarmedAt.IsZero() && now.Sub(s.alarmedAt) > reliefPatience {
		s.alarmedAt, s.hushedUntil = time.Time{}, now.Add(alarmHoldOff)
		s.Send(&of.MeshHoldOff{Reports: of.ReportAlarms, Milliseconds: uint32(alarmHoldOff.Milliseconds())})
	}
}

func (g *graph) hops(from, to traffic.Node) []traffic.Node {
	if next := g.Next(from, to); next != routing.None {
		return []traffic.Node{next}
	}
	return g.OLSRHops(from, to)
}

// trafficMesh describes the graph to the planner.
func (g *graph) trafficMesh(flows []traffic.Flow) *traffic.Mesh {
	m, usual := &traffic.Mesh{Routers: make([]traffic.Router, len(g.byIndex)), Hops: g.hops}, g.usualLink()
	leaving := map[traffic.Node]float64{}
	for _, f := range flows {
		if f.Leaves {
			leaving[f.To] += f.Kbps
		}
	}
	for _, n := range g.nodes {
		r := &m.Routers[n.index]
		r.Address, r.Steerable = n.addr, n.takesFlows()
		for to, port := range n.links {
			l := n.likelyLink(to, usual)
			r.Links = append(r.Links, traffic.Link{
				To: to.index, ETX: float64(n.advertised[to.addr]) / perfectETX, Kbps: float64(l.CapacityKbps), DelayMs: n.delayMs(to), Radio: l.Radio, Named: port != 0,
			})
		}
		slices.SortFunc(r.Links, func(a, b traffic.Link) int { return cmp.Compare(a.To, b.To) })
		if n.session != nil {
			r.Foreign = n.session.remote()
			n.describeLoad(r, leaving[n.index])
		}
	}
	return m
}

// likelyLink returns what either end says of a link, or else the usual one.
func (n *node) likelyLink(to *node, usual of.MeshLink) of.MeshLink {
	if l, reported := n.report(to); reported {
		return l
	} else if l, reported := to.report(n); reported {
		return l
	}
	return usual
}

// usualLink stands in for those between legacy routers: the median radio link, or without radios the median cable.
func (g *graph) usualLink() of.MeshLink {
	known := map[bool][]of.MeshLink{}
	for _, n := range g.nodes {
		for to := range n.links {
			if l, _ := n.report(to); l.CapacityKbps > 0 {
				known[l.Radio] = append(known[l.Radio], l)
			}
		}
	}
	links := known[len(known[true]) > 0]
	if len(links) == 0 {
		return of.MeshLink{}
	}
	slices.SortFunc(links, func(a, b of.MeshLink) int { return cmp.Compare(a.CapacityKbps, b.CapacityKbps) })
	return links[len(links)/2]
}

func (n *node) describeLoad(r *traffic.Router, plannedUp float64) {
	var seenUp float64
	r.RestKbps = n.session.restKbps
	for t, kbps := range n.session.talkers {
		if t.Source.BitLen() != n.addr.BitLen() || t.Destination.IsMulticast() { // they take the same air
			r.RestKbps += kbps
		} else if !t.Enters && n.isGateway() {
			if _, inside := n.announcer(t.Destination); !inside {
				seenUp += kbps
			}
		}
	}
	for name := range n.session.overloaded {
		r.Queueing = r.Queueing || n.session.load[name].QueuePackets >= standingQueue
	}
	if u, ok := n.uplink(); ok {
		r.Uplink = &traffic.Uplink{
			Up:   traffic.Gauge{Kbps: float64(u.UpKbps), CapacityKbps: float64(u.UpCapacityKbps)},
			Down: traffic.Gauge{Kbps: float64(u.DownKbps), CapacityKbps: float64(u.DownCapacityKbps)},
			// Just after a move, one of the two sums lags behind the measurement, but not both.
			RestKbps: max(0, float64(u.UpKbps)-max(seenUp, plannedUp)), Unwraps: u.Unwraps,
		}
		if u.QueuePackets >= standingQueue && u.UpKbps > 0 {
			r.Uplink.Up.CapacityKbps = float64(u.UpKbps) // whatever it claims, this is all that it carries
		}
	}
}
