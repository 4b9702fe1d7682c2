package core

import (
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/controller/internal/channel"
	"meshflow/controller/internal/traffic"
	of "meshflow/openflow"
)

// A session is a connected router. It is attached to the graph once this controller
// leads it, and it has described itself, its neighbours and the flows that it has kept.
type session struct {
	*channel.Conn
	datapathID uint64
	since      time.Time
	leading    bool
	greeting   uint32 // the barrier that ends the description
	attached   bool
	settled    bool // a plan has been made with it

	router          of.MeshRouter
	datapathProblem string // empty while its datapath runs

	reported
	exiting
	export
	steering
	lending
	mastership
	following
}

// reported is what a router tells its master alone.
type reported struct {
	neighbors              map[netip.Addr]of.MeshLink // the best link to each
	portRates              map[uint32]float64         // bytes a second
	publishedKbps          map[uint32]float64
	load                   map[string]of.InterfaceLoad
	overloaded             map[string]bool
	wantLoad               []chan struct{}
	alarmedAt, hushedUntil time.Time
	talked                 bool // it has reported its traffic
	talk
	cast
}

func newReported() reported {
	return reported{
		portRates: map[uint32]float64{}, publishedKbps: map[uint32]float64{}, load: map[string]of.InterfaceLoad{},
		overloaded: map[string]bool{}, talk: talk{talkers: map[of.MeshTalker]float64{}},
	}
}

func newSession(conn *channel.Conn) *session {
	return &session{Conn: conn, since: time.Now(), reported: newReported(), steering: newSteering(), exiting: newExiting()}
}

func (c *Core) greet(conn *channel.Conn) {
	s := newSession(conn)
	if c.sessions[conn], s.datapathID = s, conn.DatapathID; c.cluster == nil {
		c.lead(s)
		return
	}
	s.Send(&of.MeshStandby{})
	c.subscribe(s)
}

func (c *Core) subscribe(s *session) {
	reports := of.ReportRouter | of.ReportDatapath
	if s.leading {
		reports |= of.ReportNeighbors | of.ReportPortRates | of.ReportAlarms | of.ReportTraffic | of.ReportMulticast
	}
	if slices.Contains(c.exporters, s) {
		reports |= of.ReportLinkState
	}
	s.Send(&of.MeshSubscribe{Reports: reports})
}

// lead asks a router for all that its master needs to know.
func (c *Core) lead(s *session) {
	s.leading, s.settled, s.since = true, false, time.Now()
	c.fitPatience(s)
	c.subscribe(s)
	s.Send(&of.MeshLoadThreshold{Percent: 100 * traffic.Threshold, QueuePackets: standingQueue})
	s.Send(deleteFlows(watchCookie, kindMask))
	c.tellWatched(s)
	s.Send(flowRequest(steerCookie, ownMask))
	s.greeting = s.Send(&of.BarrierRequest{})
}

func (c *Core) receive(conn *channel.Conn, xid uint32, m of.Message) {
	s := c.sessions[conn]
	if s == nil {
		if _, first := m.(*of.FeaturesReply); first {
			c.greet(conn)
		}
		return
	}
	switch m := m.(type) {
	case *of.MeshRouter:
		c.describe(s, m)
	case *of.MeshDatapath:
		c.takeDatapath(s, m)
	case *of.MeshLinkState:
		c.takeLinkState(s, m)
	case *of.MeshMaster:
		if c.cluster != nil {
			c.takeMaster(s, m)
		}
	case *of.MeshPathRequest:
		s.Reply(xid, c.answerPath(s, m.Destination))
	default:
		if s.leading {
			c.receiveAsMaster(s, xid, m)
		}
	}
}

func (c *Core) receiveAsMaster(s *session, xid uint32, m of.Message) {
	switch m := m.(type) {
	case *of.BarrierReply:
		if s.confirmed, c.engineering.stale = xid, true; !s.attached && xid == s.greeting {
			c.attach(s)
		} else if xid == s.barrier {
			delete(c.update.waiting, s)
		}
	case *of.ErrorMessage:
		c.refusedBy(s, m)
	case *of.MultipartReply:
		if s.attached {
			c.takeStats(s, xid, m)
		} else {
			s.adopt(m.Flows)
		}
	case *of.MeshNeighbors:
		s.neighbors = bestLinks(m.Links)
		c.refreshSession(s)
	case *of.MeshLinkError: // the table that follows says whether another link remains
		if s.neighbors[m.Neighbor].Port == m.Port {
			delete(s.neighbors, m.Neighbor)
			c.refreshSession(s)
		}
	case *of.MeshRates:
		c.takeRates(s, m.Rates)
	case *of.MeshTraffic:
		c.takeTraffic(s, m)
	case *of.MeshMulticast:
		c.takeMulticast(s, m)
	case *of.MeshLoad:
		s.takeLoad(m.Interfaces...)
	case *of.MeshLoadAlarm:
		c.takeAlarm(s, m)
	case *of.PacketIn, *of.FlowRemoved, *of.PortStatus:
		if s.tenants != nil {
			s.tenants.Notify(m)
		}
	}
}

func bestLinks(links []of.MeshLink) map[netip.Addr]of.MeshLink {
	best := make(map[netip.Addr]of.MeshLink, len(links))
	for _, l := range links {
		if old, ok := best[l.Neighbor]; l.Neighbor.IsValid() && (!ok || l.Cost < old.Cost) {
			best[l.Neighbor] = l
		}
	}
	return best
}

func (c *Core) describe(s *session, m *of.MeshRouter) {
	m.Addresses = slices.DeleteFunc(m.Addresses, func(a netip.Addr) bool { return !a.IsValid() })
	switch {
	case len(m.Addresses) == 0 || len(m.Addresses) > len(c.graphs):
		s.close(errNoRouter)
	case c.cluster != nil && len(s.router.Addresses) > 0 && m.Addresses[0] != s.router.Addresses[0]:
		s.close(errors.New("the router goes by another address now"))
	case s.attached && !slices.Equal(m.Addresses, s.router.Addresses):
		c.detach(s)
		s.router = *m
		c.attach(s)
	default:
		if s.attached && m.ControllerOnly != s.router.ControllerOnly {
			s.clear()
		}
		s.router = *m
		if c.refreshSession(s); c.cluster != nil && !s.remote() {
			c.enlist(s)
		}
	}
}

var errNoRouter = errors.New("the switch is no meshflow router, or OLSR does not run on it")

func (s *session) close(reason error) {
	if !s.remote() {
		s.Close(reason)
	}
}

func (c *Core) attach(s *session) {
	if len(s.router.Addresses) == 0 {
		s.close(errNoRouter)
		return
	}
	known := false
	for _, a := range s.router.Addresses {
		if old := c.graphOf(a).nodes[a]; old != nil && old.session != nil && old.session != s {
			known = c.displace(old.session, s) || known
		}
		if n := c.node(a); n != nil && n.session == nil {
			n.session = s
		}
	}
	if s.attached, c.casting.stale = true, true; !known {
		c.upheaval("router-connected", s.router.Addresses[0])
	}
	if c.refreshSession(s); s.remote() {
		return
	}
	// A new master leaves the routes in place until it has sent its own.
	if s.resetRoutes = known; !known && s.router.ControllerOnly {
		s.clear()
	}
	c.log.Info("router connected", "router", s.router.Addresses[0], "name", s.router.Name)
	if s.datapathProblem != "" {
		c.withdrawFlows(s)
	}
	c.update.attached = append(c.update.attached, s)
	c.lend(s)
	c.offerExport()
}

// displace makes room for a session that has another's address. It reports whether the router has only changed its master.
func (c *Core) displace(old, s *session) bool {
	if old.remote() {
		c.inherit(s, old)
	} else if !s.remote() {
		old.Close(errors.New("the router has connected again"))
		c.forget(old.Conn)
	}
	return old.remote()
}

func (c *Core) detach(s *session) {
	if !s.attached {
		return
	}
	for _, n := range c.nodesOf(s) {
		n.session = nil
		c.refresh(n)
	}
	s.attached = false
	c.upheaval("router-disconnected", s.router.Addresses[0])
}

func (c *Core) forget(conn *channel.Conn) {
	if s := c.sessions[conn]; s != nil {
		if c.cluster != nil {
			maps.DeleteFunc(c.cluster.lines, func(_ netip.Addr, line *session) bool { return line == s })
			c.cluster.announce()
		}
		c.detach(s)
		s.stopTenants()
		delete(c.sessions, conn)
		delete(c.update.waiting, s)
		c.dismissExporter(s)
	}
}

func (c *Core) upheaval(kind string, router netip.Addr) {
	c.lastUpheaval.Store(int64(time.Since(c.started)))
	c.emit(Event{Kind: kind, Router: router})
}

// nodesOf returns a session's node in each family.
func (c *Core) nodesOf(s *session) (nodes []*node) {
	for _, a := range s.router.Addresses {
		if n := c.graphOf(a).nodes[a]; n != nil && n.session == s {
			nodes = append(nodes, n)
		}
	}
	return nodes
}

func (c *Core) refreshSession(s *session) {
	for _, n := range c.nodesOf(s) {
		c.refresh(n)
	}
}
