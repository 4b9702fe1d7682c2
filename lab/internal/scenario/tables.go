package scenario

import (
	"context"
	"errors"
	"fmt"
	"time"

	"meshflow/lab/internal/bench"
	"meshflow/lab/internal/mesh"
)

const (
	fullTable   = 100000
	tableRounds = 3
	mebibyte    = 1 << 20
)

func withRig(ctx context.Context, contender bench.Contender, f func(*bench.Rig) error) error {
	rig, err := bench.NewRig(ctx, bench.RawFrames, contender)
	if err != nil {
		return err
	}
	return errors.Join(f(rig), rig.Close())
}

func memory(rig *bench.Rig) float64 {
	resident, maps := bench.Memory(rig.Daemon())
	return float64(resident+maps) / mebibyte
}

func tables(ctx context.Context, r *Run) error {
	roomy := bench.Switch("xdp", nil, "--max-flows", fmt.Sprint(fullTable))
	measured := map[string]samples{}
	record := func(name string, value float64) { measured[name] = append(measured[name], value) }
	for range tableRounds {
		if err := errors.Join(
			withRig(ctx, roomy, func(rig *bench.Rig) error { return fill(ctx, rig, "meshflow", record) }),
			withRig(ctx, bench.OpenVSwitch("", nil), func(rig *bench.Rig) error { return fill(ctx, rig, "ovs", record) }),
			withRig(ctx, roomy, func(rig *bench.Rig) error { return lifeCycle(ctx, rig, fullTable/10, record) }),
			withRig(ctx, roomy, func(rig *bench.Rig) error { return lifeCycle(ctx, rig, fullTable, record) }),
			withRig(ctx, bench.Transit("xdp"), func(rig *bench.Rig) error {
				err := mesh.Pause(ctx, 2*time.Second)
				record("idle_mib", memory(rig))
				return err
			}),
		); err != nil {
			return err
		}
	}
	for _, c := range []struct {
		name  string
		limit float64
	}{{"add_flows_s", 1}, {"dump_flows_s", 2}, {"full_mib", 1}} {
		ours, theirs := measured["meshflow_"+c.name], measured["ovs_"+c.name]
		r.spread("meshflow_"+c.name, ours)
		r.spread("ovs_"+c.name, theirs)
		r.atMost(c.name+"_against_ovs", ours.over(theirs), c.limit)
	}
	r.require(measured["meshflow_full_mib"].median() < 93, "a full table takes 93 MiB or more")
	r.atMost("idle_mib", measured["idle_mib"], 20)
	// Ten times the flows would cost each ten times as much if anything were quadratic.
	for _, step := range []string{"install", "dump", "expire"} {
		large := measured[fmt.Sprint(step, fullTable)]
		r.spread(step+"_cpu_us_per_flow", large)
		r.atMost(step+"_cost_per_flow_100k_against_10k", large.over(measured[fmt.Sprint(step, fullTable/10)]), 2)
	}
	r.atMost("idle_cpu_percent_with_100k_timeouts", measured[fmt.Sprint("idle", fullTable)], 0.5)
	r.summary = fmt.Sprintf("100,000 flows go in within %.1f s and take %.0f MiB", measured["meshflow_add_flows_s"].median(), measured["meshflow_full_mib"].median())
	return nil
}

// fill times what an operator would do.
func fill(ctx context.Context, rig *bench.Rig, who string, record func(string, float64)) error {
	path, err := rig.WriteFlows(bench.Flows(fullTable, 8, "", bench.Hop))
	if err != nil {
		return err
	}
	client, err := rig.Client(ctx)
	if err != nil {
		return err
	}
	defer client.Close()
	for _, c := range [][2]string{{"add_flows", "add-flows %s " + path}, {"dump_flows", "dump-flows %s >/dev/null"}} {
		began := time.Now()
		if _, err := rig.Router.Run("sh", "-c", "ovs-ofctl -O OpenFlow13 "+fmt.Sprintf(c[1], fmt.Sprint("tcp:127.0.0.1:", mesh.OpenFlowPort))); err != nil {
			return err
		}
		record(who+"_"+c[0]+"_s", time.Since(began).Seconds())
	}
	record(who+"_full_mib", memory(rig))
	flows, err := client.Flows()
	if err == nil && len(flows) != fullTable {
		err = fmt.Errorf("%s holds %d flows", who, len(flows))
	}
	return err
}

// lifeCycle measures the daemon's CPU time for each step in the life of n flows.
func lifeCycle(ctx context.Context, rig *bench.Rig, n int, record func(string, float64)) error {
	const lifetime, watched = 12, 2 * time.Second // no flow may fall due before the watching ends
	client, err := rig.Client(ctx)
	if err != nil {
		return err
	}
	defer client.Close()
	flows := bench.Flows(n, 8, fmt.Sprintf("idle_timeout=%d,", lifetime), bench.Hop)
	perFlow := time.Duration(n) * time.Microsecond
	for _, step := range []struct {
		name string
		unit time.Duration
		do   func() error
	}{
		{"install", perFlow, func() error { return client.AddFlows(flows...) }},
		{"dump", perFlow, func() error { _, err := client.Flows(); return err }},
		{"settle", perFlow, func() error { return mesh.Pause(ctx, time.Second/2) }},
		{"idle", watched / 100, func() error { return mesh.Pause(ctx, watched) }},
		{"expire", perFlow, func() error {
			return rig.Await(ctx, time.Minute, func() error {
				var status struct{ Datapath struct{ Flows int } }
				if err := errors.Join(mesh.Pause(ctx, time.Second/2), rig.Router.Query(&status, "status")); err != nil || status.Datapath.Flows == 0 {
					return err
				}
				return fmt.Errorf("%d flows have not expired", status.Datapath.Flows)
			})
		}},
	} {
		before := bench.CPUTime(rig.Daemon())
		if err := step.do(); err != nil {
			return err
		}
		record(fmt.Sprint(step.name, n), float64(bench.CPUTime(rig.Daemon())-before)/float64(step.unit))
	}
	return nil
}
