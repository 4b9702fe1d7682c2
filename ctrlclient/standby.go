package ctrlclient

import (
	"slices"
	"time"

	of "meshflow/openflow"
)

const (
	// While the router has a master, those that stand by are probed rarely.
	standbyTimeout = time.Minute
	// orphanGrace is how long a lost master's flows wait for its successor. It covers an election in the cluster.
	orphanGrace = 10 * time.Second
)

// standBy makes the peer a slave that is told of every change of master.
func (c *conn) standBy(m *of.MeshStandby) {
	c.lockAndCommit(func() {
		c.role, c.clustered, c.rank = of.RoleSlave, true, m.Rank
		c.reviewControl()
	})
}

// standsBy needs the lock, like all that follows.
func (c *conn) standsBy() bool { return c.clustered && c.role == of.RoleSlave }

func (s *Switch) reviewMaster() {
	master := of.MeshMaster{Generation: s.generation, Present: slices.ContainsFunc(s.conns, func(c *conn) bool { return c.role == of.RoleMaster })}
	for _, c := range s.conns {
		if !c.clustered {
			continue
		}
		if c.setQuiet(c.standsBy() && master.Present); c.toldMaster == nil || *c.toldMaster != master {
			c.toldMaster = &master
			c.notify(&master)
		}
	}
	if master.Present || !slices.ContainsFunc(s.conns, (*conn).standsBy) {
		s.graceEnds = time.Time{}
	} else if s.graceEnds.IsZero() {
		s.graceEnds = time.Now().Add(s.grace)
		poke(s.expiry)
	}
}

// governed reports whether a controller answers for the flows, or one is about to.
func (s *Switch) governed() bool {
	return slices.ContainsFunc(s.controllers, func(c *controller) bool { return c.conn != nil && (!c.conn.standsBy() || !s.graceEnds.IsZero()) })
}

func (s *Switch) endGrace(now time.Time) {
	if s.graceEnds.IsZero() || now.Before(s.graceEnds) {
		return
	}
	s.graceEnds = time.Time{}
	if s.reviewRoutes(); s.applyFailMode() {
		s.config.Log.Warn("no controller of the cluster has become master: their flows go, and OLSR carries on")
	}
}
