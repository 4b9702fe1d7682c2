package daemon

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/olsr"
)

// A routeSet is what OLSR wants in the kernel. Nothing in it changes once posted.
type routeSet struct {
	interfaces map[string]kernel.Interface
	families   [][]olsr.Route
}

// routeWriter keeps the kernel's routes equal to OLSR's.
type routeWriter struct {
	log    *slog.Logger
	table  *kernel.Routes    // nil without mesh interfaces: the routes there are another instance's
	wanted mailbox[routeSet] // the mesh closes it when it has left
	doubt  mailbox[struct{}]
}

func newRouteWriter(c *config.Config, log *slog.Logger) (w *routeWriter, err error) {
	w = &routeWriter{log: log, wanted: newMailbox[routeSet](), doubt: newMailbox[struct{}]()}
	if len(c.Mesh) > 0 {
		w.table, err = kernel.OpenRoutes(c.RouteTable, c.RouteProtocol, c.RouteMetric)
	}
	return w, err
}

// run outlasts its context until the mesh has left, and then removes all routes.
func (w *routeWriter) run(context.Context) {
	if w.table == nil {
		return
	}
	defer w.table.Close()
	const settle, audit = 200 * time.Millisecond, time.Minute
	var set routeSet
	relearned := time.After(time.Minute) // with fisheye, distant routers are heard every 40 s
	reload, doubt := time.NewTimer(audit), w.doubt
	for open := true; open; {
		select {
		case set, open = <-w.wanted:
			if !open {
				w.table.Sweep()
			}
		case <-relearned:
			w.table.Sweep()
		case <-doubt:
			doubt = nil // one reload serves all that follows until then
			reload.Reset(settle)
			continue
		case <-reload.C:
			doubt = w.doubt
			reload.Reset(audit)
			if err := w.table.Reload(); err != nil {
				w.log.Error("cannot check the kernel's routes", "error", err)
			}
		}
		w.write(set)
	}
}

func (w *routeWriter) write(set routeSet) {
	routes := slices.Concat(set.families...)
	want := make(map[netip.Prefix]kernel.Peer, len(routes))
	for _, r := range routes {
		if i := set.interfaces[r.Interface]; i.Up {
			want[r.Prefix] = kernel.Peer{Ifindex: i.Index, Addr: r.Gateway}
		}
	}
	w.table.Sync(want, func(prefix netip.Prefix, err error) {
		var originator netip.Addr
		if at := slices.IndexFunc(routes, func(r olsr.Route) bool { return r.Prefix == prefix }); at >= 0 {
			originator = routes[at].Originator
		}
		w.log.Warn("the kernel refuses a route", "prefix", prefix, "originator", originator, "error", err)
	})
}
