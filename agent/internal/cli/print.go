package cli

import (
	"cmp"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/internal/ofsyntax"
)

// A table aligns its rows, and shows an empty cell as "-". An empty row starts new columns.
type table struct{ io.Writer }

func (t table) row(cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = printable(cmp.Or(fmt.Sprint(cell), "-"))
	}
	fmt.Fprintln(t, strings.Join(texts, "\t"))
}

// labelf prints a row of a label and a formatted text.
func (t table) labelf(label, format string, args ...any) { t.row(label, fmt.Sprintf(format, args...)) }

// printable quotes a text that has control characters, which a terminal would act on.
func printable(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}

func (t table) heading(names string) { fmt.Fprintln(t, strings.ReplaceAll(names, " ", "\t")) }

// section starts new columns under a heading, if it is wanted.
func (t table) section(wanted bool, heading string) {
	if wanted {
		t.row()
		t.heading(heading)
	}
}

// ifSet formats a value, or returns "" for the zero value.
func ifSet[T comparable](format string, value T) string {
	var zero T
	return either(value == zero, "", fmt.Sprintf(format, value))
}

func joined[T any](items []T) string { return strings.Trim(fmt.Sprint(items), "[]") }

func either(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

func printStatus(t table, s api.Status) {
	d, f := s.Datapath, s.OpenFlow
	t.labelf("meshflow", "%s, instance %s, up %v", s.Version, s.Instance, time.Duration(s.UptimeSeconds)*time.Second)
	if s.ConfigError != "" {
		t.row("config", "the files are not in force, and the old settings stay:")
		for line := range strings.SplitSeq(s.ConfigError, "\n") {
			t.row(" ", line)
		}
	}
	if s.RevertInSeconds > 0 {
		t.row("config", describeRevert(s.RevertInSeconds))
	}
	if s.Drain != nil {
		t.row("drain", describeDrain(*s.Drain))
	}
	for _, file := range s.Unsaved {
		t.row("not saved", file.Path+": "+file.Error)
	}
	if s.DroppedLogLines > 0 {
		t.labelf("log", "%d lines dropped because stderr did not take them", s.DroppedLogLines)
	}
	state := either(d.Running, "running", "off")
	t.labelf("datapath", "%s, id %s, %d of %d flows, fail mode %s", state, d.ID, d.Flows, d.MaxFlows, d.FailMode)
	if d.Running {
		t.labelf(" ", "%d cache misses, %d packets on the slow path, %d refused to it", d.CacheMisses, d.SlowPackets, d.Refused)
	} else {
		t.row(" ", "the kernel alone routes, and flows have no effect: "+d.Reason)
	}
	t.labelf("openflow", "%d connections, %d malformed messages, %d refusals, %d packet-ins dropped",
		f.Connections, f.Malformed, f.Refused, f.DroppedPacketIns)
	if state := s.Discovery.ControllerOnly; state != "" {
		t.row("mode", cmp.Or(controlStates[state], state))
	}
	printPolicy(t, s.Policy)
	printInterfaces(t, s)
	printOLSRStatus(t, s)
	printBabelStatus(t, s.Babel)
	printAuthentication(t, s.Authentication)
	t.section(len(s.Gateways) > 0, "GATEWAY STATE FOR UPLINK TARGETS PROBLEM")
	for _, g := range s.Gateways {
		t.row(g.Family, g.State, time.Duration(g.StateSeconds)*time.Second, g.Uplink, joined(g.Targets), g.Error)
	}
	printEgress(t, s)
	printControllers(t, s)
}

func printControllers(t table, s api.Status) {
	t.section(len(s.OpenFlow.Controllers)+len(s.Discovery.Ignored) > 0, "CONTROLLER STATE FOUND")
	for _, c := range s.OpenFlow.Controllers {
		state := "not connected: " + cmp.Or(c.LastError, "dialling")
		if c.Connected {
			state = "connected as " + either(c.StandbyRank == 1, "backup", c.Role)
		}
		t.row(c.Target, state, either(c.DiscoveredID != "", "by beacon "+c.DiscoveredID, "in the settings"))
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

func printRestart(t table, s api.Status) {
	t.row(fmt.Sprintf("meshflow %s has taken over instance %s", s.Version, s.Instance))
}

func printPath(t table, p api.ControllerPath) {
	t.row("path", either(len(p.Hops) > 0, strings.ReplaceAll(joined(p.Hops), " ", " > "), "none"))
	t.row("reason", p.Reason)
}

func printPorts(t table, list api.Ports) {
	t.heading("PORT INTERFACE NEIGHBOR MAC STATE RX-PACKETS RX-BYTES TX-PACKETS TX-BYTES")
	for _, p := range list.Ports {
		state := either(p.Up, "up", "down")
		t.row(p.Number, p.Interface, ifSet("%v", p.Neighbor), p.MAC, state, p.RxPackets, p.RxBytes, p.TxPackets, p.TxBytes)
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
		t.row(ofsyntax.MeterID(m.ID), m.Flows, m.Packets, m.Bytes, "")
		for _, b := range m.Bands {
			t.row(" ", " ", b.Packets, b.Bytes, fmt.Sprintf("%s above %d %s", b.Type, b.Rate, m.Unit)+ifSet(", burst %d", b.Burst))
		}
	}
}
