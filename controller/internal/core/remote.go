package core

import (
	"bytes"
	"encoding/json"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"time"

	of "meshflow/openflow"
)

// linger is how long a router that has lost its master is counted on. It keeps its flows that long.
const linger = 10 * time.Second

// following makes a session without a connection stand for a router of another domain.
// What is sent to it goes nowhere: its master comes to the same plan.
type following struct {
	published *record // kept by a new master until it has taken over the decisions
	text      []byte
	lapsedAt  time.Time // since when the store has had no record
}

func (s *session) remote() bool { return s.Conn == nil }

// Send does nothing for a router of another domain.
func (s *session) Send(m of.Message) uint32 {
	if s.remote() {
		return 0
	}
	return s.Conn.Send(m)
}

// follow brings the routers of other domains up to date.
func (c *Core) follow(now time.Time) {
	k := c.cluster
	for a, text := range k.Records {
		line, s := k.lines[a], k.remotes[a]
		if line != nil && line.leading || k.Claims[a].Mine || s != nil && bytes.Equal(s.text, text) {
			continue
		}
		var r record
		if err := json.Unmarshal(text, &r); err != nil {
			c.refuse("cannot read another controller's record", "router", a, "error", err)
			continue
		}
		if s == nil {
			s = newSession(nil)
			k.remotes[a] = s
		}
		s.text = text
		c.takeRecord(s, &r)
	}
	for a, s := range k.remotes {
		switch {
		case k.Records[a] != nil:
			s.lapsedAt = time.Time{}
		case k.lines[a] == nil || !s.lapsedAt.IsZero() && now.Sub(s.lapsedAt) > linger:
			c.dropRemote(a)
		case s.lapsedAt.IsZero():
			s.lapsedAt = now
		}
	}
}

func (c *Core) takeRecord(s *session, r *record) {
	before, wasRefusing := s.neighbors, s.refusing
	s.published, s.datapathID, s.since, s.refusing, c.engineering.stale = r, r.DatapathID, r.Since, r.Refusing, true
	clear(s.talkers)
	clear(s.portRates)
	clear(s.carried)
	for _, l := range r.Carried {
		s.carried[lane{l.Pair, l.Priority, l.TunnelPort}] = l.Port
	}
	overloaded := map[string]bool{}
	datapath := new(of.MeshDatapath) // a record names it only while it is down
	for _, m := range r.messages() {
		switch m := m.(type) {
		case *of.MeshRouter:
			if !reflect.DeepEqual(m, &s.router) {
				c.describe(s, m)
			}
		case *of.MeshDatapath:
			datapath = m
		case *of.MeshNeighbors:
			s.neighbors = bestLinks(m.Links)
		case *of.MeshTraffic:
			c.takeTraffic(s, m)
		case *of.MeshMulticast:
			c.takeMulticast(s, m)
		case *of.MeshRates:
			c.takeRates(s, m.Rates)
		case *of.MeshLoadAlarm:
			overloaded[m.Name] = true
			c.takeAlarm(s, m)
		}
	}
	c.takeDatapath(s, datapath)
	for name := range s.overloaded {
		if !overloaded[name] {
			c.takeAlarm(s, &of.MeshLoadAlarm{InterfaceLoad: of.InterfaceLoad{Name: name}})
		}
	}
	if !s.attached {
		c.attach(s)
	} else if !maps.Equal(before, s.neighbors) || wasRefusing != s.refusing {
		c.refreshSession(s)
	}
	for id, rate := range r.Watches {
		if w := c.watches[id]; w != nil && w.place.session == s {
			c.measured(w, rate)
		}
	}
}

func (c *Core) dropRemote(a netip.Addr) {
	c.detach(c.cluster.remotes[a])
	delete(c.cluster.remotes, a)
}

// handOver keeps a router in the graph as it was, until its next master has published it.
func (c *Core) handOver(s *session) {
	s.stopTenants()
	delete(c.update.waiting, s)
	if s.attached {
		stand := *s
		stand.Conn, stand.export, stand.following = nil, export{}, following{published: new(c.summarise(s))}
		c.replace(s, &stand)
		c.cluster.remotes[s.router.Addresses[0]] = &stand
	}
	s.reported = newReported()
	s.steering, s.exiting, s.following = newSteering(), newExiting(), following{}
}

// inherit makes a new master's session go on where the old master's record ends.
func (c *Core) inherit(s, old *session) {
	if !s.talked {
		s.talk = old.talk
	}
	if !s.remote() {
		s.published = old.published
	}
	maps.DeleteFunc(c.cluster.remotes, func(_ netip.Addr, r *session) bool { return r == old })
	c.replace(old, s)
}

func (c *Core) replace(old, s *session) {
	for _, n := range c.nodesOf(old) {
		if n.session = s; !slices.Contains(s.router.Addresses, n.addr) {
			n.session = nil
			c.refresh(n)
		}
	}
	old.attached = false
	c.update.begin() // which places the watches anew
}
