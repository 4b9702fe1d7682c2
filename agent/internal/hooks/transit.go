package hooks

import (
	"slices"
	"time"

	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/transit"
	"meshflow/bpf"
)

// checkTerm is how long the datapath trusts a check, so that a daemon that is away leaves no stale result.
const checkTerm = 2 * time.Second

// checkTransit tells the datapath where packets may skip the kernel.
func (m *Manager) checkTransit() {
	defer m.publishState()
	if m.off != "" {
		m.mayMark = false
		m.reconcileSteeringRoutes()
		return
	}
	t := bpf.Transit{Unchecked: m.config.Transit == "fast", Term: checkTerm, OnSteering: m.steering.Raise}
	for _, name := range slices.Concat(m.config.SwitchPorts, m.interfaces.Mesh) {
		if h := m.hooks[name]; h != nil && h.kind != "" {
			m.findOtherFilters(h, m.interfaces.ByName[name])
			if h.transmitsInXDP && m.interfaces.ByName[name].Shaper == "" && h.others.Egress == "" {
				t.Direct = append(t.Direct, h.index)
			}
		}
	}
	mesh := m.meshInterfaces()
	causes := m.transitCauses(mesh)
	for _, i := range mesh {
		if causes[i.Index] == "" {
			t.Fast = append(t.Fast, i.Index)
		}
		m.noteTransit(i.Name, causes[i.Index])
	}
	if len(mesh) > 1 && !t.Unchecked {
		t.Zones = m.checker.Zones(mesh)
	}
	m.mayMark, m.markReader = false, ""
	if len(mesh) > 0 && m.Datapath.Steers() {
		m.markReader = m.checker.MarkReader()
		m.mayMark = m.markReader == ""
	}
	t.MayMark = m.mayMark
	t.Tracked = m.checker.Tracks()
	m.reconcileSteeringRoutes()
	if err := m.Datapath.SetTransit(t); err != nil {
		m.Fail(err)
	}
}

func (m *Manager) findOtherFilters(h *hook, i kernel.Interface) {
	var err error
	h.others, err = m.Datapath.ForeignFilters(i.Index, i.IngressQdisc != "")
	if err != nil {
		h.others = bpf.ForeignFilters{Ingress: err.Error(), Egress: err.Error()}
	}
}

// meshInterfaces lists those that exist, each with the obstacle to fast transit that its hook shows, if any.
func (m *Manager) meshInterfaces() (mesh []transit.Interface) {
	for _, name := range m.interfaces.Mesh {
		i, exists := m.interfaces.ByName[name]
		if !exists {
			continue
		}
		var obstacle string
		switch h := m.hooks[name]; {
		case !h.works():
			obstacle = noHook
		case !i.Ethernet:
			obstacle = "no Ethernet headers"
		case m.config.Transit == "auto":
			obstacle = h.others.Ingress
		}
		mesh = append(mesh, transit.Interface{Interface: i, Obstacle: obstacle})
	}
	return mesh
}

const noHook = "the datapath does not run here"

func (m *Manager) transitCauses(mesh []transit.Interface) transit.Causes {
	if m.config.Transit == "auto" && len(mesh) > 0 {
		return m.checker.Check(mesh, m.local, time.Now())
	}
	causes := transit.Causes{}
	for _, i := range mesh {
		causes[i.Index] = i.Obstacle
		if m.config.Transit == "kernel" {
			causes[i.Index] = "--transit kernel"
		}
	}
	return causes
}

func (m *Manager) noteTransit(name, cause string) {
	h := m.hooks[name]
	if h == nil || h.transitChecked && h.transitCause == cause {
		return
	}
	h.transitChecked, h.transitCause = true, cause
	if cause == "" {
		m.log.Info("transit takes the fast path", "interface", name)
	} else {
		m.log.Info("transit passes the kernel", "interface", name, "cause", cause)
	}
}

// publishState tells other goroutines, and the controllers, what the datapath can do.
func (m *Manager) publishState() {
	works := m.off == ""
	replicates := works
	for _, name := range m.interfaces.Mesh {
		h := m.hooks[name]
		if h == nil {
			continue
		}
		works = works && h.works()
		replicates = replicates && h.transitCause == ""
	}
	changed := m.working.Swap(works) != works
	changed = m.replicates.Swap(replicates) != replicates || changed
	if changed {
		m.in.Changed()
	}
}

// reconcileSteeringRoutes has the kernel send what flows steer through it to their ports, whatever its routes say.
func (m *Manager) reconcileSteeringRoutes() {
	want := map[kernel.MarkRoute]kernel.Peer{}
	for _, port := range m.ports.Ports {
		if !m.mayMark || !port.Up {
			continue
		}
		for _, a := range port.Addresses {
			route := kernel.MarkRoute{Mark: bpf.SteeringMark + port.Number, IPv6: a.Is6()}
			via := kernel.Peer{Ifindex: m.interfaces.ByName[port.Interface].Index, Addr: a}
			want[route] = via
			route.IPv6 = false
			if _, hasIPv4 := want[route]; !hasIPv4 && a.IsLinkLocalUnicast() { // a Babel neighbour takes both families
				want[route] = via
			}
		}
	}
	if err := m.steeringRoutes.Sync(want); err != nil {
		m.log.Warn("cannot keep the policy rules for flows: through the kernel they steer only within the route's interface", "error", err)
	}
}
