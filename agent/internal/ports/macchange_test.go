package ports

import (
	"net/netip"
	"testing"
	"time"

	"meshflow/agent/internal/agenttest"
	"meshflow/agent/internal/protocol"
)

func TestAPortKeepsItsNumberWhileOneFamilyLags(t *testing.T) {
	oldMAC, newMAC := MAC{2, 1}, MAC{2, 2}
	table := loadTable(agenttest.Store(t))
	var changes macChanges
	now := time.Unix(1000, 0)
	see := func(ipv4, ipv6 MAC) []Neighbor {
		link := func(address string) protocol.Link {
			return protocol.Link{Interface: "w0", Remote: netip.MustParseAddr(address)}
		}
		links := []resolvedLink{{link("10.0.0.2"), ipv4}, {link("fd00::2"), ipv6}}
		changes.apply(table.listed(), links, now)
		table.update(links, now)
		return table.listed()
	}
	see(oldMAC, oldMAC)
	for i, step := range []struct{ ipv4, ipv6, want MAC }{
		{newMAC, oldMAC, newMAC},
		{newMAC, oldMAC, newMAC},
		{newMAC, newMAC, newMAC},
		{newMAC, oldMAC, oldMAC}, // and back, IPv6 first
		{oldMAC, oldMAC, oldMAC},
	} {
		if got := see(step.ipv4, step.ipv6); len(got) != 1 || got[0].MAC != step.want {
			t.Fatalf("step %d: the ports are %+v", i, got)
		}
	}
	see(newMAC, oldMAC)
	now = now.Add(2 * MACChangePeriod)
	if got := see(newMAC, oldMAC); len(got) != 2 {
		t.Errorf("an address that has moved to another device shares a port: %+v", got)
	}
}
