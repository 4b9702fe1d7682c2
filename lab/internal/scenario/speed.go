package scenario

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"meshflow/lab/internal/bench"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

const (
	speedRounds     = 41
	packetsPerRound = 60 * bench.Burst
)

// A speedCase is one forwarder under one kind of traffic.
type speedCase struct {
	name      string
	feed      bench.Feed
	traffic   bench.Traffic
	contender bench.Contender
}

func speedCases() []speedCase {
	const raw, skb = bench.RawFrames, bench.SocketBuffers
	steady, few, fresh := bench.Traffic{Destinations: 128}, bench.Traffic{Destinations: 100}, bench.Traffic{Destinations: 128, Fresh: true}
	flows := bench.Flows(10000, 8, "", bench.Hop)
	chain := bench.Flows(2500, 8, "table=3,", bench.Hop)
	for table := range 3 {
		chain = append(chain, bench.Flows(2500, 8, fmt.Sprintf("table=%d,", table), fmt.Sprint("goto_table:", table+1))...)
	}
	return []speedCase{
		{"ovs_userspace", raw, steady, bench.OpenVSwitch("", flows)},
		{"ovs_afxdp", raw, steady, bench.OpenVSwitch("type=afxdp-nonpmd options:xdp-mode=native", flows)},
		{"firewall_raw", raw, steady, bench.Firewall},
		{"kernel_raw", raw, steady, bench.Kernel},
		{"xdp_new_connections", raw, fresh, bench.Switch("xdp", bench.Flows(10000, 4, "", bench.Hop))},
		{"xdp_transit", raw, steady, bench.Transit("xdp")},
		{"xdp_flows", raw, steady, bench.Switch("xdp", flows)},
		{"xdp_four_tables", raw, steady, bench.Switch("xdp", chain)},
		{"xdp_100_flows", raw, few, bench.Switch("xdp", flows[:100])},
		{"xdp_100k_flows", raw, few, bench.Switch("xdp", bench.Flows(100000, 8, "", bench.Hop))},
		{"xdp_bare", raw, steady, bench.Bare("xdp")},
		{"firewall_skb", skb, steady, bench.Firewall},
		{"kernel_skb", skb, steady, bench.Kernel},
		{"generic_flows", skb, steady, bench.Switch("xdp-generic", flows)},
		{"tc_transit", skb, steady, bench.Transit("tc")},
		{"tc_flows", skb, steady, bench.Switch("tc", flows)},
	}
}

func speed(ctx context.Context, r *Run) error {
	if err := checkRows(r.Rows); err != nil {
		return err
	}
	if len(r.Rows) > 0 {
		r.summarize("the rows keep their limits")
		return matrix(ctx, r)
	}
	return errors.Join(compareSwitches(ctx, r), bulkTCP(ctx, r), matrix(ctx, r))
}

// compareSwitches measures meshflow beside Open vSwitch, and small flow tables beside large ones.
func compareSwitches(ctx context.Context, r *Run) error {
	cases := speedCases()
	cost, err := measureCosts(ctx, speedRounds, cases)
	if err != nil {
		return err
	}
	for _, c := range cases {
		r.spread(c.name+"_ns", cost[c.name])
	}
	for _, c := range []struct {
		ours, peer string
		times      float64
	}{
		{"xdp_bare", "kernel_raw", 0}, {"xdp_flows", "kernel_raw", 3}, {"xdp_flows", "ovs_userspace", 10}, {"xdp_flows", "ovs_afxdp", 0},
		{"xdp_transit", "kernel_raw", 2.5}, {"xdp_new_connections", "kernel_raw", 1.5},
		{"tc_flows", "kernel_skb", 1.1}, {"tc_flows", "firewall_skb", 2},
		{"tc_transit", "kernel_skb", 1.1}, {"tc_transit", "firewall_skb", 2},
	} {
		r.atLeast(c.ours+"_times_"+c.peer, cost[c.peer].over(cost[c.ours]), c.times)
	}
	r.atMost("cost_of_100k_flows_against_100", cost["xdp_100k_flows"].over(cost["xdp_100_flows"]), 1.3)
	r.atMost("cost_of_four_tables_against_one", cost["xdp_four_tables"].over(cost["xdp_flows"]), 1.3)
	r.summarize("flows run at %.1f times the kernel's speed in XDP, and %.2f times in tc",
		cost["kernel_raw"].over(cost["xdp_flows"]).median(), cost["kernel_skb"].over(cost["tc_flows"]).median())
	return nil
}

// measureCosts measures every case once in each round.
func measureCosts(ctx context.Context, rounds int, cases []speedCase) (cost results, err error) {
	var testbeds []*bench.Testbed
	defer func() {
		for _, testbed := range testbeds {
			err = errors.Join(err, testbed.Close())
		}
	}()
	for _, c := range cases {
		testbed, err := bench.NewTestbed(ctx, c.feed, c.contender)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", c.name, err)
		}
		testbeds = append(testbeds, testbed)
	}
	for i, c := range cases {
		if err := testbeds[i].Open(c.traffic); err != nil {
			return nil, fmt.Errorf("%s: %w", c.name, err)
		}
	}
	cost = results{}
	for range rounds {
		for i, c := range cases {
			ns, err := testbeds[i].Cost(c.traffic, packetsPerRound)
			if err := errors.Join(err, ctx.Err()); err != nil {
				return nil, fmt.Errorf("%s: %w", c.name, err)
			}
			cost.add(c.name, ns)
		}
	}
	return cost, nil
}

// bulkTCP sends through two relays in turn, of which one runs the datapath.
func bulkTCP(ctx context.Context, r *Run) error {
	const size = 128 << 20
	return withMesh(ctx, topology.New(6, [2]int{1, 2}, [2]int{2, 3}, [2]int{4, 5}, [2]int{5, 6}), "auto", func(m *mesh.Mesh) error {
		start := func(n *mesh.Node) error {
			return n.StartDaemon("meshflow", "--hook", either(n == m.Nodes[4], "auto", "off"))
		}
		if err := startAndConverge(ctx, m, time.Minute, start); err != nil {
			return err
		}
		seconds := map[*mesh.Node]samples{}
		for range speedRounds {
			for line := range slices.Chunk(m.Nodes, 3) {
				began := time.Now()
				if err := errors.Join(ctx.Err(), line[0].Transfer(line[2], line[2].IPv4, size)); err != nil {
					return err
				}
				seconds[line[1]] = append(seconds[line[1]], time.Since(began).Seconds())
			}
		}
		r.atLeast("bulk_tcp_times_kernel", seconds[m.Nodes[1]].over(seconds[m.Nodes[4]]), 0.9)
		return nil
	})
}
