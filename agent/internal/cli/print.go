package cli

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"meshflow/agent/internal/api"
)

// A table aligns its rows. An empty line starts the columns afresh.
type table struct{ io.Writer }

func (t table) row(cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = cmp.Or(fmt.Sprint(cell), "-")
		if strings.ContainsFunc(texts[i], func(r rune) bool { return !strconv.IsPrint(r) }) {
			texts[i] = strconv.Quote(texts[i])
		}
	}
	fmt.Fprintln(t, strings.Join(texts, "\t"))
}

func (t table) heading(names string) { fmt.Fprintln(t, strings.ReplaceAll(names, " ", "\t")) }

func joined[T any](items []T) string { return strings.Trim(fmt.Sprint(items), "[]") }

func either(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

func printStatus(t table, s api.Status) {
	d, f := s.Datapath, s.OpenFlow
	t.row("meshflow", fmt.Sprintf("%s, instance %s, up %v", s.Version, s.Instance, time.Duration(s.UptimeSeconds)*time.Second))
	if s.ConfigError != "" {
		t.row("config", "the last reload was refused, and the old settings stay:")
		for line := range strings.SplitSeq(s.ConfigError, "\n") {
			t.row(" ", line)
		}
	}
	t.row("datapath", fmt.Sprintf("%s, id %s, %d of %d flows, fail mode %s", either(d.Running, "running", "off"), d.ID, d.Flows, d.MaxFlows, d.FailMode))
	if d.Running {
		t.row(" ", fmt.Sprintf("%d cache misses, %d packets on the slow path, %d refused to it", d.CacheMisses, d.SlowPackets, d.Refused))
	} else {
		t.row(" ", "the kernel alone routes, and flows have no effect: "+d.Reason)
	}
	t.row("openflow", fmt.Sprintf("%d connections, %d malformed messages, %d refusals, %d packet-ins dropped", f.Connections, f.Malformed, f.Refused, f.DroppedPacketIns))
	if state := s.Discovery.ControllerOnly; state != "" {
		t.row("mode", cmp.Or(controlStates[state], state))
	}
	t.row()
	t.heading("INTERFACE ROLE STATE ADDRESSES HOOK REASON")
	for _, i := range s.Interfaces {
		t.row(i.Name, i.Role, i.State, joined(i.Addresses), i.Hook, i.Reason)
	}
	if len(s.OLSR) > 0 {
		t.row()
		t.heading("OLSR MAIN NEIGHBORS ROUTES RECEIVED SENT MALFORMED OVER-LIMIT")
	}
	for _, o := range s.OLSR {
		t.row(o.Family, o.MainAddress, o.Neighbors, o.Routes, o.PacketsReceived, o.PacketsSent, o.Malformed, o.OverLimit)
	}
	if len(s.Gateways) > 0 {
		t.row()
		t.heading("GATEWAY STATE FOR UPLINK TARGETS PROBLEM")
	}
	for _, g := range s.Gateways {
		t.row(g.Family, g.State, time.Duration(g.StateSeconds)*time.Second, g.Uplink, joined(g.Targets), g.Error)
	}
	if len(s.Exits) > 0 {
		t.row()
		t.heading("EXIT CONNECTIONS")
	}
	for _, e := range s.Exits {
		t.row(either(e.Gateway.IsValid(), e.Gateway.String(), "by the routes"), e.Connections)
	}
	printControllers(t, s)
}

func printControllers(t table, s api.Status) {
	if len(s.OpenFlow.Controllers)+len(s.Discovery.Ignored) > 0 {
		t.row()
		t.heading("CONTROLLER STATE FOUND")
	}
	for _, c := range s.OpenFlow.Controllers {
		t.row(c.Target, either(c.Connected, "connected as "+either(c.StandbyRank == 1, "backup", c.Role), "not connected: "+cmp.Or(c.LastError, "dialling")),
			either(c.DiscoveredID != "", "by beacon "+c.DiscoveredID, "in the settings"))
	}
	for _, b := range s.Discovery.Ignored {
		t.row(b.Target, "ignored: "+b.Reason, "by beacon "+b.ID)
	}
}

var controlStates = map[string]string{
	"waiting":    "controller-only: waiting for a controller before flooding",
	"controlled": "controller-only: a controller is in charge, and nothing is flooded",
	"flooding":   "controller-only: no controller is in charge, so OLSR floods",
}

func printReload(t table, r api.Reload) {
	if len(r.Changed) == 0 {
		t.row("nothing has changed")
		return
	}
	t.row(either(r.HandedOver, "applied by handing over: ", "applied live: ") + strings.Join(r.Changed, ", "))
}

func printRestart(t table, s api.Status) {
	t.row(fmt.Sprintf("meshflow %s has taken over instance %s", s.Version, s.Instance))
}

func printNeighbors(t table, list api.Neighbors) {
	t.heading("NEIGHBOR LINK INTERFACE STATE LQ NLQ ETX MPR SELECTOR PORT PROBES DELAY JITTER RADIO")
	for _, n := range list.Neighbors {
		var etx, delay, jitter, radio string
		if n.DelayMs != nil && n.JitterMs != nil {
			delay, jitter = fmt.Sprintf("%.2fms", *n.DelayMs), fmt.Sprintf("%.2fms", *n.JitterMs)
		}
		if n.ETX != nil {
			etx = fmt.Sprintf("%.2f", *n.ETX)
		}
		if r := n.Radio; r != nil {
			radio = describeRadio(r)
		}
		t.row(n.Address, n.LinkAddress, n.Interface, n.State+either(n.Damped, ",damped", ""), fmt.Sprintf("%.2f", n.LQ), fmt.Sprintf("%.2f", n.NLQ), etx,
			either(n.MPR, "yes", "no"), either(n.Selector, "yes", "no"), either(n.Port != 0, fmt.Sprint(n.Port), ""), n.Probes, delay, jitter, radio)
	}
}

func printMPRs(t table, m api.MPRs) {
	t.heading("MPR WILLINGNESS COVERS")
	for _, relay := range m.MPRs {
		t.row(relay.Address, relay.Willingness, joined(relay.Covers))
	}
	t.row()
	t.heading("SELECTOR")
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
	t.heading("DESTINATION GATEWAY INTERFACE HOPS ETX ORIGINATOR ALTERNATE SOURCE")
	for _, r := range list.Routes {
		t.row(r.Destination, r.Gateway, r.Interface, either(r.Hops > 0, fmt.Sprint(r.Hops), ""), either(r.ETX > 0, fmt.Sprintf("%.2f", r.ETX), ""),
			either(r.Originator.IsValid(), r.Originator.String(), ""), either(r.Alternate.IsValid(), r.Alternate.String(), ""), r.Source)
	}
}

func printPath(t table, p api.ControllerPath) {
	t.row("path", either(len(p.Hops) > 0, strings.ReplaceAll(joined(p.Hops), " ", " > "), "none"))
	t.row("reason", p.Reason)
}

func printPorts(t table, list api.Ports) {
	t.heading("PORT INTERFACE NEIGHBOR MAC STATE RX-PACKETS RX-BYTES TX-PACKETS TX-BYTES")
	for _, p := range list.Ports {
		t.row(p.Number, p.Interface, either(p.Neighbor.IsValid(), p.Neighbor.String(), ""), p.MAC, either(p.Up, "up", "down"), p.RxPackets, p.RxBytes, p.TxPackets, p.TxBytes)
	}
}

func slowMark(f api.Flow) string { return either(f.SlowPath, " # slow path", "") }

func printFlows(t table, list api.Flows) {
	for _, f := range list.Flows {
		t.row(f.Text + slowMark(f))
	}
}

func printGroups(t table, list api.Groups) {
	t.heading("GROUP TYPE PACKETS BYTES STATE BUCKET")
	for _, g := range list.Groups {
		t.row(g.ID, g.Type, g.Packets, g.Bytes, "", "")
		for _, b := range g.Buckets {
			t.row(" ", " ", b.Packets, b.Bytes, either(b.Live, "live", "dead"), b.Text)
		}
	}
}

func printMeters(t table, list api.Meters) {
	t.heading("METER FLOWS PACKETS BYTES BAND")
	for _, m := range list.Meters {
		t.row(m.ID, m.Flows, m.Packets, m.Bytes, "")
		for _, b := range m.Bands {
			t.row(" ", " ", b.Packets, b.Bytes, fmt.Sprintf("%s above %d %s", b.Type, b.Rate, m.Unit)+either(b.Burst != 0, fmt.Sprint(", burst ", b.Burst), ""))
		}
	}
}

func printTrace(t table, trace api.Trace) {
	for _, s := range trace.Steps {
		if f := s.Flow; f != nil {
			t.row(fmt.Sprintf("table %d: priority=%d%s actions=%s%s", f.Table, f.Priority, either(f.Match != "", ","+f.Match, ""), f.Actions, slowMark(*f)))
		} else {
			t.row(s.Note)
		}
	}
	if len(trace.Outputs) == 0 {
		t.row("=> dropped: nothing sends it anywhere")
	}
	for _, o := range trace.Outputs {
		t.row(fmt.Sprintf("=> %s: %s", o.Port, o.Where) + either(o.Changes != "", ", with "+o.Changes, ""))
	}
}
