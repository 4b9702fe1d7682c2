package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/kernel"
	"meshflow/bpf"
	"meshflow/flowtable"
)

// A hook is the datapath's hold on one interface.
type hook struct {
	basis
	kind   bpf.Hook // "" if attaching failed
	reason string
	port   uint32

	proof          proof
	silent         bool // it is on tc, and packets do not reach it
	transmitsInXDP bool
	others         bpf.OtherFilters

	checked      bool
	transitCause string // why transit passes the kernel, or ""
}

// basis is what the choice of a hook rests on. When it changes, the choice is made again.
type basis struct {
	index  int
	mac    [6]byte
	shaper string
	// Before Linux 6.6 an ingress qdisc keeps the datapath out.
	hasIngressQdisc bool
}

// portAt returns the port of an interface, given its place among the switch ports and then the mesh interfaces.
func (p *plane) portAt(at int) uint32 {
	if at < len(p.config.SwitchPorts) {
		return uint32(at + 1)
	}
	return flowtable.PortStranger
}

func (p *plane) fitHooks() {
	for name, h := range p.hooks {
		if p.interfaces[name].Index != h.index || p.off != "" {
			p.unhook(name)
		}
	}
	for at, name := range slices.Concat(p.config.SwitchPorts, p.config.Mesh) {
		i, exists := p.interfaces[name]
		now := basis{i.Index, i.MAC, i.Shaper, i.IngressQdisc == "ingress"}
		if p.config.Hook != "auto" {
			now.shaper = ""
		}
		if h := p.hooks[name]; exists && p.off == "" && (h == nil || h.basis != now) {
			p.hooks[name] = &hook{basis: now, port: p.portAt(at)}
			kind, reason := chooseHook(p.config.Hook, i, i.Wireless())
			p.attachAs(p.hooks[name], i, kind, reason)
		}
	}
	p.restoreModes()
	p.checkHooks()
}

func (p *plane) checkHooks() {
	p.proveHooks()
	p.checkTransit()
}

// chooseHook returns the hook to try first, and why.
func chooseHook(setting string, i kernel.Interface, wireless bool) (bpf.Hook, string) {
	switch {
	case !i.Ethernet:
		return bpf.HookTC, "no Ethernet headers: flows can drop, and the kernel forwards"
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

func (p *plane) attachAs(h *hook, i kernel.Interface, kind bpf.Hook, reason string) {
	defer kernel.ReleaseMemory() // as after the first load
	p.lease(longLease)
	defer p.lease(leaseTerm)
	*h = hook{basis: h.basis, port: h.port, kind: kind, reason: reason}
	err := p.try(h, i)
	if err != nil && h.kind != bpf.HookTC {
		h.kind, h.reason = bpf.HookTC, fmt.Sprintf("no %s here: %v", h.kind, err)
		err = p.try(h, i)
	}
	if err != nil {
		err = errors.Join(explainFileLimit(err), p.datapath.Detach(i.Index))
		h.kind, h.reason = "", err.Error()
		p.log.Error("the datapath cannot serve an interface: the kernel alone routes there", "interface", i.Name, "error", err)
		return
	}
	p.beginProof(h, i)
	p.log.Info("the datapath serves an interface", "interface", i.Name, "hook", h.kind, "reason", h.reason)
}

func describe(i kernel.Interface, port uint32, kind bpf.Hook) bpf.Interface {
	return bpf.Interface{Index: i.Index, MAC: i.MAC, Port: port, Bare: !i.Ethernet, Hook: kind}
}

func (p *plane) try(h *hook, i kernel.Interface) error {
	if h.port != flowtable.PortStranger {
		if !i.Ethernet {
			return errors.New("a switch port needs Ethernet headers")
		}
		if err := p.modes.receiveAll(i); err != nil {
			return err
		}
	}
	if err := p.datapath.Attach(describe(i, h.port, h.kind)); err != nil || h.kind != bpf.HookXDP {
		return err
	}
	return p.modes.keepTags(i)
}

func (p *plane) unhook(name string) {
	if err := p.datapath.Detach(p.hooks[name].index); err != nil {
		p.log.Warn("cannot leave an interface as it was", "interface", name, "error", err)
	}
	delete(p.hooks, name)
}

// restoreModes takes back the changes to interfaces that no hook needs any more.
func (p *plane) restoreModes() {
	attached := map[int]hook{}
	for _, h := range p.hooks {
		if h.kind != "" {
			attached[h.index] = *h
		}
	}
	isSwitchPort := func(index int) bool { h, ok := attached[index]; return ok && h.port != flowtable.PortStranger }
	hasXDP := func(index int) bool { return attached[index].kind == bpf.HookXDP }
	p.modes.restore(&p.modes.Promiscuous, p.interfaces, isSwitchPort, kernel.Interface.ReceiveOwn)
	p.modes.restore(&p.modes.KeepingTags, p.interfaces, hasXDP, kernel.Interface.StripTags)
}

// mendHooks asks rather than listens, since the kernel does not announce a detached link or a removed pin.
func (p *plane) mendHooks() {
	if p.off != "" {
		return
	}
	mended, err := p.datapath.Mend()
	for name, h := range p.hooks {
		if slices.Contains(mended, h.index) {
			p.log.Warn("someone removed the datapath from an interface; it is attached again", "interface", name)
			p.beginProof(h, p.interfaces[name])
		}
	}
	if err != nil {
		p.log.Warn("cannot put back a hook or pin that someone removed; trying on", "error", err)
	}
}

// describe adds the datapath's state to a status that lists the interfaces.
func (p *plane) describe(s *api.Status) {
	s.Datapath.Running, s.Datapath.Reason = p.off == "", p.off
	for at := range s.Interfaces {
		i := &s.Interfaces[at]
		i.Hook, i.Reason = "off", cmp.Or(p.off, "waiting for the interface")
		if h := p.hooks[i.Name]; h != nil {
			i.Hook, i.Reason = h.describe()
			i.HookProven = h.proof.proven
		}
		if i.Role == "mesh" {
			i.Transit, i.TransitCause = p.describeTransit(i.Name)
		}
	}
}

func (h *hook) describe() (kind, reason string) {
	switch {
	case h.kind == "":
		return "off", h.reason
	case h.silent:
		return "off", "packets do not reach the program; they may end at " + cmp.Or(h.others.Ahead, "the driver or an XDP program")
	case h.others.Ahead != "":
		return string(h.kind), h.reason + "; flows miss the packets that " + h.others.Ahead + " takes"
	}
	return string(h.kind), h.reason
}
