package scenario

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"
)

// A cell of the results is one contender (OLSR alone, a share of programmable routers, or another daemon) in one kind of mesh.
type cell struct {
	routers   int
	motion    string
	contender string
}

func (c cell) String() string { return fmt.Sprintf("%d_%s_%s", c.routers, c.motion, c.contender) }

var (
	motions    = []string{"static", "moving"}
	shares     = []int{10, 25, 50} // of routers that are programmable, in percent
	quantities = []quantity{
		{"throughput_kbit_s", "Throughput, kbit/s"}, {"loss_percent", "Loss, %"},
		{"delay_ms", "Median delay, ms"}, {"control_bytes_per_s", "Control bytes per second and router"},
	}
)

type quantity struct{ name, title string }

func contenderAt(percent int) string {
	return either(percent == 0, "olsr", fmt.Sprint(percent, "_percent"))
}

// An outcome is one measurement.
type outcome struct {
	Routers   int                `json:"routers"`
	Motion    string             `json:"motion"`
	Contender string             `json:"contender"`
	Seed      uint64             `json:"seed"`
	Scale     float64            `json:"scale"` // of all rates; the throughput is as if it were 1
	Values    map[string]float64 `json:"values"`
	HostBound bool               `json:"host_bound"` // this machine fell behind, so the values are not the mesh's
}

func (o outcome) cell() cell { return cell{o.Routers, o.Motion, o.Contender} }

type outcomes []outcome

func (all outcomes) of(c cell, quantity string) (s samples) {
	for _, o := range all {
		if o.cell() == c {
			s = append(s, o.Values[quantity])
		}
	}
	return s
}

// distinct lists the values of a field in the order of their first use.
func distinct[T comparable](all outcomes, field func(outcome) T) (values []T) {
	for _, o := range all {
		if !slices.Contains(values, field(o)) {
			values = append(values, field(o))
		}
	}
	return values
}

func hybrid(ctx context.Context, r *Run) error {
	if slices.ContainsFunc(r.Routers, func(n int) bool { return n < 40 }) || !(r.Crowd >= 0 && r.Crowd <= 1) {
		return fmt.Errorf("--routers takes sizes from 40 up and --crowd a share from 0 to 1, not %v and %v", r.Routers, r.Crowd)
	}
	var all outcomes
	mixes := r.withPeers(allOlsrd, allBabeld)
	rounds := r.rounds(3)
	total := len(r.Routers) * rounds * len(motions) * (len(shares) + len(mixes))
	began := time.Now()
	record := func(o outcome) {
		all = append(all, o)
		r.figures["runs"] = all
		r.say("[%d/%d, %v] %v, seed %d: %.0f kbit/s, %.1f%% lost%s", len(all), total, time.Since(began).Round(time.Second), o.cell(),
			o.Seed, o.Values["throughput_kbit_s"], o.Values["loss_percent"], either(o.HostBound, "; THE HOST WAS THE BOTTLENECK", ""))
	}
	for _, routers := range r.Routers {
		for round := range rounds {
			t := newHybridTopology(routers, r.Crowd, r.Seed+uint64(round), record)
			t.fairQueues = r.fairQueues()
			if err := forEach(mixes, func(mix daemonMix) error { return t.run(ctx, mix) }); err != nil {
				return fmt.Errorf("%d routers, seed %d: %w", routers, t.seed, err)
			}
		}
	}
	r.checkHybrid(all)
	return writePage(r.Plot, all, r.Crowd)
}

func (r *Run) checkHybrid(all outcomes) {
	const noise = 0.05
	gains := map[string]samples{}
	for _, c := range distinct(all, outcome.cell) {
		for _, q := range quantities {
			r.spread(fmt.Sprint(c, "_", q.name), all.of(c, q.name))
		}
		if slices.ContainsFunc(shares, func(percent int) bool { return c.contender == contenderAt(percent) }) {
			gains[c.String()] = all.of(c, "throughput_kbit_s").over(all.of(cell{c.routers, c.motion, "olsr"}, "throughput_kbit_s"))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(gains)) {
		r.atLeast(name+"_against_olsr", gains[name], 1-noise)
	}
	bound := countFunc(all, func(o outcome) bool { return o.HostBound })
	r.figure("host_bound_runs", bound)
	r.summary = "with half of the routers programmable, against OLSR's throughput (the aim is 1.7):"
	for _, routers := range r.Routers {
		gain := func(motion string) float64 { return gains[cell{routers, motion, contenderAt(50)}.String()].median() }
		r.summary += fmt.Sprintf(" %d routers %.2f static and %.2f moving;", routers, gain("static"), gain("moving"))
	}
	r.summary += fmt.Sprintf(" the host was the bottleneck in %d of %d runs", bound, len(all))
}
