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
	in      Inputs
	config  *config.Config
	log     *slog.Logger
	layouts [2]kernel.Layout // by protocol
	routes  *kernel.Routes   // nil without mesh interfaces: the routes there are another instance's
	file    *statefile.File[[]savedPlace]
}

// A savedPlace is one that may hold routes of this instance. The file NAME.routes lists them.
type savedPlace struct {
	Table    int `json:"table"`
	Protocol int `json:"protocol"`
}

// Layout says where the settings put a protocol's routes.
func Layout(c *config.Config, p rib.Protocol) kernel.Layout {
	table, defaults := c.RouteTable, c.RouteDefaultTable
	if p == rib.Babel && c.Babel.Table != 0 {
		table, defaults = c.Babel.Table, 0
	}
	if p == rib.Babel {
		defaults = cmp.Or(c.Babel.DefaultTable, defaults)
	}
	return kernel.Layout{
		Place:    kernel.Place{Table: table, Protocol: c.RouteProtocol},
		Defaults: kernel.Place{Table: cmp.Or(defaults, table), Protocol: c.RouteProtocol},
		Metric:   c.RouteMetric,
	}
}

// places lists each place of the layouts once.
func (w *Writer) places() (places []kernel.Place) {
	for _, l := range w.layouts {
		for _, place := range []kernel.Place{l.Place, l.Defaults} {
			if !slices.Contains(places, place) {
				places = append(places, place)
			}
		}
	}
	return places
}

// Open takes over the routes that an earlier daemon has left.
func Open(c *config.Config, log *slog.Logger, store *statefile.Store, in Inputs) (_ *Writer, err error) {
	w := &Writer{in: in, config: c, log: log, file: statefile.Open[[]savedPlace](store, ".routes")}
	w.layouts = [...]kernel.Layout{Layout(c, rib.OLSR), Layout(c, rib.Babel)}
	former := statefile.Convert(w.file.Load(), func(p savedPlace) kernel.Place { return kernel.Place(p) })
	if !c.HasMesh() {
		for _, place := range former {
			if err := place.Flush(); err != nil {
				log.Warn("cannot remove the routes of an earlier run", "error", err)
			}
		}
		w.file.Remove()
		return w, nil
	}
	former = slices.DeleteFunc(former, func(p kernel.Place) bool { return slices.Contains(w.places(), p) })
	former = former[:min(len(former), maxFormerPlaces)]
	w.routes, err = kernel.OpenRoutes(w.places(), c.RouteMetric, former)
	if err != nil {
		return nil, err
	}
	w.savePlaces(former)
	return w, nil
}

func (w *Writer) savePlaces(former []kernel.Place) {
	places := append(w.places(), former...)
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
			w.routes.DropInheritedIf(func(d kernel.Destination) bool {
				return rib.IsDefault(d.Prefix) && d.Prefix.Addr().Is4() == family.Is4() && !d.From.IsValid()
			})
			table = table.WithoutDefault(family)
		case uplink.Waiting, uplink.Withdrawn, uplink.Refused:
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
	want := make(map[kernel.Slot]kernel.NextHop, len(table.Routes))
	for _, routes := range [][]rib.Route{table.Routes, table.Others} {
		for _, r := range routes {
			destination := kernel.Destination{Prefix: r.Prefix, From: r.Source}
			slot := kernel.Slot{Destination: destination, Place: w.layouts[r.Protocol].PlaceOf(r.Prefix)}
			out := interfaces.ByName[r.Interface]
			if _, isTaken := want[slot]; isTaken || r.NextHop.IsValid() && !out.Up {
				continue
			}
			hop := kernel.NextHop{Peer: kernel.Peer{Ifindex: out.Index, Addr: r.NextHop}}
			if r.NextHop.IsValid() && r.Prefix.Addr().Is4() {
				hop.Source = source
			}
			want[slot] = hop
		}
	}
	coverOtherSources(want)
	w.routes.Sync(want, func(d kernel.Destination, err error) {
		route, _ := table.Find(d.Prefix)
		w.log.Warn("the kernel refuses a route", "prefix", d.Prefix, "originator", route.Originator, "error", err)
	})
}

// coverOtherSources repeats a plain route for both halves of the sources, where its prefix has a source-specific route too.
// Linux would otherwise pass over the plain route, unless that is the default route.
func coverOtherSources(want map[kernel.Slot]kernel.NextHop) {
	for slot := range want {
		if !slot.From.IsValid() || slot.Prefix.Bits() == 0 {
			continue
		}
		slot.From = netip.Prefix{}
		hop, hasPlain := want[slot]
		for _, firstByte := range []byte{0, 0x80} {
			slot.From = netip.PrefixFrom(netip.AddrFrom16([16]byte{firstByte}), 1)
			if _, isTaken := want[slot]; hasPlain && !isTaken {
				want[slot] = hop
			}
		}
	}
}

// rules returns the policy rules that the settings ask for. Absent interfaces get none, since every packet walks the list.
func (w *Writer) rules(interfaces interfaces.Table) (rules []kernel.Rule) {
	add := func(place kernel.Place, priority int, from string) {
		for _, family := range w.config.RoutedFamilies() {
			if priority > 0 {
				rules = append(rules, kernel.Rule{Place: place, IPv6: family == "ipv6", Priority: priority, From: from})
			}
		}
	}
	olsr, babel, priorities := w.layouts[rib.OLSR], w.layouts[rib.Babel], w.config.RouteRules
	add(olsr.Place, priorities.Table, "")
	add(olsr.Defaults, priorities.Default, "")
	add(babel.Place, priorities.BabelTable, "")
	add(babel.Defaults, priorities.BabelDefault, "")
	for _, name := range interfaces.Mesh {
		if _, exists := interfaces.ByName[name]; exists {
			add(olsr.Defaults, priorities.Transit, name)
			add(babel.Defaults, priorities.BabelTransit, name)
		}
	}
	return rules
}

func (w *Writer) writeRules(rules []kernel.Rule) {
	w.routes.SyncRules(rules, func(r kernel.Rule, err error) {
		w.log.Warn("the kernel refuses a rule", "priority", r.Priority, "table", r.Table, "ipv6", r.IPv6, "error", err)
	})
}
