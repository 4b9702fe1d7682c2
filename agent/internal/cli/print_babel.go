package cli

import (
	"fmt"

	"meshflow/agent/internal/api"
	"meshflow/babel"
)

func printBabelStatus(t table, b *api.BabelStatus) {
	if b != nil {
		t.section(true, "BABEL MAIN NEIGHBORS ROUTES RECEIVED SENT MALFORMED OVER-LIMIT FILTERED")
		t.row(b.RouterID, joined(b.MainAddresses), b.Neighbors, b.Routes,
			b.PacketsReceived, b.PacketsSent, b.Malformed, b.OverLimit, b.Filtered)
	}
}

func babelCost(cost int) string { return either(cost < babel.Infinity, fmt.Sprint(cost), "infinite") }

func printBabelLinks(t table, links []api.Neighbor) {
	t.heading("NEIGHBOR LINK INTERFACE STATE RXCOST TXCOST RTT COST PORT PROBES DELAY JITTER RADIO")
	for _, n := range links {
		printLink(t, n, babelCost(n.Babel.RxCost), babelCost(n.Babel.TxCost), ifSet("%.1fms", n.Babel.RTTMs), babelCost(n.Babel.Cost))
	}
}

func printBabelRoutes(t table, routes []api.BabelRoute) {
	if len(routes) > 0 {
		t.heading("DESTINATION FROM GATEWAY INTERFACE METRIC ORIGINATOR ROUTER-ID STATE")
	}
	for _, r := range routes {
		t.row(r.Destination, ifSet("%v", r.From), ifSet("%v", r.Gateway), r.Interface, babelCost(r.Metric),
			ifSet("%v", r.Originator), ifSet("%v", r.RouterID), r.State)
	}
}
