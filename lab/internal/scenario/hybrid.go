package scenario

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"
)

// A cell is one contender in one kind of mesh.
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
	if percent == 0 {
		return "olsr"
	}
	return fmt.Sprint(percent, "_percent")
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

type outcomes []outcome

func (all outcomes) of(c cell, quantity string) (s samples) {
	for _, o := range all {
		if (cell{o.Routers, o.Motion, o.Contender}) == c {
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
	peers, rounds, began := r.available(allOlsrd, allBabeld), cmp.Or(max(r.Rounds, 0), 3), time.Now()
	total := len(r.Routers) * rounds * len(motions) * (1 + len(shares) + len(peers))
	record := func(o outcome) {
		all = append(all, o)
		r.figures["runs"] = all
		r.say("[%d/%d, %v] %v, seed %d: %.0f kbit/s, %.1f%% lost%s", len(all), total, time.Since(began).Round(time.Second), cell{o.Routers, o.Motion, o.Contender},
			o.Seed, o.Values["throughput_kbit_s"], o.Values["loss_percent"], map[bool]string{true: "; THE HOST WAS THE BOTTLENECK"}[o.HostBound])
	}
	for _, routers := range r.Routers {
		for round := range rounds {
			t := newTown(routers, r.Crowd, r.Seed+uint64(round), record)
			if err := t.run(ctx, peers); err != nil {
				return fmt.Errorf("%d routers, seed %d: %w", routers, t.seed, err)
			}
		}
	}
	r.judgeHybrid(all)
	return writePage(r.Plot, all, r.Crowd)
}

func (r *Run) judgeHybrid(all outcomes) {
	const noise = 0.05
	gains := map[string]samples{}
	for _, c := range distinct(all, func(o outcome) cell { return cell{o.Routers, o.Motion, o.Contender} }) {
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
	bound := len(slices.DeleteFunc(slices.Clone(all), func(o outcome) bool { return !o.HostBound }))
	r.figure("host_bound_runs", bound)
	r.summary = "with half of the routers programmable, against OLSR's throughput (the aim is 1.7):"
	for _, routers := range r.Routers {
		r.summary += fmt.Sprintf(" %d routers %.2f static and %.2f moving;", routers,
			gains[cell{routers, "static", contenderAt(50)}.String()].median(), gains[cell{routers, "moving", contenderAt(50)}.String()].median())
	}
	r.summary += fmt.Sprintf(" the host was the bottleneck in %d of %d runs", bound, len(all))
}
