package scenario

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"meshflow/lab/internal/mesh"
)

const linkSettling = 45 * time.Second // link qualities forget the start after 32 s, and that must spread

// linkResults holds a sample for each seed.
type linkResults struct {
	daemons []string
	phases  []string
	samples map[linkCell]samples
}

type linkCell struct{ phase, quantity, daemon string }

func (all *linkResults) of(phase, quantity, daemon string) samples {
	return all.samples[linkCell{phase, quantity, daemon}]
}

func (all *linkResults) add(t *linkTrial) {
	for _, r := range t.readings {
		if !slices.Contains(all.phases, r.phase) {
			all.phases = append(all.phases, r.phase)
		}
		c := linkCell{r.phase, r.quantity, t.daemon}
		all.samples[c] = append(all.samples[c], r.value)
	}
}

var linkQuantities = []string{
	deliveredPercent, outageSeconds, lostPerFade, controlBytes, controlPerData, routeChanges, loopedPackets, linkFailures, behindPercent,
}

func links(ctx context.Context, r *Run) error {
	chosen := slices.DeleteFunc(slices.Clone(conditions), func(c condition) bool {
		return len(r.Conditions) > 0 && !slices.Contains(r.Conditions, c.name)
	})
	var names []string
	for _, c := range conditions {
		names = append(names, c.name)
	}
	for _, name := range r.Conditions {
		if !slices.Contains(names, name) {
			return fmt.Errorf("--conditions: %q is none of %s", name, strings.Join(names, ", "))
		}
	}
	all := &linkResults{samples: map[linkCell]samples{}}
	for _, mix := range r.withPeers(allOlsrd, allBabeld) {
		all.daemons = append(all.daemons, mix.name)
	}
	r.say("%-48s %s", fmt.Sprintf("seeds: %d; mean (range)", r.rounds(5)), columns(all.daemons))
	for i, c := range chosen {
		r.say("[%d/%d] %s: its meshes settle for %v first", i+1, len(chosen), c.name, linkSettling)
		known := len(all.phases)
		if err := r.runCondition(ctx, c, all); err != nil {
			return wrap(c.name, err)
		}
		for _, phase := range all.phases[known:] {
			r.printPhase(all, phase)
			r.checkPhase(all, phase)
		}
	}
	r.summarize("meshflow keeps its limits%s", either(len(all.daemons) > 1, ", beside "+strings.Join(all.daemons[1:], " and "), ""))
	return writeLinksPage(r.Plot, all)
}

// runCondition runs the meshes of all daemons and seeds side by side, so that they settle together.
func (r *Run) runCondition(ctx context.Context, c condition, all *linkResults) (err error) {
	var trials []*linkTrial
	defer func() {
		var stopping errgroup.Group
		for _, t := range trials {
			stopping.Go(t.stop)
		}
		err = errors.Join(err, stopping.Wait())
	}()
	for _, daemon := range slices.Backward(all.daemons) {
		for round := range r.rounds(5) {
			t := &linkTrial{condition: c, daemon: daemon, seed: r.Seed + uint64(round)}
			trials = append(trials, t)
			if err := t.start(ctx, r.fairQueues()); err != nil {
				return err
			}
		}
	}
	// Each mesh's channel has a thread that must run as soon as it wakes, without waiting for the Go scheduler.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(runtime.NumCPU() + len(trials)))
	if err := mesh.Pause(ctx, linkSettling); err != nil {
		return err
	}
	// Moving routers keep meshflow busy, so its meshes take turns.
	turns := make(chan struct{}, either(c.graph == nil, 1, len(trials)))
	measuring, ctx := errgroup.WithContext(ctx)
	for _, t := range trials {
		measuring.Go(func() error {
			if t.daemon == "meshflow" {
				turns <- struct{}{}
				defer func() { <-turns }()
			}
			return wrap(fmt.Sprintf("%s, seed %d", t.daemon, t.seed), c.measure(ctx, t))
		})
	}
	if err := measuring.Wait(); err != nil {
		return err
	}
	for _, t := range trials {
		all.add(t)
	}
	return nil
}

func columns(cells []string) string {
	var row strings.Builder
	for _, cell := range cells {
		fmt.Fprintf(&row, "%-24s", cell)
	}
	return strings.TrimSpace(row.String())
}

// figureText gives small values two decimals, and large ones none.
func figureText(v float64) string {
	switch {
	case v >= 100 || v == float64(int(v)):
		return fmt.Sprintf("%.0f", v)
	case v >= 5:
		return fmt.Sprintf("%.1f", v)
	}
	return fmt.Sprintf("%.2f", v)
}

func (r *Run) printPhase(all *linkResults, phase string) {
	for _, quantity := range linkQuantities {
		var cells []string
		for _, daemon := range all.daemons {
			if s := all.of(phase, quantity, daemon); s != nil {
				r.figures[phase+"_"+quantity+"_"+daemon] = s
				cells = append(cells, fmt.Sprintf("%s (%s-%s)", figureText(s.mean()), figureText(slices.Min(s)), figureText(slices.Max(s))))
			}
		}
		if cells != nil {
			r.say("%-48s %s", phase+" "+quantity, columns(cells))
		}
	}
}

// checkPhase holds the means to their limits, and for what must never happen, every seed.
func (r *Run) checkPhase(all *linkResults, phase string) {
	ours := func(quantity string) samples { return all.of(phase, quantity, "meshflow") }
	atMost := func(quantity string, value, limit float64) {
		r.require(value <= limit, "%s %s is %s, above %s", phase, quantity, figureText(value), figureText(limit))
	}
	atLeast := func(quantity string, value, limit float64) {
		r.require(value >= limit, "%s %s is %s, below %s", phase, quantity, figureText(value), figureText(limit))
	}
	againstOlsrd := func(quantity string, factor float64) {
		if theirs := all.of(phase, quantity, "olsrd"); theirs != nil {
			atMost(quantity, ours(quantity).mean(), factor*theirs.mean())
		}
	}
	for _, peer := range all.daemons[1:] {
		if theirs := all.of(phase, deliveredPercent, peer); theirs != nil {
			atLeast(deliveredPercent, ours(deliveredPercent).mean(), theirs.mean()-1)
		}
	}
	if strings.HasSuffix(phase, "_udp") || strings.HasSuffix(phase, "_tcp") {
		atMost(loopedPackets, slices.Max(ours(loopedPackets)), 0)
	}
	switch phase {
	case "overload_udp", "overload_tcp":
		atMost(linkFailures, slices.Max(ours(linkFailures)), 0)
		againstOlsrd(routeChanges, 1)
		againstOlsrd(controlBytes, 4)
	case "loss_20_udp":
		atMost(controlPerData, ours(controlPerData).mean(), 0.2)
	case "only_link":
		atMost(lostPerFade, slices.Max(ours(lostPerFade)), 1.2)
	case "cut":
		atMost(outageSeconds, ours(outageSeconds).mean(), 0.3)
	case "congested_cut":
		atMost(outageSeconds, ours(outageSeconds).mean(), 0.5)
	case "moving_10":
		atLeast(deliveredPercent, ours(deliveredPercent).mean(), 90)
	case "moving_30":
		atLeast(deliveredPercent, ours(deliveredPercent).mean(), 80)
	}
}
