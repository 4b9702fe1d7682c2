package scenario

import (
	"context"
	"errors"
	"slices"
	"time"

	"meshflow/lab/internal/bench"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

const (
	scaleRouters = 250
	fisheyeStart = 170 * time.Second // a router floods its first 32 TCs through the whole mesh
	idleWatch    = 70 * time.Second  // two fisheye cycles
)

// idleCost is what each router of a mesh at rest takes. Its memory is that of privateMemory.
type idleCost struct{ mebibytes, cpuPercent, bytesPerSecond samples }

func scale(ctx context.Context, r *Run) error {
	costs := map[daemonMix]idleCost{}
	for _, mix := range r.withPeers(allOlsrd, allBabeld) {
		if err := withMesh(ctx, topology.Random(scaleRouters, r.Seed), r.Hook, func(m *mesh.Mesh) (err error) {
			start := func(n *mesh.Node) error { return n.StartDaemon(mix.name) }
			if mix == r.ours() {
				err = startTogether(ctx, m, m.Nodes, start)
			} else {
				err = forEach(m.Nodes, start)
			}
			if err != nil {
				return err
			}
			started := time.Now()
			if err := m.Await(ctx, 10*time.Minute, m.Converged); err != nil {
				return err
			}
			r.figure("converged_after_last_start_"+mix.name, time.Since(started))
			if err := mesh.Pause(ctx, fisheyeStart-time.Since(started)); err != nil {
				return err
			}
			costs[mix], err = watchIdle(ctx, m, idleWatch)
			return errors.Join(err, m.Converged())
		}); err != nil {
			return err
		}
		r.spread("mib_"+mix.name, costs[mix].mebibytes)
		r.spread("cpu_percent_"+mix.name, costs[mix].cpuPercent)
		r.figure("mean_bytes_per_s_"+mix.name, costs[mix].bytesPerSecond.mean())
	}
	ours := costs[r.ours()]
	memory, cpu := slices.Max(ours.mebibytes), slices.Max(ours.cpuPercent)
	r.require(memory <= privateMemoryLimit, "a router holds %.1f MiB of private memory, more than %v", memory, privateMemoryLimit)
	r.require(cpu <= 0.5, "a router takes %.2f%% of a core, more than 0.5", cpu)
	peer := either(r.ours() == allBabel, allBabeld, allOlsrd)
	if theirs, ran := costs[peer]; ran {
		r.atMost("bytes_against_"+peer.name, samples{ours.bytesPerSecond.mean() / theirs.bytesPerSecond.mean()}, 1)
	}
	r.summarize("%d routers converge; at rest each holds at most %.1f MiB privately and takes %.2f%% of a core", scaleRouters, memory, cpu)
	return nil
}

func watchIdle(ctx context.Context, m *mesh.Mesh, period time.Duration) (cost idleCost, err error) {
	cpuTimes := func() (seconds samples) {
		for _, n := range m.Nodes {
			seconds = append(seconds, bench.CPUTime(n.PIDs()...).Seconds())
		}
		return seconds
	}
	began := time.Now()
	cpuBefore := cpuTimes()
	sent, err := bytesSentDuring(ctx, m, period)
	if err != nil {
		return cost, err
	}
	elapsed := time.Since(began).Seconds()
	cpu := cpuTimes()
	for i, n := range m.Nodes {
		memory, err := privateMemory(n.PIDs()...)
		if err != nil {
			return cost, err
		}
		cost.mebibytes = append(cost.mebibytes, memory)
		cost.cpuPercent = append(cost.cpuPercent, 100*(cpu[i]-cpuBefore[i])/elapsed)
		cost.bytesPerSecond = append(cost.bytesPerSecond, sent[i]/elapsed)
	}
	return cost, nil
}
