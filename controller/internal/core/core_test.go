package core

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/settings"
	"meshflow/internal/fleet"
	"meshflow/internal/testenv"
)

// A fixture is a ring. From 0 to 3, OLSR takes 0-1-2-3, and 0-4-3 has fewer hops.
type fixture struct {
	*testing.T
	*Core
	*fleet.Fleet
	address string
}

func newFixture(t *testing.T, metric settings.Metric) fixture {
	t.Parallel()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(t, err)
	r := fixture{t, New(Config{Log: slog.New(slog.DiscardHandler)}), fleet.New(5), l.Addr().String()}
	var running sync.WaitGroup
	running.Go(func() { r.Core.Run(t.Context()) })
	running.Go(func() { r.Serve(t.Context(), l) })
	t.Cleanup(func() { r.Close(); running.Wait() })
	for _, l := range [][3]int{{0, 1, 1}, {1, 2, 1}, {2, 3, 1}, {0, 4, 1}, {4, 3, 3}} {
		r.SetLink(l[0], l[1], float64(l[2]))
	}
	testenv.Check(t, r.Apply(t.Context(), metric))
	return r
}

func (r fixture) dial() net.Conn {
	conn, err := net.Dial("tcp", r.address)
	testenv.Check(r, err)
	return conn
}

func (r fixture) await(what func() string, want string) {
	r.Helper()
	for deadline := time.Now().Add(30 * time.Second); what() != want; time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatalf("got  %s\nwant %s", what(), want)
		}
	}
}

func (r fixture) snapshot() api.Snapshot {
	s, err := r.Snapshot(r.Context())
	testenv.Check(r, err)
	return s
}

// awaitSteering also waits until the controller has nothing more to say.
func (r fixture) awaitSteering(node int, want string) {
	r.Helper()
	r.await(func() string { return fmt.Sprint(r.snapshot().Stats.Updating, r.Steered(node)) }, "false map["+want+"]")
}

// summary lists the routers, with P for programmable and G for gateway, and counts the links.
func (r fixture) summary() (text string) {
	s := r.snapshot()
	for _, router := range s.Routers {
		flags := map[bool]string{true: "P"}[router.Programmable] + map[bool]string{true: "G"}[router.Gateway]
		text += fmt.Sprint(fleet.NodeOf(router.Address), flags, " ")
	}
	return fmt.Sprint(text, len(s.Links), " links")
}

var lan, everything = netip.MustParsePrefix("192.168.5.0/24"), netip.MustParsePrefix("0.0.0.0/0")

func TestOneRouterShowsTheWholeMeshAndItsChanges(t *testing.T) {
	r := newFixture(t, settings.MetricETX)
	r.SetNetworks(3, everything)
	r.Connect(0, r.dial(), fleet.Options{})
	r.await(r.summary, "0P 1 2 3G 4 10 links")
	events, err := r.Events(t.Context())
	testenv.Check(t, err)
	r.SetLink(0, 1, 0)
	r.SetLink(2, 3, 0)
	r.await(r.summary, "0P 3G 4 4 links")
	history, err := r.LinkHistory(t.Context(), fleet.Address(0), fleet.Address(1))
	if e := <-events; e.Kind != "link-down" || err != nil || history[len(history)-1].Loss != 1 {
		t.Errorf("event %+v, history %+v, %v", e, history, err)
	}
	if changes, _ := r.Changes(); changes > 0 {
		t.Errorf("%d flow changes, where OLSR is right", changes)
	}
}

func TestFlowsFollowLinksClientsAndTheMetric(t *testing.T) {
	r := newFixture(t, settings.MetricHops)
	r.SetNetworks(3, lan, everything)
	r.Connect(0, r.dial(), fleet.Options{})
	r.awaitSteering(0, "10.1.0.3/32:4 192.168.5.0/24:4")
	path, err := r.Path(t.Context(), fleet.Address(0), fleet.Address(3))
	const reason = "It has 2 hops, where OLSR's path has 3 hops."
	if err != nil || !strings.HasPrefix(path.Reason, reason) || path.Steps[0].By != "controller" || path.Steps[1].By != "legacy" {
		t.Errorf("%+v, %v", path, err)
	}
	r.SetNetworks(2, lan) // for a moment both announce it
	r.awaitSteering(0, "10.1.0.3/32:4")
	r.SetNetworks(2)
	r.awaitSteering(0, "10.1.0.3/32:4 192.168.5.0/24:4")
	r.SetNetworks(1, netip.MustParsePrefix("192.168.5.128/25"))
	r.awaitSteering(0, "10.1.0.3/32:4")
	r.SetLink(4, 3, 0)
	r.awaitSteering(0, "")
	r.SetLink(4, 3, 3)
	r.awaitSteering(0, "10.1.0.3/32:4")
	testenv.Check(t, r.Apply(t.Context(), settings.MetricETX))
	r.awaitSteering(0, "")
}

func TestAReconnectChangesOnlyWhatIsWrong(t *testing.T) {
	r := newFixture(t, settings.MetricHops)
	r.SetNetworks(3, lan)
	r.Connect(1, r.dial(), fleet.Options{})
	r.Connect(0, r.dial(), fleet.Options{})
	r.awaitSteering(0, "10.1.0.3/32:4 192.168.5.0/24:4")
	r.Disconnect(0)
	r.SetNetworks(3)
	r.await(r.summary, "0 1P 2 3 4 10 links")
	r.await(func() string { return fmt.Sprint(r.snapshot().Routers[3].Networks, r.snapshot().Stats.Updating) }, "[] false")
	before, _ := r.Changes()
	r.Connect(0, r.dial(), fleet.Options{KeepFlows: true})
	r.awaitSteering(0, "10.1.0.3/32:4")
	if after, _ := r.Changes(); after != before+1 {
		t.Errorf("%d changes", after-before)
	}
}

func TestARouterThatIsLostOrFullIsNoLongerCountedOn(t *testing.T) {
	r := newFixture(t, settings.MetricHops)
	r.SetLink(4, 3, 5) // so that 4 would send packets for 3 back to 0
	r.SetNetworks(3, lan)
	r.Connect(0, r.dial(), fleet.Options{})
	r.Connect(4, r.dial(), fleet.Options{})
	r.awaitSteering(0, "10.1.0.3/32:4 192.168.5.0/24:4")
	r.Disconnect(4)
	r.awaitSteering(0, "")
	r.Connect(4, r.dial(), fleet.Options{MaxFlows: 1})
	r.await(r.summary, "0P 1 2 3 4P 10 links")
	r.awaitSteering(4, "")
	r.awaitSteering(0, "")
}

func TestControllerOnlyRoutersGetAllRoutesAndTheNearestGateway(t *testing.T) {
	r := newFixture(t, settings.MetricETX)
	r.SetNetworks(2, everything)
	r.SetNetworks(4, everything)
	for node := range 5 {
		r.Connect(node, r.dial(), fleet.Options{ControllerOnly: true})
	}
	r.awaitSteering(0, "0.0.0.0/0:4 10.1.0.1/32:1 10.1.0.2/32:1 10.1.0.3/32:1 10.1.0.4/32:4")
	r.SetNetworks(4)
	r.SetLink(2, 3, 0)
	r.awaitSteering(0, "0.0.0.0/0:1 10.1.0.1/32:1 10.1.0.2/32:1 10.1.0.3/32:4 10.1.0.4/32:4")
	r.SetNetworks(2)
	r.awaitSteering(0, "10.1.0.1/32:1 10.1.0.2/32:1 10.1.0.3/32:4 10.1.0.4/32:4")
}

func TestAWatchIsMeasuredAtOneRouterThatIsSureToSeeIt(t *testing.T) {
	r := newFixture(t, settings.MetricETX)
	pair := inet.HostPair(fleet.Address(0), fleet.Address(3))
	flow := settings.Watch{ID: "a", Kind: " Flow", Source: pair.Source, Destination: pair.Destination, Protocol: "UDP"}
	testenv.Check(t, r.Apply(t.Context(), flow))
	where := func() string {
		states, _ := r.Watches(t.Context())
		return fmt.Sprint(states[0].MeasuredAt, " ", states[0].Problem)
	}
	r.Connect(4, r.dial(), fleet.Options{})
	r.await(where, "invalid IP no programmable router is sure to see that traffic")
	r.Connect(2, r.dial(), fleet.Options{})
	r.await(where, "10.1.0.2 ")
	r.SetLink(1, 2, 0)
	r.await(where, "10.1.0.4 ")

	flow.ID, flow.Port = "b", 53
	for want, watches := range map[error][]settings.Watch{
		api.ErrConflict: {flow},
		api.ErrInvalid: {
			{Kind: "flow"}, {Kind: "prefix", Destination: lan, Port: 1},
			{Kind: "router", Router: fleet.Address(1), IntervalSeconds: 0.1}, {ID: "../x"},
		},
	} {
		for _, w := range watches {
			if _, err := r.Check(t.Context(), w); !errors.Is(err, want) {
				t.Errorf("%+v gives %v", w, err)
			}
		}
	}
}

func TestAMalformedConnectionIsRefusedAndAffectsNoRouter(t *testing.T) {
	r := newFixture(t, settings.MetricETX)
	r.Connect(0, r.dial(), fleet.Options{})
	r.await(r.summary, "0P 1 2 3 4 10 links")
	malformed := r.dial()
	defer malformed.Close()
	_, err := io.WriteString(malformed, "\x04\x00\x00\x03 is no length")
	testenv.Check(t, err)
	_, _ = io.ReadAll(malformed) // until it is closed, in whichever way
	r.await(func() string { return fmt.Sprint(r.snapshot().Stats.Refused, " ", r.summary()) }, "1 0P 1 2 3 4 10 links")
}
