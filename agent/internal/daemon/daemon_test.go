package daemon

import (
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/statefile"
	"meshflow/bpf"
	"meshflow/internal/testenv"
	"meshflow/olsr"
)

func TestAutoTakesNativeXDPOnlyWhereItIsSafe(t *testing.T) {
	card := kernel.Interface{Ethernet: true, Kind: "device"}
	for name, c := range map[string]struct {
		setting  string
		i        kernel.Interface
		wireless bool
		want     bpf.Hook
	}{
		"card":        {"auto", card, false, bpf.HookXDP},
		"radio":       {"auto", card, true, bpf.HookTC},
		"shaped":      {"auto", kernel.Interface{Ethernet: true, Shaper: "cake"}, false, bpf.HookTC},
		"veth":        {"auto", kernel.Interface{Ethernet: true, Kind: "veth"}, false, bpf.HookTC},
		"veth, asked": {"xdp", kernel.Interface{Ethernet: true, Kind: "veth"}, false, bpf.HookXDP},
		"tunnel":      {"xdp", kernel.Interface{Kind: "wireguard"}, false, bpf.HookTC},
	} {
		if got, why := chooseHook(c.setting, c.i, c.wireless); got != c.want {
			t.Errorf("%s: %s, because %s", name, got, why)
		}
	}
}

const version1State = `{"version":1,"ports":[` +
	`{"number":1001,"interface":"wlan0","mac":"02:00:00:00:00:01","addresses":["10.0.0.1"]},` +
	`{"number":1002,"interface":"wlan0","mac":"02:00:00:00:00:02","addresses":["10.0.0.2","2001:db8::2"]}]}`

func portsFrom(t *testing.T, state string) *neighborPorts {
	path := filepath.Join(t.TempDir(), "state")
	testenv.Check(t, os.WriteFile(path, []byte(state), 0o600))
	return loadNeighborPorts(path, slog.New(slog.DiscardHandler))
}

func sight(address string, mac byte) sighting {
	a := netip.MustParseAddr(address)
	return sighting{olsr.Link{Interface: "wlan0", Remote: a, Neighbor: a}, macAddress{2, 5: mac}}
}

func listing(ps *neighborPorts) (text string) {
	for _, n := range ps.listed() {
		text += fmt.Sprintln(n.Number, n.Addresses, n.up)
	}
	return text
}

func TestAPortOutlivesAChangeOfEitherAddress(t *testing.T) {
	ps, now := portsFrom(t, version1State), time.Now()
	ps.update([]sighting{sight("10.0.0.7", 7), sight("10.0.0.1", 9), sight("10.0.0.22", 2), sight("2001:db8::2", 2)}, now)
	if got, want := listing(ps), "1001 [10.0.0.1] true\n1002 [10.0.0.22 2001:db8::2] true\n1003 [10.0.0.7] true\n"; got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
	ps = loadNeighborPorts(ps.path, ps.log)
	ps.update([]sighting{sight("10.0.0.7", 7)}, now)
	ps.update([]sighting{sight("10.0.0.1", 9)}, now.Add(time.Minute))
	if got, want := listing(ps), "1001 [10.0.0.1] true\n1003 [10.0.0.7] false\n"; got != want {
		t.Errorf("after a restart, got\n%swant\n%s", got, want)
	}
}

func TestAPortKeepsItsNameWhenIPv4DiesFirst(t *testing.T) {
	ps := portsFrom(t, version1State)
	ps.update([]sighting{sight("10.0.0.2", 2), sight("2001:db8::2", 2)}, time.Now())
	ps.update([]sighting{sight("2001:db8::2", 2)}, time.Now())
	if port := ps.listed()[0]; port.name() != "10.0.0.2" || port.neighbor.String() != "10.0.0.2" || !port.up {
		t.Errorf("the port is %+v", port)
	}
}

func TestUnreadableStateIsSetAside(t *testing.T) {
	for _, state := range []string{version1State[:40], strings.Replace(version1State, "1002", "7", 1), `{"version":2}`, `{"version":1,"ports":[null]}`} {
		ps := portsFrom(t, state)
		ps.update([]sighting{sight("10.0.0.2", 2)}, time.Now())
		if kept, _ := os.ReadFile(ps.path + ".unread"); string(kept) != state || listing(ps) != "1001 [10.0.0.2] true\n" {
			t.Errorf("%s: kept %q, ports %s", state, kept, listing(ps))
		}
	}
}

func TestSavedOLSRStateOfVersion1Opens(t *testing.T) {
	path := filepath.Join(t.TempDir(), "olsr")
	text := fmt.Sprintf(`{"version":1,"state":{"uptime_ms":%d,"families":{"ipv4":{"version":1}}}}`, (uptime() - time.Hour).Milliseconds())
	testenv.Check(t, os.WriteFile(path, []byte(text), 0o600))
	if s, err := statefile.Load[savedOLSR](path); err != nil || s.age().Round(time.Hour) != time.Hour || string(s.Families["ipv4"]) != `{"version":1}` {
		t.Errorf("%+v, %v", s, err)
	}
}

func TestNoPeerCanFillTheLog(t *testing.T) {
	var out strings.Builder
	c, _ := config.New()
	handler := newLogHandler(&out, c)
	log, now := slog.New(handler), time.Now()
	for second := range 61 {
		for range 10 {
			testenv.Check(t, log.Handler().Handle(t.Context(), slog.NewRecord(now.Add(time.Duration(second)*time.Second), slog.LevelWarn, "again", 0)))
		}
	}
	handler.flush()
	if lines := strings.Count(out.String(), "\n"); lines != logBurst+10 || !strings.Contains(out.String(), "suppressed=580") {
		t.Errorf("%d lines:\n%s", lines, &out)
	}
}
