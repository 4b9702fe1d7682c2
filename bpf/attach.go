package bpf

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"
)

// Hook is where an interface's incoming packets meet the datapath. Outgoing ones always do so in tc.
type Hook string

// Hooks.
const (
	HookXDP        Hook = "xdp"
	HookXDPGeneric Hook = "xdp-generic"
	HookTC         Hook = "tc"
)

// Interface is a network interface that the datapath serves.
type Interface struct {
	Index int
	MAC   [6]byte
	Port  uint32 // a switch port's number, or flowtable.PortStranger for a mesh interface
	Bare  bool   // without Ethernet headers; needs HookTC
	Hook  Hook
}

type attachment struct {
	Interface
	holds *holds // nil while no program is attached
	// adopted means that the programs are still a predecessor's.
	adopted bool
}

func (i Interface) flags() cPortFlag {
	switch {
	case i.Bare:
		return cPortFlagPORT_BARE
	case i.Hook == HookXDP:
		return cPortFlagPORT_XDP
	case i.Hook == HookXDPGeneric:
		return cPortFlagPORT_XDP | cPortFlagPORT_GENERIC
	}
	return 0
}

// Adopt reports whether a predecessor's programs run on an interface. They go on
// until Attach replaces them. Adopting all interfaces before attaching any
// keeps packets that cross from one to another from meeting the tables twice.
func (d *Datapath) Adopt(i Interface) (bool, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if a := d.interfaces[i.Index]; a != nil {
		return a.adopted, nil
	}
	h := holdsOf(d.options.PinDir, i.Index)
	if !slices.ContainsFunc(sites, h.attached) {
		return false, h.releaseAll()
	}
	switch i.Hook = HookTC; {
	case h.attached(siteXDP):
		i.Hook = HookXDP
	case h.attached(siteXDPGeneric):
		i.Hook = HookXDPGeneric
	}
	return true, d.serve(&attachment{Interface: i, holds: h, adopted: true})
}

// Attach starts to serve an interface, or replaces the programs on one that is
// served or adopted. On failure an interface that was neither is left as it was.
func (d *Datapath) Attach(i Interface) error {
	if _, err := d.Adopt(i); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	a, old := &attachment{Interface: i}, d.interfaces[i.Index]
	if old != nil {
		a.holds = old.holds
	} else {
		a.holds = holdsOf(d.options.PinDir, i.Index)
	}
	err := d.hookUp(a)
	if err == nil {
		return d.serve(a)
	} else if old == nil {
		return errors.Join(err, a.detach())
	}
	return err
}

// serve tells the programs about an interface. Until then they pass its packets.
func (d *Datapath) serve(a *attachment) error {
	d.interfaces[a.Index] = a
	d.stageInterface(a)
	d.stagePorts(d.ports)
	return d.publish()
}

func (d *Datapath) stageInterface(a *attachment) {
	record := cInterface{Port: uint16(a.Port), Zone: d.zoneOf(a.Index), Mac: a.MAC, Flags: uint16(d.flagsOf(a))}
	d.put(cMapInterfaces, uint32(a.Index), &record)
}

// Arrivals counts an interface's packets as they reach the programs, and wraps around. Where XDP does its job,
// tc sees none that XDP has not. Some drivers take an XDP program and never run it, or do not tell it the interface.
func (d *Datapath) Arrivals(index int) (inXDP, inTC uint32) {
	for _, counts := range perCPU[cArrivals](d.maps[cMapArrivals], uint32(index)%uint32(cLimitARRIVAL_SLOTS)) {
		inXDP += counts.InXdp
		inTC += counts.InTc
	}
	return inXDP, inTC
}

// Detach stops serving an interface, which may have vanished already.
func (d *Datapath) Detach(index int) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	a := d.interfaces[index]
	if a == nil {
		return nil
	}
	delete(d.interfaces, index)
	d.delete(cMapInterfaces, uint32(index))
	d.stagePorts(d.ports)
	return errors.Join(d.publish(), a.detach())
}

func (a *attachment) detach() error {
	if a.holds == nil {
		return nil
	}
	return a.holds.releaseAll()
}

// programs names the program for each site that the interface needs.
func (i Interface) programs() map[site]string {
	switch {
	case i.Bare:
		return map[site]string{siteIngress: "bare_ingress", siteEgress: "bare_egress"}
	case i.Hook == HookTC:
		return map[site]string{siteIngress: "tc_ingress", siteEgress: "tc_egress"}
	case i.Hook == HookXDPGeneric:
		return map[site]string{siteXDPGeneric: "xdp_ingress", siteIngress: "tc_handover", siteEgress: "tc_egress"}
	}
	return map[site]string{siteXDP: "xdp_ingress", siteIngress: "tc_handover", siteEgress: "tc_egress"}
}

// hookUp loads first and releases last, so that no packet finds the interface without a program.
func (d *Datapath) hookUp(a *attachment) error {
	programs := a.programs()
	if err := d.loadHook("tc", programs[siteIngress], programs[siteEgress]); err != nil {
		return err
	}
	for wanted, other := range map[site]site{siteXDP: siteXDPGeneric, siteXDPGeneric: siteXDP} {
		if programs[wanted] == "" {
			continue
		}
		if err := d.loadHook("xdp", programs[wanted]); err != nil {
			return err
		}
		if err := a.holds.release(other); err != nil { // the kernel allows only one mode at a time
			return err
		}
	}
	defer func() { _ = a.holds.pin() }() // they forward without; Mend tries again, and reports it
	for _, s := range sites {
		if programs[s] == "" {
			continue
		}
		if err := a.holds.place(s, d.loaded[programs[s]]); err != nil {
			return err
		}
	}
	var err error
	for _, s := range sites {
		if programs[s] == "" {
			err = errors.Join(err, a.holds.release(s))
		}
	}
	return err
}

// Mend puts back the hooks and pins that someone else has removed. It returns
// the indexes of the interfaces that had lost a hook.
func (d *Datapath) Mend() (mended []int, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	err = d.pin()
	for index, a := range d.interfaces {
		if a.holds == nil || a.adopted {
			continue
		}
		intact := true
		for s := range a.programs() {
			intact = intact && a.holds.attached(s)
		}
		if intact {
			err = errors.Join(err, a.holds.pin())
		} else if e := d.hookUp(a); e == nil {
			mended = append(mended, index)
		} else if !errors.Is(e, unix.ENODEV) {
			err = errors.Join(err, e)
		}
	}
	return mended, err
}
