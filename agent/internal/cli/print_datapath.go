package cli

import (
	"fmt"
	"slices"

	"meshflow/agent/internal/api"
)

func printInterfaces(t table, s api.Status) {
	t.section(true, "INTERFACE ROLE STATE ADDRESSES HOOK REASON")
	for _, i := range s.Interfaces {
		t.row(i.Name, i.Role, i.State, joined(i.Addresses), i.Hook, i.Reason)
	}
	mesh := slices.DeleteFunc(slices.Clone(s.Interfaces), func(i api.Interface) bool { return i.Transit == "" })
	t.section(len(mesh) > 0, "INTERFACE TRANSIT CAUSE")
	for _, i := range mesh {
		t.row(i.Name, i.Transit, i.TransitCause)
	}
}

func printEgress(t table, s api.Status) {
	t.section(len(s.EgressGateways) > 0, "EXIT CONNECTIONS TUNNEL-MTU")
	for _, e := range s.EgressGateways {
		t.row(either(e.Gateway.IsValid(), e.Gateway.String(), "by the routes"), e.Connections, ifSet("%d", e.TunnelMTU))
	}
}

func printTrace(t table, trace api.Trace) {
	for _, s := range trace.Steps {
		if f := s.Flow; f != nil {
			t.row(fmt.Sprintf("table %d: priority=%d%s actions=%s%s", f.Table, f.Priority, ifSet(",%s", f.Match), f.Actions, slowMark(*f)))
		} else {
			t.row(s.Note)
		}
	}
	if len(trace.Outputs) == 0 {
		t.row("=> dropped: nothing sends it anywhere")
	}
	for _, o := range trace.Outputs {
		t.row(fmt.Sprintf("=> %s: %s", o.Port, o.Where) + ifSet(", with %s", o.Changes))
	}
}
