package daemon

import (
	"errors"
	"fmt"

	"meshflow/agent/internal/kernel"
	"meshflow/bpf"
)

// A hook has failed if it has missed this many packets at two checks in a row. At one, they may have been under way.
const missedPackets = 4

// A proof follows whether an interface's packets reach the program at its hook.
type proof struct {
	proven bool // some have

	inXDP, inTC uint32 // the programs' counts at the last check
	received    uint64 // the interface's, when the program was attached
	missed      int64
}

// update reports whether the hook misses packets. received is read only until tc has seen one.
func (f *proof) update(kind bpf.Hook, inXDP, inTC uint32, received func() uint64) (fails bool) {
	newInXDP, newInTC := int64(inXDP-f.inXDP), int64(inTC-f.inTC)
	missedBefore := f.missed
	f.inXDP, f.inTC = inXDP, inTC
	switch {
	case kind != bpf.HookTC: // tc stands behind XDP
		f.proven = f.proven || newInXDP > 0
		f.missed = max(0, f.missed+newInTC-newInXDP)
	case f.proven || newInTC > 0:
		f.proven, f.missed = true, 0
	default:
		f.missed = int64(received() - f.received)
	}
	return min(missedBefore, f.missed) >= missedPackets
}

func (p *plane) beginProof(h *hook, i kernel.Interface) {
	h.proof = proof{received: i.PacketsReceived()}
	h.proof.inXDP, h.proof.inTC = p.datapath.Arrivals(i.Index)
}

// proveHooks trades XDP for tc where it does not do its job, and notes where tc does not either.
func (p *plane) proveHooks() {
	for name, h := range p.hooks {
		i := p.interfaces[name]
		if h.kind == "" || !i.Up {
			continue
		}
		inXDP, inTC := p.datapath.Arrivals(i.Index)
		fails := h.proof.update(h.kind, inXDP, inTC, i.PacketsReceived)
		if h.kind == bpf.HookTC {
			p.noteSilence(h, name, fails && i.Ethernet) // WireGuard counts packets of its own, which no hook sees
			continue
		}
		if fails {
			p.mendHooks() // someone may have removed the program, which is no fault of the driver's
		}
		fault := p.transmitFault(h, i)
		if fails && h.proof.missed > 0 {
			fault = errors.New("packets arrive, but not at the program")
		}
		h.transmitsInXDP = fault == nil
		if fault != nil {
			p.attachAs(h, i, bpf.HookTC, fmt.Sprintf("no %s here: %v", h.kind, fault))
			p.restoreModes()
		}
	}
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
