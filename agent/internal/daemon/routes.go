package daemon

import (
	"cmp"
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/statefile"
	"meshflow/olsr"
)

// A routeSet is what OLSR wants in the kernel. Nothing in it changes once posted.
type routeSet struct {
	interfaces map[string]kernel.Interface
	families   [][]olsr.Route
}

// routeWriter keeps the kernel's routes equal to OLSR's.
type routeWriter struct {
	log     *slog.Logger
	table   *kernel.Routes // nil without mesh interfaces: the routes there are another instance's
	config  *config.Config
	layout  kernel.Layout
	source  netip.Addr        // of IPv4 routes, if they have one
	file    string            // lists the places that may hold routes of this instance
	wanted  mailbox[routeSet] // the mesh closes it when it has left
	doubt   mailbox[struct{}]
	gateway mailbox[gatewayStates]
}

// Of the places that predecessors used and none has swept, this many are remembered.
const maxFormerPlaces = 8

func routePlace(c *config.Config) kernel.Place {
	return kernel.Place{Table: c.RouteTable, Protocol: c.RouteProtocol}
}

func routeLayout(c *config.Config) kernel.Layout {
	defaults := kernel.Place{Table: cmp.Or(c.RouteDefaultTable, c.RouteTable), Protocol: c.RouteProtocol}
	return kernel.Layout{Place: routePlace(c), Defaults: defaults, Metric: c.RouteMetric}
}

func newRouteWriter(c *config.Config, log *slog.Logger) (*routeWriter, error) {
	w := &routeWriter{
		log: log, config: c, layout: routeLayout(c), file: api.Path(c.Instance, ".routes"),
		wanted: newMailbox[routeSet](), doubt: newMailbox[struct{}](), gateway: newMailbox[gatewayStates](),
	}
	former, err := statefile.Load[[]kernel.Place](w.file)
	warnOfState(log, err)
	if len(c.Mesh) == 0 {
		for _, place := range former {
			if err := place.Flush(); err != nil {
				log.Warn("cannot remove the routes of an earlier run", "error", err)
			}
		}
		warnOfState(log, statefile.Remove(w.file))
		return w, nil
	}
	former = slices.DeleteFunc(former, func(p kernel.Place) bool { return slices.Contains(w.layout.Places(), p) })
	former = former[:min(len(former), maxFormerPlaces)]
	if w.table, err = kernel.OpenRoutes(w.layout, former); err != nil {
		return nil, err
	}
	warnOfState(log, statefile.Save(w.file, append(w.layout.Places(), former...)))
	return w, nil
}

// run outlasts its context until the mesh has left, and then removes all routes and rules, unless a successor follows.
func (w *routeWriter) run(ctx context.Context) {
	if w.table == nil {
		return
	}
	defer w.table.Close()
	const settle, audit = 200 * time.Millisecond, 5 * time.Minute
	var set routeSet
	var gateway gatewayStates
	relearned := time.After(time.Minute) // with fisheye, distant routers are heard every 40 s
	reload, doubt := time.NewTimer(audit), w.doubt
	for {
		var open bool
		select {
		case set, open = <-w.wanted:
			if !open {
				w.leave(ctx)
				return
			}
		case gateway = <-w.gateway:
		case <-relearned:
			w.table.Sweep()
			warnOfState(w.log, statefile.Save(w.file, w.layout.Places()))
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
		if w.config.RouteMainSource {
			w.source = mainSource(w.config, set.interfaces, w.source)
			w.table.SetSource(w.source)
		}
		w.write(set.interfaces, w.besideUplinks(slices.Concat(set.families...), gateway))
		if set.interfaces != nil { // until they are known, a predecessor's rules stay
			w.writeRules(w.rules(set.interfaces))
		}
	}
}

func (w *routeWriter) leave(ctx context.Context) {
	if !handingOver(ctx) {
		w.table.Sweep()
		w.writeRules(nil)
		w.write(nil, nil)
		warnOfState(w.log, statefile.Remove(w.file))
	}
}

// besideUplinks fits the mesh's default routes to a gateway. While that is withdrawn,
// another gateway's route goes in as two halves, which beat the uplink's route whatever
// its metric and leave it to the checks. While it is announced, none may linger.
func (w *routeWriter) besideUplinks(routes []olsr.Route, gateway gatewayStates) []olsr.Route {
	for _, f := range families {
		switch gateway[f.name] {
		case gatewayAnnounced:
			w.table.Disown(f.isDefault)
			routes = slices.DeleteFunc(routes, func(r olsr.Route) bool { return r.Prefix == f.everything })
		case gatewayWaiting, gatewayWithdrawn:
			if at := slices.IndexFunc(routes, func(r olsr.Route) bool { return r.Prefix == f.everything }); at >= 0 {
				low, high := routes[at], routes[at]
				low.Prefix, high.Prefix = f.halves[0], f.halves[1]
				routes = slices.Concat([]olsr.Route{low, high}, slices.Delete(routes, at, at+1)) // a half that is announced as such wins
			}
		}
	}
	return routes
}

func (w *routeWriter) write(interfaces map[string]kernel.Interface, routes []olsr.Route) {
	want := make(map[netip.Prefix]kernel.Peer, len(routes))
	for _, r := range routes {
		if i := interfaces[r.Interface]; i.Up {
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
