package daemon

import (
	"cmp"
	"slices"
	"time"

	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/transit"
	"meshflow/bpf"
	of "meshflow/openflow"
)

const (
	// checkInterval is how often the plane looks at the firewall and the filters. Some of their changes raise no event.
	checkInterval = 500 * time.Millisecond
	// checkTerm is how long the datapath trusts the result, so that a daemon that is away leaves no stale one.
	checkTerm = 2 * time.Second
)

// checkTransit tells the datapath where packets may skip the kernel.
func (p *plane) checkTransit() {
	if p.off != "" {
		p.mayMark = false
		p.fitSteeringRoutes()
		p.publishState()
		return
	}
	t := bpf.Transit{Unchecked: p.config.Transit == "fast", Term: checkTerm, OnSteering: func() { p.steering.post(struct{}{}) }}
	for _, name := range slices.Concat(p.config.SwitchPorts, p.config.Mesh) {
		if h := p.hooks[name]; h != nil && h.kind != "" {
			p.findOtherFilters(h, p.interfaces[name])
			if h.transmitsInXDP && p.interfaces[name].Shaper == "" && h.others.Egress == "" {
				t.Direct = append(t.Direct, h.index)
			}
		}
	}
	mesh := p.meshInterfaces()
	causes := p.transitCauses(mesh)
	for _, i := range mesh {
		if causes[i.Index] == "" {
			t.Fast = append(t.Fast, i.Index)
		}
		p.noteTransit(i.Name, causes[i.Index])
	}
	if len(mesh) > 1 && !t.Unchecked {
		t.Zones = p.checker.Zones(mesh)
	}
	p.mayMark, p.markReader = false, ""
	if len(mesh) > 0 && p.datapath.Steers() {
		p.markReader = p.checker.MarkReader()
		p.mayMark = p.markReader == ""
	}
	t.MayMark, t.Tracked = p.mayMark, p.checker.Tracks()
	p.fitSteeringRoutes()
	if err := p.datapath.SetTransit(t); err != nil {
		p.failure.post(err)
	}
	p.publishState()
}

func (p *plane) findOtherFilters(h *hook, i kernel.Interface) {
	var err error
	h.others, err = p.datapath.OtherFilters(i.Index, i.IngressQdisc != "")
	if err != nil {
		h.others = bpf.OtherFilters{Ingress: err.Error(), Egress: err.Error()}
	}
}

// meshInterfaces lists those that exist, with what the hooks know against fast transit there.
func (p *plane) meshInterfaces() (mesh []transit.Interface) {
	for _, name := range p.config.Mesh {
		i, exists := p.interfaces[name]
		if !exists {
			continue
		}
		var obstacle string
		switch h := p.hooks[name]; {
		case h == nil || h.kind == "" || h.silent:
			obstacle = noHook
		case !i.Ethernet:
			obstacle = "no Ethernet headers"
		case p.config.Transit == "auto":
			obstacle = h.others.Ingress
		}
		mesh = append(mesh, transit.Interface{Interface: i, Obstacle: obstacle})
	}
	return mesh
}

const noHook = "the datapath does not run here"

func (p *plane) transitCauses(mesh []transit.Interface) transit.Causes {
	if p.config.Transit == "auto" && len(mesh) > 0 {
		return p.checker.Check(mesh, p.local, time.Now())
	}
	causes := transit.Causes{}
	for _, i := range mesh {
		causes[i.Index] = i.Obstacle
		if p.config.Transit == "kernel" {
			causes[i.Index] = "--transit kernel"
		}
	}
	return causes
}

func (p *plane) noteTransit(name, cause string) {
	h := p.hooks[name]
	if h == nil || h.checked && h.transitCause == cause {
		return
	}
	h.checked, h.transitCause = true, cause
	if cause == "" {
		p.log.Info("transit takes the fast path", "interface", name)
	} else {
		p.log.Info("transit passes the kernel", "interface", name, "cause", cause)
	}
}

// publishState tells other goroutines, and the controllers, what the datapath can do.
func (p *plane) publishState() {
	works := p.off == ""
	replicates := works
	for _, name := range p.config.Mesh {
		h := p.hooks[name]
		if h == nil {
			continue
		}
		works = works && h.kind != "" && !h.silent
		replicates = replicates && (h.transitCause == "" || !p.interfaces[name].Ethernet)
	}
	changed := p.unwraps.Swap(works) != works
	changed = p.replicates.Swap(replicates) != replicates || changed
	if changed {
		p.watchers.tell(of.ReportRouter|of.ReportMulticast, true)
	}
}

// fitSteeringRoutes has the kernel send what flows steer through it to their ports, whatever its routes say.
func (p *plane) fitSteeringRoutes() {
	want := map[kernel.MarkRoute]kernel.Peer{}
	for _, port := range p.announcedPorts() {
		for _, a := range port.Addresses {
			if p.mayMark && port.up {
				route := kernel.MarkRoute{Mark: bpf.SteeringMark + port.Number, IPv6: a.Is6()}
				want[route] = kernel.Peer{Ifindex: p.interfaces[port.Interface].Index, Addr: a}
			}
		}
	}
	if p.routesDisturbed.Swap(false) {
		p.steeringRoutes.Doubt()
	}
	if err := p.steeringRoutes.Sync(want); err != nil {
		p.log.Warn("cannot keep the policy rules for flows: through the kernel they steer only within the route's interface", "error", err)
	}
}

// describeTransit returns "fast" or "kernel" for a mesh interface, and why.
func (p *plane) describeTransit(name string) (verdict, cause string) {
	h := p.hooks[name]
	switch {
	case h == nil || !h.checked:
		return "kernel", cmp.Or(p.off, noHook)
	case h.transitCause != "" && p.markReader != "":
		return "kernel", h.transitCause + "; flows steer only within the route's interface, because marks may matter to " + p.markReader
	case h.transitCause != "":
		return "kernel", h.transitCause
	case p.config.Transit == "fast":
		return "fast", "--transit fast: between neighbours it skips the firewall and ingress filters"
	}
	return "fast", "the kernel would do nothing but route it"
}
