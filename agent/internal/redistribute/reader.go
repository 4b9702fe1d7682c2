package redistribute

import (
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/rib"
	"meshflow/agent/internal/routefilter"
)

// minPause lies between two readings of the kernel's routes. A large table makes it longer.
const minPause = 100 * time.Millisecond

// Inputs are what a Reader takes from other services.
type Inputs struct {
	Interfaces    actor.Mailbox[interfaces.Table]
	RoutesChanged actor.Signal // other programs' routes
}

// A Reader follows the router's addresses and the kernel's routes, and publishes those that the rules select.
type Reader struct {
	Imports actor.Feed[Imports]

	calls      actor.Calls
	in         Inputs
	config     *config.Config
	log        *slog.Logger
	interfaces interfaces.Table
}

// NewReader publishes the first imports, so that a restart withdraws none.
func NewReader(c *config.Config, log *slog.Logger, in Inputs) *Reader {
	r := &Reader{calls: make(actor.Calls), in: in, config: c, log: log, interfaces: <-in.Interfaces}
	if !r.read() {
		in.RoutesChanged.Raise()
	}
	return r
}

// LiveSettings names the flags that Reconfigure applies.
func (*Reader) LiveSettings() []string {
	return []string{"babel-import", "babel-addresses", "olsr-import", "route-import-table"}
}

// Reconfigure applies new rules.
func (r *Reader) Reconfigure(ctx context.Context, c *config.Config) error {
	return r.calls.Call(ctx, func() { r.config = c })
}

// Run follows the kernel until ctx ends.
func (r *Reader) Run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case r.interfaces = <-r.in.Interfaces:
		case <-r.in.RoutesChanged:
		case f := <-r.calls:
			f()
		}
		began := time.Now()
		pause := minPause
		if !r.read() {
			pause = time.Second
			r.in.RoutesChanged.Raise()
		}
		actor.Sleep(ctx, max(pause, 4*time.Since(began)))
	}
}

// read reports whether it has succeeded. Otherwise the imports stay as they were.
func (r *Reader) read() bool {
	var imports Imports
	for _, into := range []rib.Protocol{rib.OLSR, rib.Babel} {
		if into == rib.Babel && len(r.config.Babel.Interfaces) == 0 {
			continue
		}
		routes, err := r.kernelRoutes(into)
		if err != nil {
			r.log.Error("cannot read the routes to import; trying on", "error", err)
			return false
		}
		imports.ByProtocol[into] = append(r.addresses(into), routes...)
		imports.Own = append(imports.Own, imports.ByProtocol[into]...)
	}
	old := r.Imports.Latest().ByProtocol
	if !slices.Equal(old[rib.OLSR], imports.ByProtocol[rib.OLSR]) || !slices.Equal(old[rib.Babel], imports.ByProtocol[rib.Babel]) {
		r.Imports.Publish(imports)
	}
	return true
}

// addresses lists those of mesh interfaces first, since Babel takes its main addresses from the first ones.
func (r *Reader) addresses(into rib.Protocol) (imports []rib.Import) {
	rules, table := rulesOf(into, r.config), r.interfaces
	if into == rib.OLSR && !rules.Allow(routefilter.Local) {
		return nil
	}
	others := slices.DeleteFunc(slices.Sorted(maps.Keys(table.ByName)), table.IsMesh)
	seen := map[netip.Addr]bool{}
	for _, name := range slices.Concat(table.Mesh, others) {
		for _, a := range table.ByName[name].Addresses {
			route := routefilter.Route{Kind: routefilter.Local, Prefix: netip.PrefixFrom(a.Addr, a.BitLen()), Interface: name}
			rule := rules.First(route, nil)
			if rule == nil && into == rib.Babel && (r.config.Babel.Addresses == "all" || table.IsMesh(name) || name == "lo") {
				rule = new(routefilter.Rule)
			}
			// An IPv4 address that is not stable is only a second one in its subnet.
			isUsable := a.IsGlobalUnicast() && (a.Stable || a.Is4()) && !seen[a.Addr]
			if one, allowed := apply(rule, route, rib.OwnAddress); allowed && isUsable {
				imports, seen[a.Addr] = append(imports, one), true
			}
		}
	}
	return imports
}

// kernelRoutes stops one past the limit, which is enough for Into to report that.
func (r *Reader) kernelRoutes(into rib.Protocol) (imports []rib.Import, err error) {
	rules := rulesOf(into, r.config)
	if !rules.Allow(routefilter.Kernel) {
		return nil, nil
	}
	names := map[int]string{}
	for name, i := range r.interfaces.ByName {
		names[i.Index] = name
	}
	importOf := func(k kernel.Route) (rib.Import, bool) {
		route := routefilter.Route{Prefix: k.Prefix, Source: k.From, Interface: names[k.Ifindex], Protocol: k.Protocol, Table: k.Table}
		isRoutable := k.Prefix.Addr().IsGlobalUnicast() || k.Prefix.Addr().IsUnspecified()
		if k.Protocol == r.config.RouteProtocol || !isRoutable || into == rib.OLSR && k.From.IsValid() {
			return rib.Import{}, false
		}
		return apply(rules.First(route, r.config.ImportTables), route, rib.KernelRoute)
	}
	routes, err := kernel.ListRoutes(limits[into]+1, func(k kernel.Route) bool {
		_, allowed := importOf(k)
		return allowed
	})
	for _, k := range routes {
		one, _ := importOf(k)
		imports = append(imports, one)
	}
	return imports, err
}
