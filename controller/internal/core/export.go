package core

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"meshflow/controller/internal/routing"
	of "meshflow/openflow"
)

// All routers hold the same link state, so one exports it. A further one is
// asked only for what that one cannot see: another family, or another mesh.
const maxExporters, exportPatience = 8, 10 * time.Second

// export is OLSR's database as one router tells it.
type export struct {
	database  map[netip.Addr]*of.MeshNode // nil until it has come whole
	partial   of.MeshLinkState
	appointed time.Time
}

func (c *Core) exported(a netip.Addr) *of.MeshNode {
	for _, s := range c.exporters {
		if n := s.database[a]; n != nil {
			return n
		}
	}
	return nil
}

// informed reports whether legacy routers are known. Without them, no plan is safe.
func (c *Core) informed() bool {
	return len(c.exporters) > 0 && !slices.ContainsFunc(c.exporters, func(s *session) bool { return s.database == nil })
}

func (c *Core) appointExporters() {
	unseen := func(a netip.Addr) bool { return c.exported(a) == nil }
	var chosen *session
	for _, s := range c.sessions {
		needed := len(c.exporters) == 0 || !s.router.ControllerOnly && time.Since(s.since) > exportPatience &&
			len(s.neighbors) > 0 && slices.ContainsFunc(s.router.Addresses, unseen)
		if len(s.router.Addresses) > 0 && (s.attached || !s.leading) && needed && !slices.Contains(c.exporters, s) && (chosen == nil || s.local()) {
			chosen = s
		}
	}
	if chosen != nil && len(c.exporters) < maxExporters {
		c.exporters, chosen.appointed = append(c.exporters, chosen), time.Now()
		c.subscribe(chosen)
		c.fitPatience(chosen)
	}
}

// offerExport asks a newcomer at once if no router exports yet.
func (c *Core) offerExport() {
	if len(c.exporters) == 0 {
		c.appointExporters()
	}
}

// local reports whether the router's reports cost no airtime.
func (s *session) local() bool {
	peer, ok := s.RemoteAddr().(*net.TCPAddr)
	return ok && peer.IP.IsLoopback()
}

func (c *Core) dismissExporter(s *session) {
	if at := slices.Index(c.exporters, s); at >= 0 {
		c.exporters = slices.Delete(c.exporters, at, at+1)
		c.keepLostExport(s, time.Now())
		c.appointExporters()
	}
}

func (c *Core) takeLinkState(s *session, m *of.MeshLinkState) {
	const limit = 4 * routing.MaxNodes
	if !slices.Contains(c.exporters, s) {
		return
	}
	if m.Reset {
		s.partial = of.MeshLinkState{Reset: true}
	}
	if s.partial.Nodes = append(s.partial.Nodes, m.Nodes...); len(s.partial.Nodes) > limit || len(s.database) > limit {
		s.Close(fmt.Errorf("its link state has more than %d routers", limit))
		s.partial.Nodes = nil
		return
	}
	if m.More {
		return
	}
	change, replaced := s.partial, s.database
	if s.partial = (of.MeshLinkState{}); change.Reset || s.database == nil {
		s.database = map[netip.Addr]*of.MeshNode{}
	} else {
		replaced = nil
	}
	for _, n := range change.Nodes {
		if s.database[n.Address] = &n; len(n.Edges) == 0 || !n.Address.IsValid() {
			delete(s.database, n.Address)
		}
	}
	for _, n := range change.Nodes {
		c.refreshExported(n.Address)
	}
	for a := range replaced {
		c.refreshExported(a)
	}
	c.retireLostExports(time.Now())
}

func (c *Core) refreshExported(a netip.Addr) {
	exported := cmp.Or(c.exported(a), c.lastExported(a))
	n := c.graphOf(a).nodes[a]
	if exported != nil {
		n = c.node(a)
	}
	if n != nil {
		n.exported = exported
		c.refresh(n)
	}
}
