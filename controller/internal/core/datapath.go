package core

import (
	of "meshflow/openflow"
)

// takesFlows reports whether flows that the router is given would have an effect.
func (s *session) takesFlows() bool { return !s.refusing && s.datapathProblem == "" }

func (n *node) takesFlows() bool { return n.session != nil && n.session.takesFlows() }

// hasDatapath is also true of a router that refuses flows: it still counts packets and ends tunnels.
func (n *node) hasDatapath() bool { return n.session != nil && n.session.datapathProblem == "" }

// problem says why a connected router gets no flows, or is empty.
func (s *session) problem() string {
	switch {
	case s.datapathProblem != "":
		return "its datapath does not run: " + s.datapathProblem
	case s.refusing:
		return "it has refused a flow, and is left to OLSR until it connects again"
	}
	return ""
}

// takeDatapath follows a router's word on its datapath. A router that sends none, as earlier versions do, counts as having one.
func (c *Core) takeDatapath(s *session, m *of.MeshDatapath) {
	wasDown, isDown := s.datapathProblem != "", m.Problem != ""
	s.datapathProblem = m.Problem
	c.engineering.stale = true // which also publishes the router's record
	if !s.attached || wasDown == isDown {
		return
	}
	event := Event{Kind: "datapath-up", Router: s.router.Addresses[0]}
	if isDown {
		event.Kind, event.Reason = "datapath-down", m.Problem
		c.withdrawFlows(s)
	}
	c.emit(event)
	c.casting.stale = true
	c.refreshSession(s)
}

// withdrawFlows takes back all that steers or meters at a router. What stayed would act on an old plan when its datapath returns.
func (c *Core) withdrawFlows(s *session) {
	s.police(nil)
	s.Send(deleteFlows(trafficCookie, kindMask))
	clear(s.carried)
	for _, g := range c.graphs {
		for _, lane := range g.lanes {
			delete(lane.waiting, s)
		}
	}
	s.exiting = newExiting()
	s.Send(&of.MeshExits{})
	if !s.router.ControllerOnly { // its routes are the kernel's, and need no datapath
		s.clear()
	}
}
