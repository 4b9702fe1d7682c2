package core

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"meshflow/controller/internal/channel"
	"meshflow/controller/internal/traffic"
	of "meshflow/openflow"
)

// A session is a connected router. It is attached to the graph once it has
// described itself, its neighbours and the flows that it has kept.
type session struct {
	*channel.Conn
	since    time.Time
	greeting uint32 // the barrier that ends the description
	attached bool

	router                 of.MeshRouter
	neighbors              map[netip.Addr]of.MeshLink // the best link to each
	portRates              map[uint32]float64         // bytes a second
	load                   map[string]of.InterfaceLoad
	overloaded             map[string]bool
	wantLoad               []chan struct{}
	alarmedAt, hushedUntil time.Time
	talk
	exiting
	export
	steering
}

const baseReports = of.ReportRouter | of.ReportNeighbors | of.ReportPortRates | of.ReportAlarms | of.ReportTraffic

func (c *Core) greet(conn *channel.Conn) {
	s := &session{
		Conn: conn, since: time.Now(), portRates: map[uint32]float64{}, load: map[string]of.InterfaceLoad{}, overloaded: map[string]bool{},
		steering: steering{installed: map[netip.Prefix]hop{}, meters: map[lane]meter{}},
		talk:     talk{talkers: map[of.MeshTalker]float64{}}, exiting: exiting{detours: map[*graph]detours{}},
	}
	c.sessions[conn] = s
	s.Send(&of.MeshSubscribe{Reports: baseReports})
	s.Send(&of.MeshLoadThreshold{Percent: 100 * traffic.Threshold, QueuePackets: standingQueue})
	s.Send(deleteFlows(trafficCookie, kindMask))
	s.Send(&of.MeshExits{})
	s.Send(deleteFlows(watchCookie, kindMask))
	c.tellWatched(s)
	s.Send(flowRequest(steerCookie, kindMask))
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
	case *of.MeshRouter:
		c.describe(s, m)
	case *of.MeshNeighbors:
		s.neighbors = bestLinks(m.Links)
		c.refreshSession(s)
	case *of.MeshLinkError: // the table that follows says whether another link remains
		if s.neighbors[m.Neighbor].Port == m.Port {
			delete(s.neighbors, m.Neighbor)
			c.refreshSession(s)
		}
	case *of.MeshLinkState:
		c.takeLinkState(s, m)
	case *of.MeshRates:
		c.takeRates(s, m.Rates)
	case *of.MeshTraffic:
		c.takeTraffic(s, m)
	case *of.MeshLoad:
		s.takeLoad(m.Interfaces...)
	case *of.MeshLoadAlarm:
		c.takeAlarm(s, m)
	case *of.MeshPathRequest:
		s.Reply(xid, c.answerPath(s, m.Destination))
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
	if s.attached && !slices.Equal(m.Addresses, s.router.Addresses) {
		c.detach(s)
		s.router = *m
		c.attach(s)
		return
	}
	if s.attached && m.ControllerOnly != s.router.ControllerOnly {
		s.clear()
	}
	s.router = *m
	c.refreshSession(s)
}

func (c *Core) attach(s *session) {
	if len(s.router.Addresses) == 0 || len(s.router.Addresses) > len(c.graphs) {
		s.Close(errors.New("the switch is no meshflow router, or OLSR does not run on it"))
		return
	}
	for _, a := range s.router.Addresses {
		if old := c.graphOf(a).nodes[a]; old != nil && old.session != nil {
			old.session.Close(errors.New("the router has connected again"))
			c.forget(old.session.Conn)
		}
		if n := c.node(a); n != nil {
			n.session = s
		}
	}
	s.attached = true
	if s.router.ControllerOnly {
		s.clear()
	}
	c.log.Info("router connected", "router", s.router.Addresses[0], "name", s.router.Name)
	c.upheaval("router-connected", s.router.Addresses[0])
	c.update.attached = append(c.update.attached, s)
	c.refreshSession(s)
	if len(c.exporters) == 0 {
		c.appointExporters()
	}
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
		c.detach(s)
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
