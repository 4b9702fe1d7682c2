package core

import (
	"net/netip"
	"slices"
	"time"

	of "meshflow/openflow"
)

// lostExportLifetime is long enough for a router to restart, or for one that has just connected to be asked.
const lostExportLifetime = exportPatience + 5*time.Second

// A lostExport is the database of an exporter that has disconnected. It stands in until another
// router's has come, or else all legacy routers and their links would vanish and reappear.
// There are at most maxExporters; the oldest makes room.
type lostExport struct {
	exporter []netip.Addr
	database map[netip.Addr]*of.MeshNode
	lostAt   time.Time
}

func (c *Core) keepLostExport(s *session, now time.Time) {
	if len(s.database) == 0 {
		return
	}
	c.lostExports = append(c.lostExports, &lostExport{s.router.Addresses, s.database, now})
	if len(c.lostExports) > maxExporters {
		c.dropFromLostExport(c.lostExports[0], func(netip.Addr) bool { return true })
	}
	for a := range s.database { // another exporter may know better
		c.refreshExported(a)
	}
	c.retireLostExports(now)
}

// retireLostExports drops what has been replaced or is too old.
func (c *Core) retireLostExports(now time.Time) {
	successorPending := len(c.exporters) > 0 && !c.informed()
	for _, lost := range slices.Clone(c.lostExports) {
		if now.Sub(lost.lostAt) > lostExportLifetime && !successorPending {
			c.dropFromLostExport(lost, func(netip.Addr) bool { return true })
		}
		for _, s := range c.exporters {
			for _, main := range s.router.Addresses {
				// An exporter that was in the lost database is of the same mesh, in that family.
				if s.database != nil && lost.database[main] != nil {
					c.dropFromLostExport(lost, func(a netip.Addr) bool { return a.Is4() == main.Is4() })
				}
			}
		}
	}
	c.lostExports = slices.DeleteFunc(c.lostExports, func(lost *lostExport) bool { return len(lost.database) == 0 })
}

func (c *Core) dropFromLostExport(lost *lostExport, drop func(netip.Addr) bool) {
	for a := range lost.database {
		if drop(a) {
			delete(lost.database, a)
			c.refreshExported(a)
		}
	}
}

// lastExported returns what a lost exporter has said of a router, or nil.
func (c *Core) lastExported(a netip.Addr) *of.MeshNode {
	for _, lost := range slices.Backward(c.lostExports) {
		if n := lost.database[a]; n != nil {
			return n
		}
	}
	return nil
}

// isExporter also holds for a lost one, while no other has taken its place.
func (c *Core) isExporter(a netip.Addr) bool {
	if len(c.exporters) == 0 {
		return slices.ContainsFunc(c.lostExports, func(lost *lostExport) bool { return slices.Contains(lost.exporter, a) })
	}
	return slices.ContainsFunc(c.exporters, func(s *session) bool { return slices.Contains(s.router.Addresses, a) })
}
