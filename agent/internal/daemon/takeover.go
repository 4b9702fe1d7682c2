package daemon

import (
	"context"
	"slices"
	"time"

	"meshflow/agent/internal/kernel"
	"meshflow/bpf"
	"meshflow/flowtable"
)

const (
	// portPatience is how long a predecessor's programs go on while a port that they use is missing.
	portPatience = 3 * time.Second
	// controllerGrace is how long the controllers' flows wait for one of them after a restart.
	controllerGrace = 10 * time.Second
)

// mayTakeOver reports whether our programs would steer as a predecessor's do.
func (p *plane) mayTakeOver() bool {
	var flows int
	p.channel.Inspect(func(pipeline *flowtable.Pipeline) { flows, _ = pipeline.Len() })
	return !p.inherited || p.off != "" || flows == 0 || p.neighbors.allBack()
}

// takeOver puts our programs on the interfaces, in the place of a predecessor's, and sweeps what that has left.
func (p *plane) takeOver() {
	var err error
	if p.datapath == nil {
		err = bpf.Remove(p.pinDir)
	}
	p.checkTransit() // with no hook yet, so that no packet skips the kernel unchecked
	for at, name := range slices.Concat(p.config.SwitchPorts, p.config.Mesh) {
		if i, exists := p.interfaces[name]; exists && p.off == "" {
			_, _ = p.datapath.Adopt(describe(i, p.portAt(at), "")) // Attach meets the same failure, and reports it
		}
	}
	p.fitHooks()
	if p.datapath != nil {
		err = p.datapath.Sweep()
	}
	if err != nil {
		p.log.Warn("cannot remove all that an earlier daemon has left", "error", err)
	}
	if p.inherited {
		p.channel.Inspect(func(pipeline *flowtable.Pipeline) {
			pipeline.ResetUnusedCounters()
			flows, _ := pipeline.Len()
			p.log.Info("took over from an earlier daemon", "flows", flows)
		})
		kernel.ReleaseMemory()
	}
	p.serving = true
}

// leave ends the plane's work. For a successor, everything stays as after a crash.
func (p *plane) leave(ctx context.Context) {
	defer p.checker.Close()
	if p.leftForGood = !handingOver(ctx); !p.leftForGood {
		p.lease(longLease)
		return
	}
	for name := range p.hooks {
		p.unhook(name)
	}
	p.mayMark = false
	p.fitSteeringRoutes()
	if interfaces, err := kernel.Interfaces(); err == nil { // there may have been no view yet
		p.interfaces = interfaces
	}
	p.restoreModes()
}
