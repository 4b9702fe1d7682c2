package hooks

import (
	"errors"
	"fmt"
	"runtime/debug"
	"slices"

	"meshflow/agent/internal/kernel"
	"meshflow/bpf"
	"meshflow/flowtable"
)

// A hook is where the datapath is attached to one interface.
type hook struct {
	conditions
	kind   bpf.Hook // "" if attaching failed
	reason string
	port   uint32

	arrivals       arrivals
	silent         bool // it is on tc, and packets do not reach it
	transmitsInXDP bool
	others         bpf.ForeignFilters

	transitChecked bool
	transitCause   string // why transit passes the kernel, or ""
}

// conditions are what the choice of a hook rests on. When they change, the choice is made again.
type conditions struct {
	index  int
	mac    [6]byte
	shaper string
	// Before Linux 6.6 an ingress qdisc keeps the datapath out.
	hasIngressQdisc bool
}

func (h *hook) works() bool { return h != nil && h.kind != "" && !h.silent }

// portAt returns the port of an interface, given its place among the switch ports and then the mesh interfaces.
func (m *Manager) portAt(at int) uint32 {
	if at < len(m.config.SwitchPorts) {
		return uint32(at + 1)
	}
	return flowtable.PortUnknownNeighbor
}

func (m *Manager) reconcileHooks() {
	for name, h := range m.hooks {
		hasLeftMesh := h.port == flowtable.PortUnknownNeighbor && !m.interfaces.IsMesh(name)
		if m.interfaces.ByName[name].Index != h.index || hasLeftMesh || m.off != "" {
			m.detach(name)
		}
	}
	attached := false
	for at, name := range slices.Concat(m.config.SwitchPorts, m.interfaces.Mesh) {
		i, exists := m.interfaces.ByName[name]
		now := conditions{i.Index, i.MAC, i.Shaper, i.IngressQdisc == "ingress"}
		if m.config.Hook != "auto" {
			now.shaper = ""
		}
		if h := m.hooks[name]; exists && m.off == "" && (h == nil || h.conditions != now) {
			m.hooks[name] = &hook{conditions: now, port: m.portAt(at)}
			kind, reason := chooseHook(m.config.Hook, i, i.Wireless())
			m.attach(m.hooks[name], i, kind, reason)
			attached = true
		}
	}
	if attached {
		debug.FreeOSMemory() // attaching may load programs, as load does
	}
	m.restoreModes()
	m.verifyHooks()
	m.checkTransit()
}

// chooseHook returns the hook to try first, and why.
func chooseHook(setting string, i kernel.Interface, wireless bool) (bpf.Hook, string) {
	switch {
	case !i.Ethernet:
		return bpf.HookTC, "no Ethernet headers: flows steer, and the kernel forwards"
	case setting != "auto":
		return bpf.Hook(setting), "--hook " + setting
	case wireless:
		return bpf.HookTC, "Wi-Fi drivers have no native XDP"
	case i.Shaper != "":
		return bpf.HookTC, "XDP would skip the " + i.Shaper + " qdisc"
	case i.Kind == "veth":
		return bpf.HookTC, "XDP on veth needs its peer prepared; --hook xdp insists"
	}
	return bpf.HookXDP, "the driver has native XDP"
}

// attach tries the given kind of hook, and then tc.
func (m *Manager) attach(h *hook, i kernel.Interface, kind bpf.Hook, reason string) {
	m.attaching.Lock()
	defer m.attaching.Unlock()
	m.lease(longLease)
	defer m.lease(leaseTerm)
	*h = hook{conditions: h.conditions, port: h.port, kind: kind, reason: reason}
	err := m.tryAttach(h, i)
	if err != nil && h.kind != bpf.HookTC {
		h.kind, h.reason = bpf.HookTC, fmt.Sprintf("no %s here: %v", h.kind, err)
		err = m.tryAttach(h, i)
	}
	if err != nil {
		err = errors.Join(explainFileLimit(err), m.Datapath.Detach(i.Index))
		h.kind, h.reason = "", err.Error()
		m.log.Error("the datapath cannot serve an interface: the kernel alone routes there", "interface", i.Name, "error", err)
		return
	}
	m.resetArrivals(h)
	m.log.Info("the datapath serves an interface", "interface", i.Name, "hook", h.kind, "reason", h.reason)
}

func bpfInterface(i kernel.Interface, port uint32, kind bpf.Hook) bpf.Interface {
	return bpf.Interface{Index: i.Index, MAC: i.MAC, Port: port, Bare: !i.Ethernet, Hook: kind}
}

func (m *Manager) tryAttach(h *hook, i kernel.Interface) error {
	if h.port != flowtable.PortUnknownNeighbor {
		if !i.Ethernet {
			return errors.New("a switch port needs Ethernet headers")
		}
		if err := m.modes.makePromiscuous(i); err != nil {
			return err
		}
	}
	if err := m.Datapath.Attach(bpfInterface(i, h.port, h.kind)); err != nil || h.kind != bpf.HookXDP {
		return err
	}
	return m.modes.keepTags(i)
}

func (m *Manager) detach(name string) {
	if err := m.Datapath.Detach(m.hooks[name].index); err != nil {
		m.log.Warn("cannot leave an interface as it was", "interface", name, "error", err)
	}
	delete(m.hooks, name)
}

// restoreModes takes back the changes to interfaces that no hook needs any more.
func (m *Manager) restoreModes() {
	switchPorts, onXDP := map[int]bool{}, map[int]bool{}
	for _, h := range m.hooks {
		switchPorts[h.index] = h.kind != "" && h.port != flowtable.PortUnknownNeighbor
		onXDP[h.index] = h.kind == bpf.HookXDP
	}
	saved := &m.modes.saved
	m.modes.restore(&saved.Promiscuous, switchPorts, m.interfaces.ByName, func(i kernel.Interface) error { return i.SetPromiscuous(false) })
	m.modes.restore(&saved.KeepingTags, onXDP, m.interfaces.ByName, func(i kernel.Interface) error { return i.SetTagStripping(true) })
}

// reattach puts back what someone has removed. It has to ask, since the kernel does not announce a detached link or a removed pin.
func (m *Manager) reattach() {
	if m.off != "" {
		return
	}
	reattached, err := m.Datapath.Mend()
	for name, h := range m.hooks {
		if slices.Contains(reattached, h.index) {
			m.log.Warn("someone removed the datapath from an interface; it is attached again", "interface", name)
			m.resetArrivals(h)
		}
	}
	if err != nil {
		m.log.Warn("cannot put back a hook or pin that someone removed; trying on", "error", err)
	}
}
