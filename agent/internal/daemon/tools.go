package daemon

import (
	"net/netip"
	"sync/atomic"
)

// tools is what serves the programs that were written for olsrd.
type tools struct {
	routerNames atomic.Pointer[map[netip.Addr]string] // by main address; replaced, never changed
}

// nameOf returns the name that a router, this one included, announces for itself, or "". It is for any goroutine.
func (t *tools) nameOf(main netip.Addr) string {
	if known := t.routerNames.Load(); known != nil {
		return (*known)[main]
	}
	return ""
}

func (d *daemon) startTools() error { return nil }
