package ports

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"meshflow/agent/internal/agenttest"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/statefile"
)

const version1State = `{"version":1,"ports":[` +
	`{"number":1001,"interface":"wlan0","mac":"02:00:00:00:00:01","addresses":["10.0.0.1"]},` +
	`{"number":1002,"interface":"wlan0","mac":"02:00:00:00:00:02","addresses":["10.0.0.2","2001:db8::2"]}]}`

func link(address string, mac byte) resolvedLink {
	a := netip.MustParseAddr(address)
	return resolvedLink{protocol.Link{Interface: "wlan0", Remote: a, Neighbor: a, Usable: true}, MAC{2, 5: mac}}
}

func listing(ps *table) (text string) {
	for _, n := range ps.listed() {
		text += fmt.Sprintln(n.Number, n.Addresses, n.Up)
	}
	return text
}

func TestAPortOutlivesAChangeOfEitherAddress(t *testing.T) {
	store := agenttest.Store(t, ".state", version1State)
	ps, now := loadTable(store), time.Now()
	ps.update([]resolvedLink{link("10.0.0.7", 7), link("10.0.0.1", 9), link("10.0.0.22", 2), link("2001:db8::2", 2)}, now)
	if got, want := listing(ps), "1001 [10.0.0.1] true\n1002 [10.0.0.22 2001:db8::2] true\n1003 [10.0.0.7] true\n"; got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
	ps = loadTable(store)
	ps.update([]resolvedLink{link("10.0.0.7", 7)}, now)
	ps.update([]resolvedLink{link("10.0.0.1", 9)}, now.Add(time.Minute))
	if got, want := listing(ps), "1001 [10.0.0.1] true\n1003 [10.0.0.7] false\n"; got != want {
		t.Errorf("after a restart, got\n%swant\n%s", got, want)
	}
}

func TestAPortKeepsItsNameWhenIPv4DiesFirst(t *testing.T) {
	ps := loadTable(agenttest.Store(t, ".state", version1State))
	ps.update([]resolvedLink{link("10.0.0.2", 2), link("2001:db8::2", 2)}, time.Now())
	ps.update([]resolvedLink{link("2001:db8::2", 2)}, time.Now())
	if port := ps.listed()[0]; port.name() != "10.0.0.2" || port.Router.String() != "10.0.0.2" || !port.Up {
		t.Errorf("the port is %+v", port)
	}
}

func TestUnreadableStateIsSetAside(t *testing.T) {
	wrongNumber := strings.Replace(version1State, "1002", "7", 1)
	for _, state := range []string{version1State[:40], wrongNumber, `{"version":2}`, `{"version":1,"ports":[null]}`} {
		store := agenttest.Store(t, ".state", state)
		ps := loadTable(store)
		ps.update([]resolvedLink{link("10.0.0.2", 2)}, time.Now())
		if kept := agenttest.Read(store, ".state.unread"); kept != state || listing(ps) != "1001 [10.0.0.2] true\n" {
			t.Errorf("%s: kept %q, ports %s", state, kept, listing(ps))
		}
	}
}

func TestPortsAreRestoredOnceAllThatWereUpAreUpAgain(t *testing.T) {
	store := agenttest.Store(t)
	loadTable(store).update([]resolvedLink{link("10.0.0.1", 1), link("10.0.0.2", 2)}, time.Now())
	ps := loadTable(store)
	ps.update([]resolvedLink{link("10.0.0.2", 2)}, time.Now())
	withOne := ps.restored()
	ps.update([]resolvedLink{link("10.0.0.1", 1), link("10.0.0.2", 2)}, time.Now())
	if withOne || !ps.restored() {
		t.Errorf("with one port: %v; with both: %v", withOne, ps.restored())
	}
}

func TestAPortIsNotRestoredByOneOfItsTwoFamilies(t *testing.T) {
	store, both := agenttest.Store(t), []resolvedLink{link("10.0.0.1", 1), link("2001:db8::1", 1)}
	loadTable(store).update(both, time.Now())
	ps := loadTable(store)
	ps.update(both[1:], time.Now())
	withIPv6 := ps.restored()
	ps.update(both, time.Now())
	if withIPv6 || !ps.restored() {
		t.Errorf("with IPv6 alone: %v; with both: %v", withIPv6, ps.restored())
	}
}

func TestReleasedFilesOpenWhole(t *testing.T) {
	agenttest.RoundTrip(t, ".state", func(from, to *statefile.Store) {
		ps := loadTable(from)
		for _, n := range ps.all {
			_, n.Up = ps.wereUp[n.Number]
		}
		ps.file = loadTable(to).file
		ps.save()
	})
}
