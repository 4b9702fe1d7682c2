package bpf

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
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
	undo []func() error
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

// Attach starts to serve an interface that is not served yet. On failure the interface is left as it was.
func (d *Datapath) Attach(i Interface) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	a := &attachment{Interface: i}
	if err := d.hookUp(a); err != nil {
		return errors.Join(err, a.detach())
	}
	return d.serve(a)
}

// serve tells the programs about an interface. Until then they pass its packets.
func (d *Datapath) serve(a *attachment) error {
	d.interfaces[a.Index] = a
	d.put(cMapInterfaces, uint32(a.Index), &cInterface{Port: a.Port, Mac: a.MAC, Flags: uint16(a.flags())})
	d.stagePorts(d.ports)
	return d.publish()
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

func (d *Datapath) hookUp(a *attachment) error {
	ingress, egress := "tc_ingress", "tc_egress"
	if a.Bare {
		ingress, egress = "bare_ingress", "bare_egress"
	} else if a.Hook != HookTC {
		ingress = "tc_handover"
		if err := d.attachXDP(a); err != nil {
			return err
		}
	}
	if err := d.loadHook("tc", ingress, egress); err != nil {
		return err
	}
	if err := a.attachTC(d.loaded[ingress], ebpf.AttachTCXIngress, netlink.HANDLE_MIN_INGRESS); err != nil {
		return err
	}
	return a.attachTC(d.loaded[egress], ebpf.AttachTCXEgress, netlink.HANDLE_MIN_EGRESS)
}

func (d *Datapath) attachXDP(a *attachment) error {
	if err := d.loadHook("xdp", "xdp_ingress"); err != nil {
		return err
	}
	mode := link.XDPDriverMode
	if a.Hook == HookXDPGeneric {
		mode = link.XDPGenericMode
	}
	l, err := link.AttachXDP(link.XDPOptions{Program: d.loaded["xdp_ingress"], Interface: a.Index, Flags: mode})
	if err != nil {
		return fmt.Errorf("attach XDP: %w", err)
	}
	a.undo = append(a.undo, l.Close)
	return nil
}

func (a *attachment) attachTC(program *ebpf.Program, direction ebpf.AttachType, parent uint32) error {
	l, err := link.AttachTCX(link.TCXOptions{Program: program, Interface: a.Index, Attach: direction})
	if errors.Is(err, ebpf.ErrNotSupported) { // before Linux 6.6
		return a.attachClsact(program, parent)
	}
	if err != nil {
		return fmt.Errorf("attach tcx: %w", err)
	}
	a.undo = append(a.undo, l.Close)
	return nil
}

func (a *attachment) attachClsact(program *ebpf.Program, parent uint32) error {
	qdisc := &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: a.Index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
	if err := netlink.QdiscAdd(qdisc); err == nil {
		a.undo = append(a.undo, func() error { return netlink.QdiscDel(qdisc) })
	} else if !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("add the clsact qdisc (OpenWrt: install kmod-sched-core): %w", err)
	}
	// A fixed priority replaces the filter of a daemon that crashed.
	const priority = 0x6d66
	filter := &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: a.Index, Parent: parent, Handle: 1, Priority: priority, Protocol: unix.ETH_P_ALL},
		Fd:          program.FD(), Name: "meshflow", DirectAction: true,
	}
	if err := netlink.FilterReplace(filter); err != nil {
		return fmt.Errorf("add a tc filter (OpenWrt: install kmod-sched-bpf): %w", err)
	}
	a.undo = append(a.undo, func() error { return netlink.FilterDel(filter) })
	return nil
}

func (a *attachment) detach() error {
	var errs []error
	for _, undo := range slices.Backward(a.undo) {
		if err := undo(); !errors.Is(err, unix.ENODEV) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}
