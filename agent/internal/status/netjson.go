package status

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"meshflow/olsr"
	"meshflow/olsr/wire"
)

// NetJSON answers like olsrd's netjson plugin.
var NetJSON = &Dialect{"netjson", jsonHeaders, openNetJSON, jsonErrorFormat}

func openNetJSON(ctx context.Context, source Source, request request) (page, error) {
	document := map[string]func(*Report) object{
		"NetworkRoutes":     (*Report).networkRoutes,
		"NetworkGraph":      (*Report).networkGraph,
		"NetworkCollection": (*Report).networkCollection,
		"":                  (*Report).networkCollection,
	}[strings.Join(request.path, "/")]
	if document == nil {
		return nil, notFound
	}
	r, err := source.Report(ctx, request.ipv6)
	if err != nil {
		return nil, err
	}
	return document(r).page, nil
}

func (r *Report) netJSON(kind string, content ...any) object {
	return slices.Concat(object{
		"type", kind, "protocol", "olsrv1", "version", r.Version, "metric", r.algorithm(), "revision", r.revision(), "router_id", r.Main,
	}, content)
}

func (r *Report) networkCollection() object {
	return object{"type", "NetworkCollection", "collection", array(func(add func(any)) {
		add(r.networkRoutes())
		add(r.networkGraph())
	})}
}

func (r *Report) networkRoutes() object {
	return r.netJSON("NetworkRoutes", "routes", each(r.Routes, func(route olsr.Route) any {
		return object{
			"destination", route.Prefix, "next", route.Gateway, "device", route.Interface,
			"cost", routeCost(route.Cost), "cost_text", costText(route.Cost),
		}
	}))
}

func (r *Report) networkGraph() object {
	return r.netJSON("NetworkGraph", "nodes", array(r.graphNodes), "links", array(r.graphLinks))
}

// graphNodes lists every address that a link names, as a node or as an alias of one.
func (r *Report) graphNodes(add func(any)) {
	aliases := map[netip.Addr][]netip.Addr{}
	note := func(main, address netip.Addr) {
		known := aliases[main]
		if address != main && !slices.Contains(known, address) {
			known = append(known, address)
		}
		aliases[main] = known
	}
	for _, a := range r.Routers {
		note(a.Main, a.Main)
		for _, alias := range a.Aliases {
			note(a.Main, alias.Value)
		}
		for _, e := range a.Edges {
			note(e.To, e.To)
		}
	}
	for _, l := range r.Links {
		note(l.Neighbor, l.Remote)
	}
	for _, main := range slices.SortedFunc(maps.Keys(aliases), netip.Addr.Compare) {
		node := object{"id", main}
		if len(aliases[main]) > 0 {
			node = append(node, "local_addresses", addresses(aliases[main]))
		}
		add(node)
	}
}

// graphLinks names the router's own links by interface addresses, and all others by main addresses.
func (r *Report) graphLinks(add func(any)) {
	link := func(from, to netip.Addr, cost olsr.Cost) {
		add(object{"source", from, "target", to, "cost", linkCost(cost), "cost_text", costText(cost)})
	}
	for _, l := range r.Links {
		if l.State == wire.LinkSymmetric {
			link(l.Local, l.Remote, l.Cost)
		}
		if l.State != wire.LinkLost {
			link(l.Remote, l.Local, l.Cost)
		}
	}
	for _, a := range r.Routers {
		for _, e := range a.Edges {
			if a.Main != r.Main {
				link(a.Main, e.To, e.Cost)
			}
		}
	}
}
