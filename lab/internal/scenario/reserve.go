package scenario

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"meshflow/lab/internal/load"
	"meshflow/lab/internal/mesh"
)

const reservedKbps, reservedDelayMs = 2000, 30

// reserve makes a flow from S to D compete with three that each offer all that a link carries.
func reserve(ctx context.Context, r *Run) error {
	s := radioLayout{links: "S-A S-B A-D B-D A-B X-A X-B Y-A Y-B X-S", kbps: 12000, controller: "D", clients: "S D X Y"}
	all, err := r.compare(ctx, s, 3, func(t *trial) error {
		if t.process != nil {
			if err := t.reserve(); err != nil {
				return err
			}
		}
		flows := []load.Flow{{From: t.client["S"], To: t.client["D"], Kbps: reservedKbps}}
		for _, ends := range []string{"XD", "YD", "YS"} {
			flows = append(flows, load.Flow{From: t.client[ends[:1]], To: t.client[ends[1:]], Kbps: linkThroughput(t.kbps)})
		}
		steady, err := load.Start(flows...)
		if err != nil {
			return err
		}
		defer steady.Stop()
		if err := t.watchReserved(ctx, steady, "overload"); t.process == nil || err != nil {
			return err
		}
		kill(t.process)
		var state struct{ Routers []netip.Addr }
		err = cmp.Or(t.startController(ctx), t.watchReserved(ctx, steady, "after_restart"))
		if err := cmp.Or(err, t.api(http.MethodGet, "reservations/voice", nil, &state)); err != nil {
			return err
		}
		if len(state.Routers) != 3 {
			return fmt.Errorf("the reservation's path is %v", state.Routers)
		}
		t.Silence(t.Nodes[nodeIndex(t.Mesh, state.Routers[1])])
		return t.watchReserved(ctx, steady, "after_failure")
	})
	if err != nil {
		return err
	}
	for _, phase := range []string{"overload", "after_restart", "after_failure"} {
		r.requireEach(all, phase+"_rate_percent_controller", 95, 101)
		r.requireEach(all, phase+"_p99_delay_ms_controller", 0, reservedDelayMs)
	}
	r.summarize("the reserved flow keeps %.0f%% of its rate within %.0f ms, and under OLSR alone %.0f%% within %.0f ms",
		all["overload_rate_percent_controller"].median(), all["overload_p99_delay_ms_controller"].median(),
		all["overload_rate_percent_olsr"].median(), all["overload_p99_delay_ms_olsr"].median())
	return nil
}

// reserve also checks that one more reservation, for which there is no room, is refused.
func (t *trial) reserve() error {
	ask := func(id, from string, kbps float64) error {
		return t.api(http.MethodPut, "reservations/"+id, map[string]any{
			"source": t.client[from].IPv4, "destination": t.client["D"].IPv4,
			"bits_per_second": 1000 * kbps, "max_delay_ms": reservedDelayMs,
		}, nil)
	}
	if err := ask("voice", "S", reservedKbps); err != nil {
		return err
	}
	refusal := ask("greedy", "X", 2*reservedKbps)
	return expect(strings.Contains(fmt.Sprint(refusal), "of the air around"),
		"a reservation for which there is no room was not refused for that reason: %v", refusal)
}

// watchReserved begins after three seconds, in which the controller finds the competing flows.
func (t *trial) watchReserved(ctx context.Context, steady *load.Steady, phase string) error {
	const period = 6 * time.Second
	err1 := mesh.Pause(ctx, 3*time.Second)
	began := time.Now()
	stats, err2 := steady.Watch(ctx, period, 0)
	t.record(phase+"_rate_percent", 100*stats.Kbps/reservedKbps)
	t.record(phase+"_p99_delay_ms", stats.DelayMs(0.99))
	t.record(phase+"_rivals_kbit_s", steady.Between(began, began.Add(period), 1, 2, 3).Kbps)
	return cmp.Or(err1, err2)
}
