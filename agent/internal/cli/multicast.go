package cli

import (
	"fmt"

	"meshflow/agent/internal/api"
)

func printMulticast(t table, m api.Multicast) {
	c := m.Counters
	t.row("clients", either(len(m.Interfaces) > 0, joined(m.Interfaces), "none: name their interfaces with --multicast"))
	t.row("packets", fmt.Sprintf("%d entered, %d delivered, %d duplicates dropped", c.Entered, c.Delivered, c.Duplicates))
	t.row("lost", fmt.Sprintf("%d over the rate, %d over a limit, %d by their TTL, %d malformed, %d unsent",
		c.OverRate, c.OverLimit, c.Expired, c.Malformed, c.Unsent))
	if c.Filtered > 0 {
		t.row("filtered", fmt.Sprintf("%d by the firewall, the last by %s", c.Filtered, m.FilteredBy))
	}
	if c.Unsegmented > 0 {
		t.row("unsegmented", fmt.Sprintf("%d GRO or GSO super-packets could not be cut into datagrams; the log says why", c.Unsegmented))
	}
	t.row()
	t.heading("GROUP LIMIT JOINED-ON SENDERS RATE RECEIVER MODE")
	for _, g := range m.Groups {
		t.row(g.Group, either(g.LimitKbps > 0, fmt.Sprint(g.LimitKbps, "kbit"), "no rule"), joined(g.JoinedOn), joined(g.Senders), either(g.Kbps > 0, fmt.Sprint(g.Kbps, "kbit"), ""), "", "")
		for _, r := range g.Receivers {
			t.row(" ", " ", " ", " ", " ", r.Router, r.Mode+either(r.Mode == "tree", " "+g.Tree.String(), ""))
		}
	}
	if len(m.Trees) > 0 {
		t.row()
		t.heading("TREE DELIVERS NEIGHBORS")
	}
	for _, b := range m.Trees {
		t.row(b.Tree, either(b.Delivers, "yes", "no"), joined(b.Neighbors))
	}
}
