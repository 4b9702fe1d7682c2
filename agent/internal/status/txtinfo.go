package status

import (
	"bufio"
	"context"
	"fmt"

	"meshflow/olsr"
)

const textHeaders = "Content-Type: text/plain; charset=utf-8\r\nAccess-Control-Allow-Origin: *\r\n"

// TxtInfo answers like olsrd's txtinfo plugin, with its stray tabs and misspellings, on which scripts depend.
var TxtInfo = &Dialect{"txtinfo", textHeaders, openTxtInfo, "error: %s\n"}

func openTxtInfo(ctx context.Context, source Source, request request) (page, error) {
	asked, err := request.tables(func(t table) string { return t.textPath })
	if err != nil {
		return nil, err
	}
	r, err := source.Report(ctx, request.ipv6)
	return func(w *bufio.Writer) {
		for _, t := range asked {
			t.text(r, w)
			fmt.Fprintln(w)
		}
	}, err
}

func neighborColumns(n olsr.Neighbor) string {
	word := func(b bool) string { return either(b, "YES", "NO") }
	return fmt.Sprintf("%v\t%s\t%s\t%s\t%d", n.Addr, word(n.Symmetric), word(n.MPR), word(n.Selector), n.Willingness)
}

func (r *Report) textNeighbors(w *bufio.Writer) {
	fmt.Fprintln(w, "Table: Neighbors\nIP address\tSYM\tMPR\tMPRS\tWill.\t2-hop count")
	for _, n := range r.Neighbors {
		fmt.Fprintf(w, "%s\t%d\n", neighborColumns(n), len(n.TwoHop))
	}
}

func (r *Report) textTwoHop(w *bufio.Writer) {
	fmt.Fprintln(w, "Table: Neighbors\nIP address\tSYM\tMPR\tMPRS\tWill.\t(2-hop address)+")
	for _, n := range r.Neighbors {
		fmt.Fprint(w, neighborColumns(n))
		for _, far := range n.TwoHop {
			fmt.Fprint(w, "\t", far)
		}
		fmt.Fprintln(w)
	}
}

func (r *Report) textLinks(w *bufio.Writer) {
	fmt.Fprintln(w, "Table: Links\nLocal IP\tRemote IP\tHyst.\tLQ\tNLQ\tCost")
	for _, l := range r.Links {
		q := l.Advertised
		fmt.Fprintf(w, "%v\t%v\t%.3f\t%.3f\t%.3f\t%s\n", l.Local, l.Remote, l.Hysteresis, q.LQ, q.NLQ, costText(l.Cost))
	}
}

func (r *Report) textRoutes(w *bufio.Writer) {
	fmt.Fprintln(w, "Table: Routes\nDestination\tGateway IP\tMetric\tETX\tInterface")
	for _, route := range r.Routes {
		fmt.Fprintf(w, "%v\t%v\t%d\t%s\t%s\t\n", route.Prefix, route.Gateway, route.Hops, costText(route.Cost), route.Interface)
	}
}

func (r *Report) textHNA(w *bufio.Writer) {
	fmt.Fprintln(w, "Table: HNA\nDestination\tGateway")
	for _, a := range r.Routers {
		for _, n := range a.Networks {
			fmt.Fprintf(w, "%v\t%v\n", n.Value, a.Main)
		}
	}
}

func (r *Report) textMID(w *bufio.Writer) {
	fmt.Fprintln(w, "Table: MID\nIP address\t(Alias)+")
	for a := range r.othersWithAliases {
		fmt.Fprint(w, a.Main, "\t")
		for _, alias := range a.Aliases {
			fmt.Fprint(w, "\t", alias.Value)
		}
		fmt.Fprintln(w)
	}
}

func (r *Report) textTopology(w *bufio.Writer) {
	fmt.Fprintln(w, "Table: Topology\nDest. IP\tLast hop IP\tLQ\tNLQ\tCost")
	for _, a := range r.Routers {
		for e := range r.mutualEdges(a) {
			fmt.Fprintf(w, "%v\t%v\t%.3f\t%.3f\t%s\n", e.To, a.Main, e.LQ, e.NLQ, costText(e.Cost))
		}
	}
}

func (r *Report) textGateways(w *bufio.Writer) {
	const row = "%-6v %-45v %-15v %-6v %-9v %-9v %-7v %-4v %v\n"
	fmt.Fprintln(w, "Table: Gateways")
	fmt.Fprintf(w, row, "Status", "Gateway IP", "ETX", "Hopcnt", "Uplink", "Downlnk", "IPv4", "IPv6", "Prefix")
	for _, g := range r.SmartGateways {
		mark := func(family gatewayFlags) string {
			return either(r.selected(g, family), "s", either(r.selectable(g, family), "u", "-"))
		}
		cost, hops := r.Distance(g.originator)
		fmt.Fprintf(w, row, mark(offersIPv4)+mark(offersIPv6), g.originator, costText(cost), hops, g.uplink, g.downlink,
			either(g.has(offersIPv4), either(g.has(usesNAT), "ipv4(n)", "ipv4"), "-"), either(g.has(offersIPv6), "ipv6", "-"),
			either(g.prefix.IsValid(), g.prefix.String(), "-"))
	}
}

func (r *Report) textInterfaces(w *bufio.Writer) {
	fmt.Fprintln(w, "Table: Interfaces\nName\tState\tMTU\tWLAN\tSrc-Adress\tMask\tDst-Adress") //nolint:misspell // as olsrd
	for _, d := range r.Devices() {
		if !d.Up {
			fmt.Fprintf(w, "%s\tDOWN\n", d.Name)
			continue
		}
		netmask := either(d.Netmask.IsValid(), d.Netmask.String(), "")
		fmt.Fprintf(w, "%s\tUP\t%d\t%s\t%v\t%s\t%v\n", d.Name, d.payload(), either(d.Wireless, "Yes", "No"), d.Addr, netmask, d.Destination)
	}
}

func (*Report) textTunnels(w *bufio.Writer) {
	fmt.Fprintf(w, "Table: Smart Gateway IPv4\n %-15s %-31s %-9s %-9s %-10s IPv4 IPv4-NAT IPv6 %-15s %-15s Cost\n",
		"Originator", "Prefix", "Uplink", "Downlink", "PathCost", "Tunnel-Name", "Destination")
}

func (r *Report) textVersion(w *bufio.Writer) { fmt.Fprintln(w, "Version:", r.revision()) }
