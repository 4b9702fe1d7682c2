package uplink

import (
	"fmt"
	"testing"
	"time"

	"meshflow/agent/internal/agenttest"
	"meshflow/agent/internal/statefile"
)

func TestOnlyRoundsInARowChangeAGateway(t *testing.T) {
	const (
		rounds = "----+--+--+---+++-+++-++++-"
		want   = "....AAAAAAAAAwwwwwwwwwwwwAA"
	)
	h, start, got := hysteresis{failures: 3, successes: 4, state: Waiting}, time.Now(), ""
	for i, outcome := range rounds {
		before := h.state
		if changed := h.record(outcome == '+', start.Add(time.Duration(i)*time.Second)); changed != (h.state != before) {
			t.Errorf("round %d: from %s to %s, and changed is %v", i, before, h.state, changed)
		}
		got += map[State]string{Waiting: ".", Announced: "A", Withdrawn: "w"}[h.state]
	}
	if got != want || h.since.Sub(start) != 25*time.Second {
		t.Errorf("since %v:\n%s\n%s", h.since.Sub(start), rounds, got)
	}
}

func TestAGatewayCarriesOnFromTheLastDaemon(t *testing.T) {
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
		store := agenttest.Store(t)
		if c.saved != "" {
			store = agenttest.Store(t, ".gateway", c.saved)
		}
		got := fmt.Sprint(New(agenttest.Config(t, c.flags), agenttest.Log, store, nil, nil).States.Latest())
		if got != c.want {
			t.Errorf("%s after %s: %s", c.flags, c.saved, got)
		}
	}
}

func TestOnlyDefaultRoutesDependOnTheUplink(t *testing.T) {
	networks := agenttest.Config(t, "--announce 0.0.0.0/0 --announce 10.1.0.0/16 --announce 2000::/3").Announce
	if got := fmt.Sprint(States{"ipv4": Withdrawn, "ipv6": Announced}.Filter(networks)); got != "[10.1.0.0/16 2000::/3]" {
		t.Error(got)
	}
}

func TestReleasedFilesOpenWhole(t *testing.T) {
	agenttest.RoundTrip(t, ".gateway", func(from, to *statefile.Store) {
		c := agenttest.Config(t, "--announce 0.0.0.0/0 --announce ::/0 --gateway-follow-route")
		statefile.Open[States](to, ".gateway").Save(New(c, agenttest.Log, from, nil, nil).States.Latest())
	})
}
