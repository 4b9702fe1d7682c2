package hooks

import (
	"context"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/api"
	"meshflow/agent/internal/kernel"
	"meshflow/bpf"
	"meshflow/flowtable"
)

// This file is the datapath's life: it is loaded, takes the place of the last daemon's, and is handed over or removed.

func (m *Manager) load(datapathID uint64) {
	m.pinDir = filepath.Join(kernel.BPFFS, "meshflow", m.config.Instance)
	_, err := os.Stat(m.pinDir)
	m.inherited = err == nil
	if m.config.Hook == "off" {
		m.off = "--hook off"
		return
	}
	defer debug.FreeOSMemory() // the loader's garbage is larger than the daemon
	if err := kernel.MountBPFFS(api.RunDir); err != nil {
		m.log.Warn("nothing can be pinned, so flows will pause during a restart", "error", err)
		m.pinDir = ""
	}
	datapath, err := bpf.Load(bpf.Options{MaxFlows: m.config.MaxFlows, Seed: datapathID, PinDir: m.pinDir})
	if err != nil {
		err = explainFileLimit(err)
		m.log.Error("the datapath did not load: the kernel alone routes, and flows have no effect", "error", err)
		m.off = "BPF did not load: " + err.Error()
		return
	}
	m.Datapath = datapath
	m.running.Store(true)
}

// mayTakeOver reports whether our programs would steer as the last daemon's do.
func (m *Manager) mayTakeOver() bool {
	var flows int
	m.in.Switch.Inspect(func(p *flowtable.Pipeline) { flows, _ = p.Len() })
	return !m.inherited || m.off != "" || flows == 0 || m.ports.Restored
}

// takeOver puts our programs on the interfaces, in the place of the last daemon's, and removes what that has left.
func (m *Manager) takeOver() {
	var err error
	if m.Datapath == nil {
		err = bpf.Remove(m.pinDir)
	}
	m.checkTransit() // with no hook yet, so that no packet skips the kernel unchecked
	for at, name := range slices.Concat(m.config.SwitchPorts, m.interfaces.Mesh) {
		if i, exists := m.interfaces.ByName[name]; exists && m.off == "" {
			_, _ = m.Datapath.Adopt(bpfInterface(i, m.portAt(at), "")) // Attach meets the same failure, and reports it
		}
	}
	m.reconcileHooks()
	if m.Datapath != nil {
		err = m.Datapath.Sweep()
	}
	if err != nil {
		m.log.Warn("cannot remove all that an earlier daemon has left", "error", err)
	}
	if m.inherited {
		m.in.Switch.Inspect(func(p *flowtable.Pipeline) {
			p.ResetUnusedCounters()
			flows, _ := p.Len()
			m.log.Info("took over from an earlier daemon", "flows", flows)
		})
	}
	m.tookOver = true
}

// leave ends Run. For a daemon that takes over, everything stays as after a crash.
func (m *Manager) leave(ctx context.Context) {
	defer m.checker.Close()
	if actor.HandingOver(ctx) {
		m.lease(longLease)
		return
	}
	m.left = true
	for name := range m.hooks {
		m.detach(name)
	}
	m.mayMark = false
	m.reconcileSteeringRoutes()
	if table, err := kernel.Interfaces(); err == nil { // Run may have ended before its first table
		m.interfaces.ByName = table
	}
	m.restoreModes()
}

// Close frees the datapath. A daemon that could not start leaves the last one's as it found it.
func (m *Manager) Close() error {
	keep := !m.left && (m.tookOver || m.inherited)
	switch {
	case m.Datapath != nil && keep:
		return m.Datapath.HandOver()
	case m.Datapath != nil:
		return m.Datapath.Close()
	case !keep:
		return bpf.Remove(m.pinDir)
	}
	return nil
}
