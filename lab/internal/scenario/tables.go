package scenario

import (
	"cmp"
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
)

func withTestbed(ctx context.Context, contender bench.Contender, f func(*bench.Testbed) error) error {
	testbed, err := bench.NewTestbed(ctx, bench.RawFrames, contender)
	if err != nil {
		return err
	}
	return errors.Join(f(testbed), testbed.Close())
}

func tables(ctx context.Context, r *Run) error {
	largeTable := bench.Switch("xdp", nil, "--max-flows", fmt.Sprint(fullTable))
	measured := results{}
	for range tableRounds {
		if err := errors.Join(
			withTestbed(ctx, largeTable, func(testbed *bench.Testbed) error { return fill(ctx, testbed, "meshflow", measured) }),
			withTestbed(ctx, bench.OpenVSwitch("", nil), func(testbed *bench.Testbed) error { return fill(ctx, testbed, "ovs", measured) }),
			withTestbed(ctx, largeTable, func(testbed *bench.Testbed) error { return lifeCycle(ctx, testbed, fullTable/10, measured) }),
			withTestbed(ctx, largeTable, func(testbed *bench.Testbed) error { return lifeCycle(ctx, testbed, fullTable, measured) }),
			withTestbed(ctx, bench.Transit("xdp"), func(testbed *bench.Testbed) error {
				err1 := mesh.Pause(ctx, 2*time.Second)
				memory, err2 := privateMemory(testbed.Daemon())
				measured.add("idle_mib", memory)
				return cmp.Or(err1, err2)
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
	r.atMost("idle_mib", measured["idle_mib"], privateMemoryLimit)
	// Ten times the flows would cost each ten times as much if anything were quadratic.
	for _, step := range []string{"install", "dump", "expire"} {
		large := measured[fmt.Sprint(step, fullTable)]
		r.spread(step+"_cpu_us_per_flow", large)
		r.atMost(step+"_cost_per_flow_100k_against_10k", large.over(measured[fmt.Sprint(step, fullTable/10)]), 2)
	}
	r.atMost("idle_cpu_percent_with_100k_timeouts", measured[fmt.Sprint("idle", fullTable)], 0.5)
	r.summarize("100,000 flows go in within %.1f s and take %.0f MiB",
		measured["meshflow_add_flows_s"].median(), measured["meshflow_full_mib"].median())
	return nil
}

// fill times how long ovs-ofctl takes to fill the table and to list it.
func fill(ctx context.Context, testbed *bench.Testbed, who string, measured results) error {
	path, err := testbed.WriteFlows(bench.Flows(fullTable, 8, "", bench.Hop))
	if err != nil {
		return err
	}
	client, err := testbed.Client(ctx)
	if err != nil {
		return err
	}
	defer client.Close()
	for _, c := range [][2]string{{"add_flows", "add-flows %s " + path}, {"dump_flows", "dump-flows %s >/dev/null"}} {
		began := time.Now()
		command := fmt.Sprintf(c[1], fmt.Sprint("tcp:127.0.0.1:", mesh.OpenFlowPort))
		if _, err := testbed.Router.Run("sh", "-c", "ovs-ofctl -O OpenFlow13 "+command); err != nil {
			return err
		}
		measured.add(who+"_"+c[0]+"_s", time.Since(began).Seconds())
	}
	// All resident memory counts here, because the limit is what Open vSwitch takes by that measure.
	resident, bpf := bench.Memory(testbed.Daemon())
	measured.add(who+"_full_mib", float64(resident+bpf)/mebibyte)
	flows, err := client.Flows()
	return cmp.Or(err, expect(len(flows) == fullTable, "%s holds %d flows", who, len(flows)))
}

// lifeCycle measures the daemon's CPU time for each step in the life of n flows.
func lifeCycle(ctx context.Context, testbed *bench.Testbed, n int, measured results) error {
	const lifetime, watched = 12, 2 * time.Second // no flow may expire before the idle step ends
	client, err := testbed.Client(ctx)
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
			return testbed.Await(ctx, time.Minute, func() error {
				var status struct{ Datapath struct{ Flows int } }
				err := errors.Join(mesh.Pause(ctx, time.Second/2), testbed.Router.Query(&status, "status"))
				return cmp.Or(err, expect(status.Datapath.Flows == 0, "%d flows have not expired", status.Datapath.Flows))
			})
		}},
	} {
		before := bench.CPUTime(testbed.Daemon())
		if err := step.do(); err != nil {
			return err
		}
		measured.add(fmt.Sprint(step.name, n), float64(bench.CPUTime(testbed.Daemon())-before)/float64(step.unit))
	}
	return nil
}
