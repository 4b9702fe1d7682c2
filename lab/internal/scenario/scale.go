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
	scaleRouters = 250
	fisheyeStart = 170 * time.Second // 32 TCs, and some to spare
	idleWatch    = 70 * time.Second  // two fisheye cycles
)

// idleCost is what each router of a mesh at rest takes.
type idleCost struct{ mebibytes, cpuPercent, bytesPerSecond samples }

func scale(ctx context.Context, r *Run) error {
	costs := map[lineup]idleCost{}
	for _, l := range append([]lineup{allMeshflow}, r.available(allOlsrd, allBabeld)...) {
		if err := withMesh(ctx, topology.Random(scaleRouters, r.Seed), r.Hook, func(m *mesh.Mesh) (err error) {
			if l == allMeshflow {
				err = startGradually(ctx, m, func(int) []string { return nil })
			} else {
				err = l.start(m)
			}
			if err != nil {
				return err
			}
			started := time.Now()
			if err := m.Await(ctx, 10*time.Minute, m.Converged); err != nil {
				return err
			}
			r.figure("converged_after_last_start_"+l.name, time.Since(started))
			if err := mesh.Pause(ctx, fisheyeStart-time.Since(started)); err != nil {
				return err
			}
			costs[l], err = watchIdle(ctx, m)
			return errors.Join(err, m.Converged())
		}); err != nil {
			return err
		}
		r.spread("mib_"+l.name, costs[l].mebibytes)
		r.spread("cpu_percent_"+l.name, costs[l].cpuPercent)
		r.figure("mean_bytes_per_s_"+l.name, costs[l].bytesPerSecond.mean())
	}
	ours := costs[allMeshflow]
	r.require(slices.Max(ours.mebibytes) <= 20, "a router holds %.1f MiB, more than 20", slices.Max(ours.mebibytes))
	r.require(slices.Max(ours.cpuPercent) <= 0.5, "a router takes %.2f%% of a core, more than 0.5", slices.Max(ours.cpuPercent))
	if theirs, ran := costs[allOlsrd]; ran {
		r.atMost("bytes_against_olsrd", samples{ours.bytesPerSecond.mean() / theirs.bytesPerSecond.mean()}, 1)
	}
	r.summary = fmt.Sprintf("%d routers converge; at rest each takes at most %.1f MiB and %.2f%% of a core", scaleRouters, slices.Max(ours.mebibytes), slices.Max(ours.cpuPercent))
	return nil
}

// startGradually lets only a few routers verify their programs at a time. Real ones each have a CPU for that.
func startGradually(ctx context.Context, m *mesh.Mesh, flags func(node int) []string) error {
	const atOnce = 6
	for batch := range slices.Chunk(m.Nodes, atOnce) {
		for _, n := range batch {
			if _, err := n.StartMeshflow(flags(slices.Index(m.Nodes, n))...); err != nil {
				return err
			}
		}
		for _, n := range batch {
			if err := awaitDatapath(ctx, m, n); err != nil {
				return err
			}
		}
	}
	return nil
}

func watchIdle(ctx context.Context, m *mesh.Mesh) (cost idleCost, err error) {
	cpuTimes := func() (seconds samples) {
		for _, n := range m.Nodes {
			seconds = append(seconds, bench.CPUTime(n.PIDs()...).Seconds())
		}
		return seconds
	}
	began, cpuBefore := time.Now(), cpuTimes()
	sentBefore, err1 := bytesSent(m)
	err2 := mesh.Pause(ctx, idleWatch)
	elapsed, cpu := time.Since(began).Seconds(), cpuTimes()
	sent, err3 := bytesSent(m)
	if err := errors.Join(err1, err2, err3); err != nil {
		return cost, err
	}
	for i, n := range m.Nodes {
		var bytes int64
		for _, pid := range n.PIDs() {
			resident, maps := bench.Memory(pid)
			bytes += resident + maps
		}
		cost.mebibytes = append(cost.mebibytes, float64(bytes)/mebibyte)
		cost.cpuPercent = append(cost.cpuPercent, 100*(cpu[i]-cpuBefore[i])/elapsed)
		cost.bytesPerSecond = append(cost.bytesPerSecond, (sent[i]-sentBefore[i])/elapsed)
	}
	return cost, nil
}
