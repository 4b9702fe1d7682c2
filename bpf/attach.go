package bpf

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"
)

// Hook is where the datapath gets an interface's incoming packets. It always gets outgoing ones in tc.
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
	Port  uint32 // a switch port's number, or flowtable.PortUnknownNeighbor for a mesh interface
	Bare  bool   // without Ethernet headers; needs HookTC
	Hook  Hook
}

// An attachment is an interface with the programs on it.
type attachment struct {
	Interface
	hooks   *hookSet
	adopted bool // the programs are still those of the previous daemon
}

func (i Interface) flags() cPortFlag {
	switch {
	case i.Bare:
		return cPortFlagPORT_L3 | cPortFlagPORT_KERNEL
	case i.Hook == HookXDP:
		return cPortFlagPORT_XDP
	case i.Hook == HookXDPGeneric:
		return cPortFlagPORT_XDP | cPortFlagPORT_GENERIC
	}
	return 0
}

// Adopt reports whether the previous daemon's programs run on an interface. They go on
// until Attach replaces them. Adopting all interfaces before attaching any
// keeps packets that cross from one to another from passing the tables twice.
func (d *Datapath) Adopt(i Interface) (bool, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if a := d.interfaces[i.Index]; a != nil {
		return a.adopted, nil
	}
	h := openHooks(d.options.PinDir, i.Index)
	if !slices.ContainsFunc(attachPoints, h.attached) {
		return false, h.detachAll()
	}
	switch {
	case h.attached(pointXDP):
		i.Hook = HookXDP
	case h.attached(pointXDPGeneric):
		i.Hook = HookXDPGeneric
	default:
		i.Hook = HookTC
	}
	return true, d.register(&attachment{Interface: i, hooks: h, adopted: true})
}

// Attach starts to serve an interface, or replaces the programs on one that is
// served or adopted. On failure an interface that was neither is left as it was.
func (d *Datapath) Attach(i Interface) error {
	if _, err := d.Adopt(i); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	old := d.interfaces[i.Index]
	a := &attachment{Interface: i}
	if old != nil {
		a.hooks = old.hooks
	} else {
		a.hooks = openHooks(d.options.PinDir, i.Index)
	}
	err := d.attachPrograms(a)
	if err == nil {
		return d.register(a)
	}
	if old == nil {
		return errors.Join(err, a.hooks.detachAll())
	}
	return err
}

// register writes an interface to the maps. Until then the programs pass its packets to the kernel.
func (d *Datapath) register(a *attachment) error {
	d.interfaces[a.Index] = a
	d.writeInterface(a)
	d.writePorts(d.ports)
	return d.publish()
}

func (d *Datapath) writeInterface(a *attachment) {
	record := cInterface{Port: uint16(a.Port), Zone: d.zoneOf(a.Index), Mac: a.MAC, Flags: uint16(d.flagsOf(a))}
	d.put(cMapInterfaces, uint32(a.Index), &record)
}

// Arrivals counts an interface's packets as they reach the programs, and wraps around. Where XDP works,
// tc sees none that XDP has not. Some drivers accept an XDP program and never run it, or do not tell it the interface.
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
	d.writePorts(d.ports)
	return errors.Join(d.publish(), a.hooks.detachAll())
}

// programs names the program for each attach point that the interface needs.
func (i Interface) programs() map[attachPoint]string {
	switch {
	case i.Bare:
		return map[attachPoint]string{pointIngress: "l3_ingress", pointEgress: "l3_egress"}
	case i.Hook == HookTC:
		return map[attachPoint]string{pointIngress: "tc_ingress", pointEgress: "tc_egress"}
	case i.Hook == HookXDPGeneric:
		return map[attachPoint]string{pointXDPGeneric: "xdp_ingress", pointIngress: "tc_handover", pointEgress: "tc_egress"}
	}
	return map[attachPoint]string{pointXDP: "xdp_ingress", pointIngress: "tc_handover", pointEgress: "tc_egress"}
}

// attachPrograms attaches the new programs before it detaches unneeded ones, so that the interface is never without a program.
func (d *Datapath) attachPrograms(a *attachment) error {
	programs := a.programs()
	if err := d.loadHook("tc", programs[pointIngress], programs[pointEgress]); err != nil {
		return err
	}
	for wanted, other := range map[attachPoint]attachPoint{pointXDP: pointXDPGeneric, pointXDPGeneric: pointXDP} {
		if programs[wanted] == "" {
			continue
		}
		if err := d.loadHook("xdp", programs[wanted]); err != nil {
			return err
		}
		if err := a.hooks.detach(other); err != nil { // the kernel allows only one mode at a time
			return err
		}
	}
	defer func() { _ = a.hooks.pin() }() // the programs also run unpinned; Mend tries again, and reports it
	for _, point := range attachPoints {
		if programs[point] == "" {
			continue
		}
		if err := a.hooks.attach(point, d.loaded[programs[point]]); err != nil {
			return err
		}
	}
	var err error
	for _, point := range attachPoints {
		if programs[point] == "" {
			err = errors.Join(err, a.hooks.detach(point))
		}
	}
	return err
}

// Mend restores the hooks and pins that someone else has removed. It returns
// the indexes of the interfaces that had lost a hook.
func (d *Datapath) Mend() (restored []int, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	err = d.pin()
	for index, a := range d.interfaces {
		if a.adopted {
			continue
		}
		intact := true
		for point := range a.programs() {
			intact = intact && a.hooks.attached(point)
		}
		if intact {
			err = errors.Join(err, a.hooks.pin())
		} else if e := d.attachPrograms(a); e == nil {
			restored = append(restored, index)
		} else if !errors.Is(e, unix.ENODEV) {
			err = errors.Join(err, e)
		}
	}
	return restored, err
}
