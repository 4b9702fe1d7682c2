package daemon

import (
	"errors"
	"fmt"

	"meshflow/agent/internal/kernel"
	"meshflow/bpf"
)

// A hook has failed if its program has seen none of this many packets, at two checks in a row.
const missedPackets = 4

// proveHooks trades XDP for tc where it does not do its job, and notes where tc does not either.
func (p *plane) proveHooks() {
	for name, h := range p.hooks {
		i := p.interfaces[name]
		// Tunnels such as WireGuard count packets of their own, which no hook sees.
		if h.kind == "" || !i.Ethernet || !i.Up {
			continue
		}
		blind := p.missesPackets(h, i)
		if h.kind == bpf.HookTC {
			p.noteSilence(h, name, blind)
			continue
		}
		fault := p.transmitFault(h, i)
		if blind {
			fault = errors.New("packets arrive, but not at the program")
		}
		h.transmitsInXDP = fault == nil
		if fault != nil {
			p.attachAs(h, i, bpf.HookTC, fmt.Sprintf("no %s here: %v", h.kind, fault))
			p.restoreModes()
		}
	}
}

func (p *plane) missesPackets(h *hook, i kernel.Interface) bool {
	if h.proven {
		return false
	}
	missedBefore := h.missed
	h.missed = i.PacketsReceived() >= h.receivedBefore+missedPackets
	h.proven = p.datapath.Proven(i.Index)
	return missedBefore && h.missed && !h.proven
}

// transmitFault says why the driver would lose the frames that XDP redirects.
func (p *plane) transmitFault(h *hook, i kernel.Interface) error {
	if h.kind != bpf.HookXDP {
		return nil
	}
	features, err := i.XDPFeatures()
	switch {
	case err == nil && !features.CanForward():
		return errors.New("the driver cannot both redirect and transmit XDP frames")
	case err == nil || h.transmitsInXDP || p.config.Hook != "auto":
		return nil
	case errors.Is(err, errors.ErrUnsupported):
		return errors.New("before Linux 6.3, drivers do not say whether they can transmit XDP frames; --hook xdp insists")
	}
	return err
}

func (p *plane) noteSilence(h *hook, name string, silent bool) {
	if silent && !h.silent {
		p.log.Error("the datapath is attached, but packets do not reach it: the kernel alone routes there", "interface", name)
	}
	h.silent = silent
}
