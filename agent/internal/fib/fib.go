// Package fib makes the kernel's routes and policy rules equal to the RIB.
package fib

import (
	"cmp"
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/rib"
	"meshflow/agent/internal/statefile"
	"meshflow/agent/internal/uplink"
)

const (
	// staleRouteTime is how long the last daemon's routes stay unconfirmed. With fisheye, distant routers are heard every 40 s.
	staleRouteTime = time.Minute
	// The kernel's routes are read again this long after someone else has changed them, and at this interval anyway.
	reloadDelay, reloadInterval = 200 * time.Millisecond, 5 * time.Minute
	// maxFormerPlaces bounds the tables and protocol numbers that earlier daemons used and none has cleared.
	maxFormerPlaces = 8
)

// Inputs are what a Writer takes from other services.
type Inputs struct {
	Routes    actor.Mailbox[protocol.Snapshot]
	Uplinks   actor.Mailbox[uplink.States]
	Disturbed actor.Signal    // someone else has changed the routes
	Done      <-chan struct{} // the protocols have stopped
}

// A Writer owns the kernel's routes that bear the configured protocol number.
type Writer struct {
	in     Inputs
	config *config.Config
	log    *slog.Logger
	layout kernel.Layout
	routes *kernel.Routes // nil without mesh interfaces: the routes there are another instance's
	file   *statefile.File[[]savedPlace]
}

// A savedPlace is one that may hold routes of this instance. The file NAME.routes lists them.
type savedPlace struct {
	Table    int `json:"table"`
	Protocol int `json:"protocol"`
}

// Layout says where the settings put routes.
func Layout(c *config.Config) kernel.Layout {
	return kernel.Layout{
		Place:    kernel.Place{Table: c.RouteTable, Protocol: c.RouteProtocol},
		Defaults: kernel.Place{Table: cmp.Or(c.RouteDefaultTable, c.RouteTable), Protocol: c.RouteProtocol},
		Metric:   c.RouteMetric,
	}
}

// Open takes over the routes that an earlier daemon has left.
func Open(c *config.Config, log *slog.Logger, store *statefile.Store, in Inputs) (_ *Writer, err error) {
	w := &Writer{in: in, config: c, log: log, layout: Layout(c), file: statefile.Open[[]savedPlace](store, ".routes")}
	former := statefile.Convert(w.file.Load(), func(p savedPlace) kernel.Place { return kernel.Place(p) })
	if len(c.Mesh) == 0 {
		for _, place := range former {
			if err := place.Flush(); err != nil {
				log.Warn("cannot remove the routes of an earlier run", "error", err)
			}
		}
		w.file.Remove()
		return w, nil
	}
	former = slices.DeleteFunc(former, func(p kernel.Place) bool { return slices.Contains(w.layout.Places(), p) })
	former = former[:min(len(former), maxFormerPlaces)]
	w.routes, err = kernel.OpenRoutes(w.layout, former)
	if err != nil {
		return nil, err
	}
	w.savePlaces(former)
	return w, nil
}

func (w *Writer) savePlaces(former []kernel.Place) {
	places := append(w.layout.Places(), former...)
	w.file.Save(statefile.Convert(places, func(p kernel.Place) savedPlace { return savedPlace(p) }))
}

// Run outlasts ctx until the protocols have stopped. Then it removes all routes and rules, unless another daemon will take over.
func (w *Writer) Run(ctx context.Context) {
	if w.routes == nil {
		return
	}
	defer w.routes.Close()
	var wanted protocol.Snapshot
	var uplinks uplink.States
	stale := time.After(staleRouteTime)
	reload := time.NewTimer(reloadInterval)
	disturbed := w.in.Disturbed
	for {
		select {
		case <-w.in.Done:
			w.leave(ctx)
			return
		case wanted = <-w.in.Routes:
		case uplinks = <-w.in.Uplinks:
		case <-stale:
			w.routes.DropInherited()
			w.savePlaces(nil)
		case <-disturbed:
			disturbed = nil // one reload serves all that follows until then
			reload.Reset(reloadDelay)
			continue
		case <-reload.C:
			disturbed = w.in.Disturbed
			reload.Reset(reloadInterval)
			if err := w.routes.Reload(); err != nil {
				w.log.Error("cannot check the kernel's routes", "error", err)
			}
		}
		w.writeRoutes(w.filterDefaults(wanted.Table, uplinks), wanted.Interfaces)
		if wanted.Interfaces.ByName != nil { // until they are known, the last daemon's rules stay
			w.writeRules(w.rules(wanted.Interfaces))
		}
	}
}

func (w *Writer) leave(ctx context.Context) {
	if !actor.HandingOver(ctx) {
		w.routes.DropInherited()
		w.writeRules(nil)
		w.writeRoutes(rib.Table{}, interfaces.Table{})
		w.file.Remove()
	}
}

// filterDefaults fits the mesh's default routes to a router that has an uplink of its own.
func (w *Writer) filterDefaults(table rib.Table, uplinks uplink.States) rib.Table {
	for _, family := range []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
		switch uplinks.Of(family) {
		case uplink.Announced:
			w.routes.DropInheritedIf(func(p netip.Prefix) bool { return rib.IsDefault(p) && p.Addr().Is4() == family.Is4() })
			table = table.WithoutDefault(family)
		case uplink.Waiting, uplink.Withdrawn:
			table = table.SplitDefault(family)
		}
	}
	return table
}

func (w *Writer) writeRoutes(table rib.Table, interfaces interfaces.Table) {
	var source netip.Addr
	main := table.MainAddress(netip.IPv4Unspecified())
	if w.config.RouteMainSource && slices.Contains(interfaces.LocalAddresses(), main) { // the kernel takes no other
		source = main
	}
	want := make(map[netip.Prefix]kernel.Peer, len(table.Routes))
	for _, r := range table.Routes {
		if i := interfaces.ByName[r.Interface]; i.Up {
			want[r.Prefix] = kernel.Peer{Ifindex: i.Index, Addr: r.NextHop}
		}
	}
	w.routes.Sync(want, source, func(prefix netip.Prefix, err error) {
		route, _ := table.Find(prefix)
		w.log.Warn("the kernel refuses a route", "prefix", prefix, "originator", route.Originator, "error", err)
	})
}

// rules returns the policy rules that the settings ask for. Absent interfaces get none, since every packet walks the list.
func (w *Writer) rules(interfaces interfaces.Table) (rules []kernel.Rule) {
	add := func(place kernel.Place, priority int, from string) {
		for _, family := range w.config.Families {
			if priority > 0 {
				rules = append(rules, kernel.Rule{Place: place, IPv6: family == "ipv6", Priority: priority, From: from})
			}
		}
	}
	add(w.layout.Place, w.config.RouteRules.Table, "")
	add(w.layout.Defaults, w.config.RouteRules.Default, "")
	for _, name := range interfaces.Mesh {
		if _, exists := interfaces.ByName[name]; exists {
			add(w.layout.Defaults, w.config.RouteRules.Transit, name)
		}
	}
	return rules
}

func (w *Writer) writeRules(rules []kernel.Rule) {
	w.routes.SyncRules(rules, func(r kernel.Rule, err error) {
		w.log.Warn("the kernel refuses a rule", "priority", r.Priority, "table", r.Table, "ipv6", r.IPv6, "error", err)
	})
}
