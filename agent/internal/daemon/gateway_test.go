package daemon

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"meshflow/agent/internal/config"
	"meshflow/internal/testenv"
)

func TestOnlyRoundsInARowChangeAGateway(t *testing.T) {
	const (
		rounds = "----+--+--+---+++-+++-++++-"
		want   = "....AAAAAAAAAwwwwwwwwwwwwAA"
	)
	h, start, got := hysteresis{failures: 3, successes: 4, state: gatewayWaiting}, time.Now(), ""
	for i, outcome := range rounds {
		before := h.state
		if changed := h.record(outcome == '+', start.Add(time.Duration(i)*time.Second)); changed != (h.state != before) {
			t.Errorf("round %d: from %s to %s, and changed is %v", i, before, h.state, changed)
		}
		got += map[gatewayState]string{gatewayWaiting: ".", gatewayAnnounced: "A", gatewayWithdrawn: "w"}[h.state]
	}
	if got != want || h.since.Sub(start) != 25*time.Second {
		t.Errorf("since %v:\n%s\n%s", h.since.Sub(start), rounds, got)
	}
}

func TestAGatewayCarriesOnFromItsPredecessor(t *testing.T) {
	const both = "--announce 0.0.0.0/0 --announce ::/0 "
	const checked = both + "--gateway-check 192.0.2.1 --gateway-check 2001:db8::1"
	const version1 = `{"version":1,"state":{"ipv4":"announced","ipv6":"withdrawn"}}`
	for _, c := range []struct{ saved, flags, want string }{
		{"", checked, "map[ipv4:waiting ipv6:waiting]"},
		{"", both + "--gateway-check 192.0.2.1", "map[ipv4:waiting ipv6:announced]"},
		{"", "--announce 2000::/3 --announce 10.0.0.0/8", "map[ipv6:announced]"},
		{version1, checked, "map[ipv4:announced ipv6:withdrawn]"},
		{version1, both, "map[ipv4:announced ipv6:announced]"},
		{version1, "--gateway-check 192.0.2.1", "map[]"},
	} {
		file := filepath.Join(t.TempDir(), "gateway")
		if c.saved != "" {
			testenv.Check(t, os.WriteFile(file, []byte(c.saved), 0o600))
		}
		settings, flags := config.New()
		testenv.Check(t, flags.Parse(strings.Fields(c.flags)))
		var got string
		newGateway(settings, slog.New(slog.DiscardHandler), file, func(states gatewayStates) { got = fmt.Sprint(states) })
		if got != c.want {
			t.Errorf("%s after %s: %s", c.flags, c.saved, got)
		}
	}
}
