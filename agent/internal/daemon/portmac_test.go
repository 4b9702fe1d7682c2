package daemon

import (
	"log/slog"
	"net/netip"
	"path/filepath"
	"testing"
	"time"

	"meshflow/olsr"
)

func TestAPortKeepsItsNumberWhileOneFamilyLags(t *testing.T) {
	oldMAC, newMAC := macAddress{2, 1}, macAddress{2, 2}
	ports := loadNeighborPorts(filepath.Join(t.TempDir(), "state"), slog.New(slog.DiscardHandler))
	var changes macChanges
	now := time.Unix(1000, 0)
	see := func(ipv4, ipv6 macAddress) []neighborPort {
		link := func(address string) olsr.Link {
			return olsr.Link{Interface: "w0", Remote: netip.MustParseAddr(address)}
		}
		sightings := []sighting{{link("10.0.0.2"), ipv4}, {link("fd00::2"), ipv6}}
		changes.apply(ports.snapshot(), sightings, now)
		ports.update(sightings, now)
		return ports.snapshot()
	}
	see(oldMAC, oldMAC)
	for i, step := range []struct{ ipv4, ipv6, want macAddress }{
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
	now = now.Add(2 * macChangePeriod)
	if got := see(newMAC, oldMAC); len(got) != 2 {
		t.Errorf("an address that has moved to another device shares a port: %+v", got)
	}
}
