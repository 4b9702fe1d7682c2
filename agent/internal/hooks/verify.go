package hooks

import (
	"errors"
	"fmt"

	"meshflow/agent/internal/kernel"
	"meshflow/bpf"
)

// A hook has failed if it has missed this many packets at two checks in a row. At one, they may have been under way.
const missedPackets = 4

// arrivals follows whether an interface's packets reach the program at its hook.
type arrivals struct {
	verified bool // some have

	inXDP, inTC uint32 // the programs' counts at the last check
	received    uint64 // the interface's, when the program was attached
	missed      int64
}

// update reports whether the hook misses packets. received is read only until tc has seen one.
func (a *arrivals) update(kind bpf.Hook, inXDP, inTC uint32, received func() uint64) (fails bool) {
	newInXDP, newInTC := int64(inXDP-a.inXDP), int64(inTC-a.inTC)
	missedBefore := a.missed
	a.inXDP, a.inTC = inXDP, inTC
	switch {
	case kind != bpf.HookTC: // tc stands behind XDP
		a.verified = a.verified || newInXDP > 0
		a.missed = max(0, a.missed+newInTC-newInXDP)
	case a.verified || newInTC > 0:
		a.verified, a.missed = true, 0
	default:
		a.missed = int64(received() - a.received)
	}
	return min(missedBefore, a.missed) >= missedPackets
}

func (m *Manager) resetArrivals(h *hook) {
	h.arrivals = arrivals{received: kernel.Statistics(h.index).RxPackets}
	h.arrivals.inXDP, h.arrivals.inTC = m.Datapath.Arrivals(h.index)
}

// verifyHooks falls back to tc where XDP misses packets or would lose them, and notes where tc misses them too.
func (m *Manager) verifyHooks() {
	for name, h := range m.hooks {
		i := m.interfaces.ByName[name]
		if h.kind == "" || !i.Up {
			continue
		}
		inXDP, inTC := m.Datapath.Arrivals(i.Index)
		fails := h.arrivals.update(h.kind, inXDP, inTC, func() uint64 { return kernel.Statistics(i.Index).RxPackets })
		if h.kind == bpf.HookTC {
			silent := fails && i.Ethernet // WireGuard counts packets of its own, which no hook sees
			if silent && !h.silent {
				m.log.Error("the datapath is attached, but packets do not reach it: the kernel alone routes there", "interface", name)
			}
			h.silent = silent
			continue
		}
		if fails {
			m.reattach() // someone may have removed the program, which is no fault of the driver's
		}
		fault := m.transmitFault(h, i)
		if fails && h.arrivals.missed > 0 {
			fault = errors.New("packets arrive, but not at the program")
		}
		h.transmitsInXDP = fault == nil
		if fault != nil {
			m.attach(h, i, bpf.HookTC, fmt.Sprintf("no %s here: %v", h.kind, fault))
			m.restoreModes()
		}
	}
}

// transmitFault says why the driver would lose the frames that XDP redirects.
func (m *Manager) transmitFault(h *hook, i kernel.Interface) error {
	if h.kind != bpf.HookXDP {
		return nil
	}
	features, err := i.XDPFeatures()
	switch {
	case err == nil && !features.CanForward():
		return errors.New("the driver cannot both redirect and transmit XDP frames")
	case err == nil || h.transmitsInXDP || m.config.Hook != "auto":
		return nil
	case errors.Is(err, errors.ErrUnsupported):
		return errors.New("before Linux 6.3, drivers do not say whether they can transmit XDP frames; --hook xdp insists")
	}
	return err
}
