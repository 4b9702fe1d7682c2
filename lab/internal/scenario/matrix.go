package scenario

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"meshflow/lab/internal/bench"
)

const matrixRounds = 15

// A matrixRow is one kind of traffic through one way of forwarding. It is measured in XDP and in tc.
type matrixRow struct {
	name, label string
	traffic     bench.Traffic
	meshflow    func(hook string) bench.Contender // nil for the tunnel, which has no XDP
	limits      map[string]speedLimit             // by hook
}

// A speedLimit is the least speed, as a multiple of the kernel's and as a share of the bare redirect's.
type speedLimit struct{ timesKernel, shareOfBare float64 }

// A matrixCell holds meshflow's speed against each peer, round by round.
type matrixCell struct{ timesKernel, timesFirewall, shareOfBare samples }

var (
	matrixHooks = []string{"xdp", "tc"}
	feedOfHook  = map[string]bench.Feed{"xdp": bench.RawFrames, "tc": bench.SocketBuffers}
)

func matrixRows() (rows []matrixRow) {
	few := map[string]speedLimit{"xdp": {shareOfBare: 0.5}, "tc": {timesKernel: 1.15}}
	many := map[string]speedLimit{"xdp": {timesKernel: 1.5}, "tc": {timesKernel: 1}}
	other := map[string]speedLimit{"xdp": {timesKernel: 1}, "tc": {timesKernel: 1}}
	// The simple IMIX has seven small packets, four of medium size and one full.
	imix := []int{64, 594, 64, 64, 594, 64, 1518, 64, 594, 64, 64, 594}
	kinds := func(way, title string, manyPairs bench.Traffic) []matrixRow {
		row := func(name, label string, t bench.Traffic, limits map[string]speedLimit) matrixRow {
			meshflow := bench.Transit
			if way == "switch" {
				meshflow = func(hook string) bench.Contender { return bench.Switch(hook, t.Flows(10000, 8, "", bench.Hop)) }
			}
			return matrixRow{way + "_" + name, title + ": " + label, t, meshflow, limits}
		}
		pairs := fmt.Sprintf("100,000 connections, %s host pairs", either(manyPairs.Sources > 1, "100,000", "10,000"))
		return []matrixRow{
			row("one_destination", "128 connections, 1 destination", bench.Traffic{Destinations: 1, Connections: 128}, few),
			row("128", "128 connections, 128 destinations", bench.Traffic{Destinations: 128}, few),
			row("10k", "10,000 connections, 1,000 destinations", bench.Traffic{Destinations: 1000, Connections: 10000}, few),
			row("100k", "100,000 connections, 1,000 destinations", bench.Traffic{Destinations: 1000, Connections: 100000}, many),
			row("100k_pairs", pairs, manyPairs, many),
			row("new", "every packet a new connection", bench.Traffic{Destinations: 1000, Fresh: true}, many),
			row("mixed_sizes", "mixed sizes", bench.Traffic{Destinations: 125, Sizes: imix}, other),
			row("bulk_tcp", "bulk TCP", bench.Traffic{Destinations: 4, TCP: true, Sizes: []int{1518}}, other),
			row("ipv6", "IPv6", bench.Traffic{Destinations: 128, Connections: 10000, IPv6: true}, other),
		}
	}
	steered := func(metered bool) func(string) bench.Contender {
		return func(hook string) bench.Contender { return bench.Steered(hook, metered) }
	}
	usual := bench.Traffic{Destinations: 128, Connections: 10000}
	return slices.Concat(
		kinds("switch", "Switch ports", bench.Traffic{Destinations: 10000, Connections: 100000}),
		kinds("transit", "Transit", bench.Traffic{Destinations: 1000, Sources: 100, Connections: 100000}),
		[]matrixRow{
			{"steered", "Mesh: steering flows", usual, steered(false), few},
			{"metered", "Mesh: metered steering flows", usual, steered(true), nil},
			{"tunnel", "From a LAN into a gateway tunnel", usual, nil, nil},
		},
	)
}

func (row matrixRow) contender(hook string) bench.Contender {
	if row.meshflow != nil {
		return row.meshflow(hook)
	}
	return either(hook == "tc", bench.Tunneled, nil)
}

// matrix measures each row beside the kernel, the kernel with a firewall, and a bare redirect.
func matrix(ctx context.Context, r *Run) error {
	rows := slices.DeleteFunc(matrixRows(), func(row matrixRow) bool { return !r.wantsRow(row.name) })
	cells := map[string]matrixCell{}
	r.say("%-34s %14s %14s %14s %14s", "", "ns", "times kernel", "with firewall", "share of bare")
	for _, row := range rows {
		for _, hook := range matrixHooks {
			if row.contender(hook) == nil {
				continue
			}
			cell, err := r.measureCell(ctx, row, hook)
			if err != nil {
				return wrap(hook+"_"+row.name, err)
			}
			cells[hook+"_"+row.name] = cell
		}
	}
	return plotMatrix(r.Plot, rows, cells)
}

func (r *Run) wantsRow(name string) bool { return len(r.Rows) == 0 || slices.Contains(r.Rows, name) }

func checkRows(names []string) error {
	var known []string
	for _, row := range matrixRows() {
		known = append(known, row.name)
	}
	return forEach(names, func(name string) error {
		return expect(slices.Contains(known, name), "--rows: there is no row %q, only %v", name, known)
	})
}

func (r *Run) measureCell(ctx context.Context, row matrixRow, hook string) (matrixCell, error) {
	feed := feedOfHook[hook]
	cost, err := measureCosts(ctx, matrixRounds, []speedCase{
		{"kernel", feed, row.traffic, bench.Kernel},
		{"firewall", feed, row.traffic, bench.Firewall},
		{"bare", feed, row.traffic, bench.Bare(hook)},
		{"meshflow", feed, row.traffic, row.contender(hook)},
	})
	if err := errors.Join(err, ctx.Err()); err != nil {
		return matrixCell{}, err
	}
	name, ours := hook+"_"+row.name, cost["meshflow"]
	cell := matrixCell{cost["kernel"].over(ours), cost["firewall"].over(ours), cost["bare"].over(ours)}
	times, share := cell.timesKernel.median(), cell.shareOfBare.median()
	r.figures["matrix_"+name] = map[string]float64{
		"ns": ours.median(), "times_kernel": times, "times_firewall": cell.timesFirewall.median(), "share_of_bare": share,
	}
	r.say("%-34s %14.0f %14.2f %14.2f %13.0f%%", name, ours.median(), times, cell.timesFirewall.median(), 100*share)
	limit := row.limits[hook]
	r.require(times >= limit.timesKernel, "%s runs at %.2f times the kernel's speed, below %v", name, times, limit.timesKernel)
	r.require(share >= limit.shareOfBare, "%s runs at %.2f of a bare redirect's speed, below %v", name, share, limit.shareOfBare)
	return cell, nil
}
