package cli

import (
	"fmt"
	"net/netip"
	"slices"

	"meshflow/agent/internal/api"
)

func printOLSRStatus(t table, s api.Status) {
	t.section(len(s.OLSR) > 0, "OLSR MAIN NEIGHBORS ROUTES RECEIVED SENT MALFORMED OVER-LIMIT")
	var conflicts []api.Conflict
	for _, o := range s.OLSR {
		t.row(o.Family, o.MainAddress, o.Neighbors, o.Routes, o.PacketsReceived, o.PacketsSent, o.Malformed, o.OverLimit)
		conflicts = append(conflicts, o.Conflicts...)
	}
	t.section(len(conflicts) > 0, "CONFLICT PROBLEM ROUTERS THEIR-NEIGHBORS")
	for _, c := range conflicts {
		problem := either(c.Own, "duplicate address: another router has it too", "duplicate address: several routers have it")
		t.row(c.Address, problem, joined(c.Routers), joined(c.Neighbors))
	}
}

func printNeighbors(t table, list api.Neighbors) {
	firstOfBabel := slices.IndexFunc(list.Neighbors, func(n api.Neighbor) bool { return n.Babel != nil })
	if firstOfBabel < 0 {
		printOLSRLinks(t, list.Neighbors)
		return
	}
	if firstOfBabel > 0 {
		printOLSRLinks(t, list.Neighbors[:firstOfBabel])
		t.row()
	}
	printBabelLinks(t, list.Neighbors[firstOfBabel:])
}

func printOLSRLinks(t table, links []api.Neighbor) {
	t.heading("NEIGHBOR LINK INTERFACE STATE LQ NLQ ETX MPR SELECTOR PORT PROBES DELAY JITTER RADIO")
	for _, n := range links {
		var etx string
		if n.ETX != nil {
			etx = fmt.Sprintf("%.2f", *n.ETX)
		}
		printLink(t, n, fmt.Sprintf("%.2f", n.LQ), fmt.Sprintf("%.2f", n.NLQ), etx,
			either(n.MPR, "yes", "no"), either(n.Selector, "yes", "no"))
	}
}

// printLink puts a protocol's own cells between those that all links have.
func printLink(t table, n api.Neighbor, own ...any) {
	var delay, jitter, radio string
	if n.DelayMs != nil && n.JitterMs != nil {
		delay, jitter = fmt.Sprintf("%.2fms", *n.DelayMs), fmt.Sprintf("%.2fms", *n.JitterMs)
	}
	if r := n.Radio; r != nil {
		radio = describeRadio(r)
	}
	state := n.State + either(n.Damped, ",damped", "") + ifSet(",narrow(%d)", n.PathMTU)
	probing := []any{ifSet("%d", n.Port), n.Probes, delay, jitter, radio}
	t.row(slices.Concat([]any{n.Address, n.LinkAddress, n.Interface, state}, own, probing)...)
}

func printMPRs(t table, m api.MPRs) {
	t.heading("MPR WILLINGNESS COVERS")
	for _, relay := range m.MPRs {
		t.row(relay.Address, relay.Willingness, joined(relay.Covers))
	}
	t.section(true, "SELECTOR")
	for _, s := range m.Selectors {
		t.row(s.Address)
	}
}

func printTopology(t table, graph api.Topology) {
	links := map[netip.Addr][]string{}
	for _, l := range graph.Links {
		links[l.Source] = append(links[l.Source], fmt.Sprintf("%v(%.2f)", l.Target, l.Cost))
	}
	t.heading("ROUTER ALIASES NETWORKS LINKS(ETX)")
	for _, n := range graph.Nodes {
		t.row(n.ID, joined(n.LocalAddresses), joined(n.Properties.Networks), joined(links[n.ID]))
	}
}

func printRoutes(t table, list api.Routes) {
	if len(list.Routes) > 0 || len(list.Babel) == 0 {
		printOLSRRoutes(t, list.Routes)
		if len(list.Babel) > 0 {
			t.row()
		}
	}
	printBabelRoutes(t, list.Babel)
	t.section(len(list.Refused) > 0, "REFUSED ORIGINATOR REASON")
	for _, r := range list.Refused {
		t.row(r.Announced, ifSet("%v", r.Originator), r.Reason)
	}
}

func printOLSRRoutes(t table, routes []api.Route) {
	t.heading("DESTINATION GATEWAY INTERFACE HOPS ETX ORIGINATOR ALTERNATE SOURCE")
	for _, r := range routes {
		t.row(r.Destination, r.Gateway, r.Interface, ifSet("%d", r.Hops), ifSet("%.2f", r.ETX),
			ifSet("%v", r.Originator), ifSet("%v", r.Alternate), r.Source)
	}
}
