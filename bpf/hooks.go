package bpf

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// An attachPoint is a place on an interface where a program can run.
type attachPoint struct {
	name      string
	mode      link.XDPAttachFlags // for XDP
	direction ebpf.AttachType     // for tcx
	parent    uint32              // for clsact
}

var (
	pointXDP        = attachPoint{name: "xdp", mode: link.XDPDriverMode}
	pointXDPGeneric = attachPoint{name: "xdp_generic", mode: link.XDPGenericMode}
	pointIngress    = attachPoint{name: "ingress", direction: ebpf.AttachTCXIngress, parent: netlink.HANDLE_MIN_INGRESS}
	pointEgress     = attachPoint{name: "egress", direction: ebpf.AttachTCXEgress, parent: netlink.HANDLE_MIN_EGRESS}

	attachPoints = []attachPoint{pointXDP, pointXDPGeneric, pointIngress, pointEgress}
)

// A hookSet is our programs on one interface. With a directory on bpffs they outlast
// the process: links are pinned there, and an empty directory is the marker for each
// thing that cannot be pinned, a clsact filter or the qdisc that we added.
type hookSet struct {
	ifindex  int
	dir      string // or ""
	links    map[attachPoint]link.Link
	filters  map[attachPoint]bool
	ownQdisc bool
}

const qdiscMarker = "clsact_qdisc"

func (point attachPoint) filterMarker() string { return "clsact_" + point.name }

// openHooks returns an interface's hooks, with those that the previous daemon has left in pinDir.
func openHooks(pinDir string, ifindex int) *hookSet {
	h := &hookSet{ifindex: ifindex, links: map[attachPoint]link.Link{}, filters: map[attachPoint]bool{}}
	if pinDir == "" {
		return h
	}
	h.dir = filepath.Join(pinDir, hooksDir, strconv.Itoa(ifindex))
	for _, point := range attachPoints {
		if l, err := link.LoadPinnedLink(filepath.Join(h.dir, point.name), nil); err == nil {
			h.links[point] = l
		}
		h.filters[point] = exists(filepath.Join(h.dir, point.filterMarker()))
	}
	h.ownQdisc = exists(filepath.Join(h.dir, qdiscMarker))
	return h
}

// attach runs program at an attach point. It replaces our program there atomically.
func (h *hookSet) attach(point attachPoint, program *ebpf.Program) (err error) {
	if l := h.links[point]; l != nil && h.attached(point) {
		return l.Update(program)
	}
	if h.filters[point] {
		return h.attachFilter(point, program)
	}
	if err := h.detach(point); err != nil {
		return err
	}
	var l link.Link
	if point.mode != 0 {
		l, err = link.AttachXDP(link.XDPOptions{Program: program, Interface: h.ifindex, Flags: point.mode})
	} else {
		// First, because another program's verdict could keep packets from ours. Ours lets the others run on.
		l, err = link.AttachTCX(link.TCXOptions{Program: program, Interface: h.ifindex, Attach: point.direction, Anchor: link.Head()})
		if errors.Is(err, ebpf.ErrNotSupported) { // before Linux 6.6
			return h.attachFilter(point, program)
		}
	}
	if err != nil {
		return fmt.Errorf("attach to %s: %w", point.name, err)
	}
	h.links[point] = l
	return nil
}

func (h *hookSet) qdisc() netlink.Qdisc {
	attrs := netlink.QdiscAttrs{LinkIndex: h.ifindex, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}
	return &netlink.Clsact{QdiscAttrs: attrs}
}

func (h *hookSet) device() netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: h.ifindex}}
}

// filterPriority is fixed, so that a new filter replaces the previous daemon's.
const filterPriority = 0x6d66

func (h *hookSet) filter(point attachPoint, fd int) netlink.Filter {
	attrs := netlink.FilterAttrs{LinkIndex: h.ifindex, Parent: point.parent, Handle: 1, Priority: filterPriority, Protocol: unix.ETH_P_ALL}
	return &netlink.BpfFilter{FilterAttrs: attrs, Fd: fd, Name: "meshflow", DirectAction: true}
}

func (h *hookSet) attachFilter(point attachPoint, program *ebpf.Program) error {
	if err := netlink.QdiscAdd(h.qdisc()); err == nil {
		h.ownQdisc = true
	} else if !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("add the clsact qdisc (OpenWrt: install kmod-sched-core): %w", err)
	} else if h.hasIngressQdisc() { // it would take our egress filter for a second ingress filter
		return errors.New("the interface has an ingress qdisc, which before Linux 6.6 leaves no room for the datapath: " +
			"have its owner use a clsact qdisc")
	}
	if err := netlink.FilterReplace(h.filter(point, program.FD())); err != nil {
		return fmt.Errorf("add a tc filter (OpenWrt: install kmod-sched-bpf): %w", err)
	}
	h.filters[point] = true
	return nil
}

func (h *hookSet) hasIngressQdisc() bool {
	qdiscs, _ := netlink.QdiscList(h.device()) // adding the filter then fails too
	return slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "ingress" })
}

// attached reports whether our program is still at an attach point.
func (h *hookSet) attached(point attachPoint) bool {
	if h.filters[point] {
		filters, _ := netlink.FilterList(h.device(), point.parent) // in doubt, attach again
		return slices.ContainsFunc(filters, func(f netlink.Filter) bool { return f.Attrs().Priority == filterPriority })
	}
	if h.links[point] == nil {
		return false
	}
	info, err := h.links[point].Info()
	if err != nil {
		return false
	}
	xdp, tcx := info.XDP(), info.TCX()
	return xdp != nil && int(xdp.Ifindex) == h.ifindex || tcx != nil && int(tcx.Ifindex) == h.ifindex
}

// pin creates the pins and markers that are missing.
func (h *hookSet) pin() (err error) {
	if h.dir == "" {
		return nil
	}
	mark := func(name string, present bool) {
		if present {
			err = errors.Join(err, os.MkdirAll(filepath.Join(h.dir, name), 0o700))
		}
	}
	mark(qdiscMarker, h.ownQdisc)
	for _, point := range attachPoints {
		mark(point.filterMarker(), h.filters[point])
		if l := h.links[point]; l != nil {
			err = errors.Join(err, ensurePinned(l, filepath.Join(h.dir, point.name)))
		}
	}
	return err
}

// detach removes our program, if any, from an attach point.
func (h *hookSet) detach(point attachPoint) (err error) {
	if l := h.links[point]; l != nil {
		_ = l.Detach() // or else closing does it, but only once the kernel has freed the pin
		err = l.Close()
	} else if h.filters[point] && h.attached(point) {
		err = netlink.FilterDel(h.filter(point, -1))
	}
	delete(h.links, point)
	delete(h.filters, point)
	if h.dir == "" {
		return err
	}
	return errors.Join(err, os.RemoveAll(filepath.Join(h.dir, point.name)), os.RemoveAll(filepath.Join(h.dir, point.filterMarker())))
}

// detachAll leaves the interface, which may have vanished, as it was.
func (h *hookSet) detachAll() (err error) {
	for _, point := range attachPoints {
		err = errors.Join(err, h.detach(point))
	}
	// Someone may have added filters to our qdisc, or put one of their own in its place.
	if h.ownQdisc && !h.hasForeignFilters() && !h.hasIngressQdisc() {
		// The error for a qdisc that has gone already depends on the kernel's version.
		if e := netlink.QdiscDel(h.qdisc()); !errors.Is(e, unix.ENODEV) && !errors.Is(e, unix.ENOENT) && !errors.Is(e, unix.EINVAL) {
			err = errors.Join(err, e)
		}
	}
	return errors.Join(err, os.RemoveAll(h.dir))
}

// close frees the descriptors. What is pinned stays attached.
func (h *hookSet) close() (err error) {
	for _, l := range h.links {
		err = errors.Join(err, l.Close())
	}
	return err
}
