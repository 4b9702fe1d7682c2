package daemon

import (
	"errors"
	"fmt"
	"runtime/debug"
	"slices"

	"meshflow/agent/internal/kernel"
	"meshflow/bpf"
	"meshflow/flowtable"
)

// A hook is the datapath's hold on one interface.
type hook struct {
	basis
	kind   bpf.Hook // "" if attaching failed
	reason string
	undo   []kernel.Undo
}

// basis is what the choice of a hook rests on. When it changes, the choice is made again.
type basis struct {
	index  int
	mac    [6]byte
	shaper string
}

func (p *plane) fitHooks() {
	for at, name := range slices.Concat(p.config.SwitchPorts, p.config.Mesh) {
		i, exists := p.interfaces[name]
		now := basis{i.Index, i.MAC, i.Shaper}
		if p.config.Hook != "auto" {
			now.shaper = ""
		}
		if h := p.hooks[name]; h != nil && (h.basis != now || p.off != "") {
			p.unhook(name)
		}
		if p.hooks[name] != nil || !exists || p.off != "" {
			continue
		}
		port := uint32(flowtable.PortStranger)
		if at < len(p.config.SwitchPorts) {
			port = uint32(at + 1)
		}
		p.hooks[name] = &hook{basis: now}
		p.attach(p.hooks[name], i, port)
	}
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

func (p *plane) attach(h *hook, i kernel.Interface, port uint32) {
	defer debug.FreeOSMemory() // as after the first load
	h.kind, h.reason = chooseHook(p.config.Hook, i, i.Wireless())
	err := p.try(h, i, port)
	if err != nil && h.kind != bpf.HookTC {
		h.kind, h.reason = bpf.HookTC, fmt.Sprintf("no %s here: %v", h.kind, err)
		err = p.try(h, i, port)
	}
	if err != nil {
		h.kind, h.reason = "", err.Error()
		p.log.Error("the datapath cannot serve an interface: the kernel alone routes there", "interface", i.Name, "error", err)
		return
	}
	p.log.Info("the datapath serves an interface", "interface", i.Name, "hook", h.kind, "reason", h.reason)
}

func (p *plane) try(h *hook, i kernel.Interface, port uint32) (err error) {
	var steps []func() (kernel.Undo, error)
	if port != flowtable.PortStranger {
		if !i.Ethernet {
			return errors.New("a switch port needs Ethernet headers")
		}
		steps = append(steps, i.ReceiveAll)
	}
	steps = append(steps, func() (kernel.Undo, error) {
		err := p.datapath.Attach(bpf.Interface{Index: i.Index, MAC: i.MAC, Port: port, Bare: !i.Ethernet, Hook: h.kind})
		return func() error { return p.datapath.Detach(i.Index) }, err
	})
	if h.kind == bpf.HookXDP {
		steps = append(steps, i.KeepTags)
	}
	for _, step := range steps {
		undo, err := step()
		if err != nil {
			return errors.Join(err, h.release())
		}
		h.undo = append(h.undo, undo)
	}
	return nil
}

func (h *hook) release() (err error) {
	for _, undo := range slices.Backward(h.undo) {
		err = errors.Join(err, undo())
	}
	h.undo = nil
	return err
}

func (p *plane) unhook(name string) {
	if err := p.hooks[name].release(); err != nil {
		p.log.Warn("cannot leave an interface as it was", "interface", name, "error", err)
	}
	delete(p.hooks, name)
}
