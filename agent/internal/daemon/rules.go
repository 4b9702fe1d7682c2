package daemon

import (
	"net/netip"
	"slices"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
)

// rules returns the policy rules that the settings ask for. Absent interfaces get none, since every packet walks the list.
func (w *routeWriter) rules(interfaces map[string]kernel.Interface) (rules []kernel.Rule) {
	add := func(place kernel.Place, priority int, from string) {
		for _, family := range w.config.Families {
			rules = append(rules, kernel.Rule{Place: place, IPv6: family == "ipv6", Priority: priority, From: from})
		}
	}
	priorities := w.config.RouteRules
	if priorities.Table > 0 {
		add(w.layout.Place, priorities.Table, "")
	}
	if priorities.Default > 0 {
		add(w.layout.Defaults, priorities.Default, "")
	}
	if priorities.Transit > 0 {
		for _, name := range w.config.Mesh {
			if _, exists := interfaces[name]; exists {
				add(w.layout.Defaults, priorities.Transit, name)
			}
		}
	}
	return rules
}

func (w *routeWriter) writeRules(rules []kernel.Rule) {
	w.table.SyncRules(rules, func(r kernel.Rule, err error) {
		w.log.Warn("the kernel refuses a rule", "priority", r.Priority, "table", r.Table, "ipv6", r.IPv6, "error", err)
	})
}

// mainSource returns the IPv4 main address, chosen as the speaker does: that of the settings,
// or the one in use, or the first on the mesh. The kernel takes none that the machine lacks.
func mainSource(c *config.Config, interfaces map[string]kernel.Interface, inUse netip.Addr) netip.Addr {
	local := localAddresses(interfaces)
	if at := slices.IndexFunc(c.MainAddresses, netip.Addr.Is4); at >= 0 {
		if slices.Contains(local, c.MainAddresses[at]) {
			return c.MainAddresses[at]
		}
		return netip.Addr{}
	}
	if slices.Contains(local, inUse) {
		return inUse
	}
	for _, name := range c.Mesh {
		i := interfaces[name]
		if at := slices.IndexFunc(i.Addresses, func(a kernel.Address) bool { return a.Stable && a.Is4() }); at >= 0 && i.Up {
			return i.Addresses[at].Addr
		}
	}
	return netip.Addr{}
}
