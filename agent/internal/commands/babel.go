package commands

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/protocol/babelv2"
	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/agent/internal/rib"
	"meshflow/babel"
)

func describeBabel(p *babelv2.Protocol) *api.BabelStatus {
	if !p.Runs() {
		return nil
	}
	s := &api.BabelStatus{
		RouterID: p.Router.ID(), MainAddresses: append([]netip.Addr{}, p.MainAddresses...), Neighbors: len(p.Router.Links()),
		Stats: p.Router.Stats(),
	}
	for _, r := range p.Router.Routes() {
		if r.Metric < babel.Infinity && !babelv2.IsMarker(r.Prefix) {
			s.Routes++
		}
	}
	return s
}

func listBabelLinks(p *babelv2.Protocol) (list []api.Neighbor) {
	for _, l := range p.Details() {
		n := api.Neighbor{
			Address: l.Name(), LinkAddress: l.Neighbor, Interface: l.Interface, State: "lost",
			LQ: rounded(l.Delivery), NLQ: rounded(l.NeighborDelivery), PathMTU: l.PathMTU,
			Babel: &api.BabelLink{RxCost: l.RxCost, TxCost: l.TxCost, Cost: l.Cost, RTTMs: rounded(1000 * l.RTT.Seconds())},
		}
		switch {
		case l.State == babel.Failed:
		case l.ETX > 0:
			n.State, n.ETX = "symmetric", new(rounded(l.ETX))
		case l.RxCost < babel.Infinity:
			n.State = "one-way"
		}
		list = append(list, n)
	}
	return list
}

// routes serves `meshflow routes`.
func (h *Handler) routes(ctx context.Context) (list api.Routes, err error) {
	olsrErr := h.OLSR(ctx, func(p *olsrv1.Protocol) { list = listRoutes(p) })
	babelErr := h.Babel(ctx, func(p *babelv2.Protocol) {
		list.Babel = listBabelRoutes(p, h.Protocols.Routes.Latest().Table)
		for _, r := range p.Refusals() {
			refused := api.RefusedRoute{Originator: r.Originator, Announced: r.Prefix.String(), Reason: r.Reason}
			if !slices.Contains(list.Refused, refused) {
				list.Refused = append(list.Refused, refused)
			}
		}
	})
	withheld, err := h.Protocols.Withheld(ctx)
	list.Refused = append(list.Refused, withheld...)
	return list, errors.Join(olsrErr, babelErr, err)
}

func listBabelRoutes(p *babelv2.Protocol, best rib.Table) (list []api.BabelRoute) {
	if !p.Runs() {
		return nil
	}
	var rows []*api.BabelRoute // pointers, so that the sort shares its code with others
	for _, o := range p.Origins {
		rows = append(rows, &api.BabelRoute{Destination: o.Prefix, From: o.Source, Metric: o.Metric, State: "announced"})
	}
	for _, r := range p.Router.Routes() {
		row := &api.BabelRoute{
			Destination: r.Prefix, From: r.Source, Gateway: r.NextHop, Interface: r.Interface, Metric: r.Metric,
			RouterID: r.RouterID, Originator: p.AddressOf(r.RouterID, r.Prefix.Addr()), State: "installed",
		}
		switch chosen, found := best.Find(r.Prefix); {
		case r.Metric == babel.Infinity:
			row.State = "unreachable"
		case babelv2.IsMarker(r.Prefix):
			row.State = "marker"
		case found && chosen.Protocol != rib.Babel && !r.Source.IsValid():
			row.State = "backup"
		}
		rows = append(rows, row)
	}
	slices.SortFunc(rows, func(a, b *api.BabelRoute) int {
		return cmp.Or(a.Destination.Compare(b.Destination), a.From.Compare(b.From))
	})
	for _, row := range rows {
		list = append(list, *row)
	}
	return list
}
