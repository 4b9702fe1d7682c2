package ctrlclient

import (
	"slices"
	"time"

	of "meshflow/openflow"
)

const (
	// standbyTimeout is the inactivity timeout of standby controllers while the router has a master.
	standbyTimeout = time.Minute
	// defaultFailoverTimeout is how long a lost master's flows wait for its successor. It covers an election in the cluster.
	defaultFailoverTimeout = 10 * time.Second
)

// handleStandby makes the peer a slave that is told of every change of master.
func (c *conn) handleStandby(m *of.MeshStandby) {
	c.lockAndCommit(func() {
		c.role = of.RoleSlave
		c.clustered, c.rank = true, m.Rank
		c.reconcileRoles()
	})
}

// isStandby needs the lock, like all functions below.
func (c *conn) isStandby() bool { return c.clustered && c.role == of.RoleSlave }

// reconcileMaster tells a cluster's controllers whether there is a master, and starts or stops the failover timer.
func (s *Switch) reconcileMaster() {
	hasMaster := slices.ContainsFunc(s.conns, func(c *conn) bool { return c.role == of.RoleMaster })
	master := of.MeshMaster{Generation: s.generation, Present: hasMaster}
	for _, c := range s.conns {
		if !c.clustered {
			continue
		}
		c.setSlowEchoes(c.isStandby() && master.Present)
		if c.sentMaster == nil || *c.sentMaster != master {
			c.sentMaster = &master
			c.sendAsync(&master)
		}
	}
	if master.Present || !slices.ContainsFunc(s.conns, (*conn).isStandby) {
		s.failoverDeadline = time.Time{}
	} else if s.failoverDeadline.IsZero() {
		s.failoverDeadline = time.Now().Add(s.failoverTimeout)
		wakeUp(s.expiry)
	}
}

// hasController reports whether a controller is connected. A standby counts only while the failover timer runs.
func (s *Switch) hasController() bool {
	inFailover := !s.failoverDeadline.IsZero()
	return slices.ContainsFunc(s.controllers, func(c *controller) bool { return c.conn != nil && (inFailover || !c.conn.isStandby()) })
}

func (s *Switch) expireFailover(now time.Time) {
	if s.failoverDeadline.IsZero() || now.Before(s.failoverDeadline) {
		return
	}
	s.failoverDeadline = time.Time{}
	s.reconcileControlled()
	if s.applyFailMode() {
		s.config.Log.Warn("no controller of the cluster has become master: their flows go, and OLSR carries on")
	}
}
