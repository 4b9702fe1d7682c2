package core

import (
	"testing"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/settings"
	"meshflow/internal/fleet"
	"meshflow/internal/testenv"
)

// wantOnlyConnectionEvents reads events up to a link's failure, which it causes.
func (r fixture) wantOnlyConnectionEvents(events <-chan api.Event) {
	r.Helper()
	r.SetLink(2, 3, 0)
	a, b := fleet.Address(2), fleet.Address(3)
	for e := range events {
		if e.Kind == "link-down" && (e.Router == a && e.Neighbor == b || e.Router == b && e.Neighbor == a) {
			return
		}
		if e.Kind != "router-connected" && e.Kind != "router-disconnected" {
			r.Errorf("nothing has changed in the mesh, but: %+v", e)
		}
	}
}

func TestLosingTheExporterIsNoOutage(t *testing.T) {
	r := newFixture(t, settings.MetricETX)
	r.Connect(0, r.dial(), fleet.Options{})
	r.await(r.summary, "0P 1 2 3 4 10 links")
	r.Connect(1, r.dial(), fleet.Options{})
	r.await(r.summary, "0P 1P 2 3 4 10 links")
	events, err := r.Events(t.Context())
	testenv.Check(t, err)
	r.Disconnect(0)
	r.await(r.summary, "0 1P 2 3 4 10 links")
	r.wantOnlyConnectionEvents(events)

	t.Log("the stale database does not bring back a router that has gone since")
	r.SetLink(4, 3, 0)
	r.await(r.summary, "0 1P 2 4 6 links")
}

func TestTheOnlyRouterReconnectsWithoutAnOutage(t *testing.T) {
	r := newFixture(t, settings.MetricETX)
	r.Connect(0, r.dial(), fleet.Options{})
	r.await(r.summary, "0P 1 2 3 4 10 links")
	events, err := r.Events(t.Context())
	testenv.Check(t, err)
	r.Disconnect(0)
	r.await(r.summary, "0 1 2 3 4 10 links")
	r.Connect(0, r.dial(), fleet.Options{})
	r.await(r.summary, "0P 1 2 3 4 10 links")
	r.wantOnlyConnectionEvents(events)
}

func TestAStaleDatabaseExpires(t *testing.T) {
	r := newFixture(t, settings.MetricETX)
	r.Connect(0, r.dial(), fleet.Options{})
	r.await(r.summary, "0P 1 2 3 4 10 links")
	r.Disconnect(0)
	r.await(r.summary, "0 1 2 3 4 10 links")
	testenv.Check(t, r.do(t.Context(), func() { r.exporters.Expire(time.Now().Add(time.Minute)) }))
	r.await(r.summary, "0 links")
}
