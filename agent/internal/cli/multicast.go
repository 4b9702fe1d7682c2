package cli

import (
	"cmp"

	"meshflow/agent/internal/api"
)

func printMulticast(t table, m api.Multicast) {
	c := m.Counters
	t.row("clients", either(len(m.Interfaces) > 0, joined(m.Interfaces), "none: name their interfaces with --multicast"))
	t.labelf("packets", "%d entered, %d delivered, %d duplicates dropped", c.Entered, c.Delivered, c.Duplicates)
	t.labelf("lost", "%d over the rate, %d over a limit, %d by their TTL, %d malformed, %d unsent",
		c.OverRate, c.OverLimit, c.Expired, c.Malformed, c.Unsent)
	if c.Filtered > 0 {
		t.labelf("filtered", "%d by the firewall, the last by %s", c.Filtered, m.FilteredBy)
	}
	if c.Unsegmented > 0 {
		t.labelf("unsegmented", "%d GRO or GSO super-packets could not be cut into datagrams; the log says why", c.Unsegmented)
	}
	t.section(true, "GROUP LIMIT JOINED-ON SENDERS RATE RECEIVER MODE")
	for _, g := range m.Groups {
		limit := cmp.Or(ifSet("%dkbit", g.LimitKbps), "no rule")
		t.row(g.Group, limit, joined(g.JoinedOn), joined(g.Senders), ifSet("%vkbit", g.Kbps), "", "")
		for _, r := range g.Receivers {
			t.row(" ", " ", " ", " ", " ", r.Router, r.Mode+either(r.Mode == "tree", " "+g.Tree.String(), ""))
		}
	}
	t.section(len(m.Trees) > 0, "TREE DELIVERS NEIGHBORS")
	for _, b := range m.Trees {
		t.row(b.Tree, either(b.Delivers, "yes", "no"), joined(b.Neighbors))
	}
}
