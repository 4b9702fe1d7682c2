package core

import (
	"fmt"
	"testing"

	"meshflow/controller/internal/inet"
	"meshflow/controller/internal/settings"
	"meshflow/internal/fleet"
	"meshflow/internal/testenv"
)

const brokenHook = "wlan0: the hook sees no packets"

func (r fixture) awaitProblem(node int, want string) {
	r.Helper()
	r.await(func() string {
		detail, _ := r.Router(r.Context(), fleet.Address(node))
		return fmt.Sprint(detail.Programmable, " ", detail.Problem)
	}, "true "+want)
}

func TestARouterIsLegacyWhileItsDatapathIsDown(t *testing.T) {
	r := newFixture(t, settings.MetricHops)
	r.SetLink(4, 3, 5) // so that 4, left to OLSR, sends packets for 3 back to 0
	r.Connect(0, r.dial(), fleet.Options{})
	r.Connect(4, r.dial(), fleet.Options{})
	testenv.Check(t, r.Apply(t.Context(), settings.Watch{ID: "a", Kind: "router", Router: fleet.Address(4)}))
	measuredAt := func() string {
		states, _ := r.Watches(t.Context())
		return states[0].MeasuredAt.String()
	}
	wantSteered := func() {
		t.Helper()
		r.awaitSteering(0, "10.1.0.3/32:4")
		r.await(func() string { return fmt.Sprint(r.Steered(4)[inet.Host(fleet.Address(3))]) }, "3")
		r.await(measuredAt, "10.1.0.4")
		r.awaitProblem(4, "")
	}
	wantLegacy := func() {
		t.Helper()
		r.awaitProblem(4, "its datapath does not run: "+brokenHook)
		r.awaitSteering(0, "")
		r.awaitSteering(4, "")
		r.await(measuredAt, "invalid IP")
	}
	wantSteered()
	r.SetDatapathProblem(4, brokenHook)
	wantLegacy()
	r.SetDatapathProblem(4, "")
	wantSteered()

	t.Log("flows that it has kept from an earlier connection go too")
	r.Disconnect(4)
	r.SetDatapathProblem(4, brokenHook)
	r.Connect(4, r.dial(), fleet.Options{KeepFlows: true})
	wantLegacy()
	r.SetDatapathProblem(4, "")
	wantSteered()
}

func TestAControllerOnlyRouterKeepsItsRoutesWithoutADatapath(t *testing.T) {
	r := newFixture(t, settings.MetricETX)
	for node := range 5 {
		r.Connect(node, r.dial(), fleet.Options{ControllerOnly: true})
	}
	const routes = "10.1.0.1/32:1 10.1.0.2/32:1 10.1.0.3/32:1 10.1.0.4/32:4"
	r.awaitSteering(0, routes)
	r.SetDatapathProblem(0, brokenHook)
	r.awaitProblem(0, "its datapath does not run: "+brokenHook)
	r.awaitSteering(0, routes)
}

func TestARouterOfAnEarlierVersionIsSteered(t *testing.T) {
	r := newFixture(t, settings.MetricHops)
	r.Connect(0, r.dial(), fleet.Options{NoDatapathReport: true})
	r.awaitSteering(0, "10.1.0.3/32:4")
}
