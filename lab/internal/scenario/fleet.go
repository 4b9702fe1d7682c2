package scenario

import (
	"context"
	"fmt"
	"slices"
	"time"

	"meshflow/internal/fleet"
	"meshflow/lab/internal/bench"
	"meshflow/lab/internal/mesh"
	"meshflow/lab/internal/topology"
)

// A fleetRun is the real controller with simulated routers, all programmable.
type fleetRun struct {
	*Run
	*fleet.Fleet
	mesh  *mesh.Mesh
	host  *mesh.Node
	graph *topology.Graph
}

func fleetScenario(ctx context.Context, r *Run) error {
	const limitMs, limitMiB = 50, 300
	g, err := topology.Parse(r.Topology)
	if err != nil {
		return err
	}
	g.Links = slices.DeleteFunc(g.Links, func(l topology.Link) bool { return !l.Usable() })
	return withMesh(ctx, topology.New(1), "off", func(m *mesh.Mesh) error {
		f := fleetRun{r, fleet.New(len(g.Names)), m, m.Nodes[0], g}
		defer f.Close()
		// By ETX the controller would agree with OLSR, and have nothing to install.
		controller, err := f.host.StartController("--metric", "hops")
		if err != nil {
			return err
		}
		if err := f.connectAll(ctx); err != nil {
			return err
		}
		milliseconds, changes, err := f.cutLinks(ctx)
		if err != nil {
			return err
		}
		r.spread("flow_changes_for_a_cut", changes)
		r.atMost("rerouted_after_ms", milliseconds, limitMs)
		r.figure("rerouted_after_ms_90th_percentile", slices.Sorted(slices.Values(milliseconds))[len(milliseconds)*9/10])
		peak := float64(bench.PeakMemory(controller.Pid)) / mebibyte
		r.atMost("controller_peak_mib", samples{peak}, limitMiB)
		r.summarize("%d routers connect; a cut is rerouted in %.0f ms; the controller takes %.0f MiB",
			len(g.Names), milliseconds.median(), peak)
		return nil
	})
}

func etx(l topology.Link) float64 { return 1 / (l.AtoB * l.BtoA) }

func (f fleetRun) connectAll(ctx context.Context) error {
	for _, l := range f.graph.Links {
		f.SetLink(l.A, l.B, etx(l))
	}
	if err := f.mesh.Await(ctx, time.Minute, func() error { return f.host.Controls(0) }); err != nil {
		return err
	}
	began := time.Now()
	for node := range f.graph.Names {
		conn, err := f.host.Dial(ctx, "tcp", fmt.Sprint("127.0.0.1:", mesh.ControllerPort))
		if err != nil {
			return err
		}
		f.Connect(node, conn, fleet.Options{})
	}
	if err := f.mesh.Await(ctx, 3*time.Minute, func() error { return f.host.Controls(len(f.graph.Names)) }); err != nil {
		return err
	}
	flows := 0
	for node := range f.graph.Names {
		flows += len(f.Steered(node))
	}
	_, last := f.Changes()
	f.figure("routers", len(f.graph.Names))
	f.figure("flows", flows)
	f.figure("all_flows_after", last.Sub(began))
	return nil
}

// cutLinks times random cuts, from the routers' report to the last flow change. Those that change no flow do not count.
func (f fleetRun) cutLinks(ctx context.Context) (milliseconds, changes samples, err error) {
	const cuts, tries = 51, 500
	random := newRandom(f.Seed)
	for try := 0; len(milliseconds) < cuts && try < tries; try++ {
		l := f.graph.Links[random.IntN(len(f.graph.Links))]
		before, _ := f.Changes()
		began := time.Now()
		f.SetLink(l.A, l.B, 0)
		if err := f.settle(ctx); err != nil {
			return nil, nil, err
		}
		if after, last := f.Changes(); after > before {
			milliseconds = append(milliseconds, 1000*last.Sub(began).Seconds())
			changes = append(changes, float64(after-before))
		}
		f.SetLink(l.A, l.B, etx(l))
		if err := f.settle(ctx); err != nil {
			return nil, nil, err
		}
	}
	return milliseconds, changes, expect(len(milliseconds) > 0, "none of %d cuts changed a flow", tries)
}

// settle waits for the flow changes to stop before it queries the controller, since a query would delay them.
func (f fleetRun) settle(ctx context.Context) error {
	const quiet = 100 * time.Millisecond
	for last := time.Now(); time.Since(last) <= quiet; _, last = f.Changes() {
		if err := mesh.Pause(ctx, quiet); err != nil {
			return err
		}
	}
	return f.mesh.Await(ctx, time.Minute, func() error { return f.host.Controls(len(f.graph.Names)) })
}
