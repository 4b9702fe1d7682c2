package bpf

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A site is a place on an interface where a program can run.
type site struct {
	name      string
	mode      link.XDPAttachFlags // for XDP
	direction ebpf.AttachType     // for tcx
	parent    uint32              // for clsact
}

var (
	siteXDP        = site{name: "xdp", mode: link.XDPDriverMode}
	siteXDPGeneric = site{name: "xdp_generic", mode: link.XDPGenericMode}
	siteIngress    = site{name: "ingress", direction: ebpf.AttachTCXIngress, parent: netlink.HANDLE_MIN_INGRESS}
	siteEgress     = site{name: "egress", direction: ebpf.AttachTCXEgress, parent: netlink.HANDLE_MIN_EGRESS}

	sites = []site{siteXDP, siteXDPGeneric, siteIngress, siteEgress}
)

// holds are the programs on one interface. With a folder on bpffs they outlast
// the process: links are pinned there, and an empty folder stands for each
// thing that cannot be pinned, a clsact filter or the qdisc that we added.
type holds struct {
	ifindex  int
	dir      string // or ""
	links    map[site]link.Link
	filters  map[site]bool
	ownQdisc bool
}

const qdiscNote = "clsact_qdisc"

func (s site) filterNote() string { return "clsact_" + s.name }

// openHolds finds what a predecessor has left in dir.
func openHolds(ifindex int, dir string) *holds {
	h := &holds{ifindex: ifindex, dir: dir, links: map[site]link.Link{}, filters: map[site]bool{}}
	if dir == "" {
		return h
	}
	for _, s := range sites {
		if l, err := link.LoadPinnedLink(filepath.Join(dir, s.name), nil); err == nil {
			h.links[s] = l
		}
		h.filters[s] = exists(filepath.Join(dir, s.filterNote()))
	}
	h.ownQdisc = exists(filepath.Join(dir, qdiscNote))
	return h
}

// place runs program at a site. It takes the place of the one there without missing a packet.
func (h *holds) place(s site, program *ebpf.Program) (err error) {
	if l := h.links[s]; l != nil && h.attached(s) {
		return l.Update(program)
	}
	if h.filters[s] {
		return h.placeFilter(s, program)
	}
	if err := h.release(s); err != nil {
		return err
	}
	var l link.Link
	if s.mode != 0 {
		l, err = link.AttachXDP(link.XDPOptions{Program: program, Interface: h.ifindex, Flags: s.mode})
	} else {
		// First, because another program's verdict could keep packets from ours. Ours lets the others run on.
		l, err = link.AttachTCX(link.TCXOptions{Program: program, Interface: h.ifindex, Attach: s.direction, Anchor: link.Head()})
		if errors.Is(err, ebpf.ErrNotSupported) { // before Linux 6.6
			return h.placeFilter(s, program)
		}
	}
	if err != nil {
		return fmt.Errorf("attach to %s: %w", s.name, err)
	}
	h.links[s] = l
	return nil
}

func (h *holds) qdisc() netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: h.ifindex, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
}

// filterPriority is fixed, so that a filter replaces its predecessor.
const filterPriority = 0x6d66

func (h *holds) filter(s site, fd int) netlink.Filter {
	return &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: h.ifindex, Parent: s.parent, Handle: 1, Priority: filterPriority, Protocol: unix.ETH_P_ALL},
		Fd:          fd, Name: "meshflow", DirectAction: true,
	}
}

func (h *holds) placeFilter(s site, program *ebpf.Program) error {
	if err := netlink.QdiscAdd(h.qdisc()); err == nil {
		h.ownQdisc = true
	} else if !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("add the clsact qdisc (OpenWrt: install kmod-sched-core): %w", err)
	} else if h.hasIngressQdisc() { // it would take our egress filter for a second ingress filter
		return errors.New("the interface has an ingress qdisc, which before Linux 6.6 leaves no room for the datapath: " +
			"have its owner use a clsact qdisc")
	}
	if err := netlink.FilterReplace(h.filter(s, program.FD())); err != nil {
		return fmt.Errorf("add a tc filter (OpenWrt: install kmod-sched-bpf): %w", err)
	}
	h.filters[s] = true
	return nil
}

func (h *holds) hasIngressQdisc() bool {
	qdiscs, _ := netlink.QdiscList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: h.ifindex}}) // adding the filter then fails too
	return slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "ingress" })
}

// attached reports whether our program is still at a site.
func (h *holds) attached(s site) bool {
	if h.filters[s] {
		filters, _ := netlink.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: h.ifindex}}, s.parent) // in doubt, attach again
		return slices.ContainsFunc(filters, func(f netlink.Filter) bool { return f.Attrs().Priority == filterPriority })
	}
	if h.links[s] == nil {
		return false
	}
	info, err := h.links[s].Info()
	if err != nil {
		return false
	}
	xdp, tcx := info.XDP(), info.TCX()
	return xdp != nil && int(xdp.Ifindex) == h.ifindex || tcx != nil && int(tcx.Ifindex) == h.ifindex
}

// pin puts into the folder whatever is missing there.
func (h *holds) pin() (err error) {
	if h.dir == "" {
		return nil
	}
	note := func(name string, holds bool) {
		if holds {
			err = errors.Join(err, os.MkdirAll(filepath.Join(h.dir, name), 0o700))
		}
	}
	note(qdiscNote, h.ownQdisc)
	for _, s := range sites {
		note(s.filterNote(), h.filters[s])
		if l := h.links[s]; l != nil {
			err = errors.Join(err, keepPinned(l, filepath.Join(h.dir, s.name)))
		}
	}
	return err
}

// release takes our program, if any, from a site.
func (h *holds) release(s site) (err error) {
	if l := h.links[s]; l != nil {
		_ = l.Detach() // or else closing does it, but only once the kernel has freed the pin
		err = l.Close()
	} else if h.filters[s] && h.attached(s) {
		err = netlink.FilterDel(h.filter(s, -1))
	}
	delete(h.links, s)
	delete(h.filters, s)
	if h.dir == "" {
		return err
	}
	return errors.Join(err, os.RemoveAll(filepath.Join(h.dir, s.name)), os.RemoveAll(filepath.Join(h.dir, s.filterNote())))
}

// releaseAll leaves the interface, which may have vanished, as it was.
func (h *holds) releaseAll() (err error) {
	for _, s := range sites {
		err = errors.Join(err, h.release(s))
	}
	// Someone may have added filters to our qdisc, or put one of their own in its place.
	if h.ownQdisc && !h.hasOtherFilters() && !h.hasIngressQdisc() {
		// Which of these says that it has gone already depends on the kernel.
		if e := netlink.QdiscDel(h.qdisc()); !errors.Is(e, unix.ENODEV) && !errors.Is(e, unix.ENOENT) && !errors.Is(e, unix.EINVAL) {
			err = errors.Join(err, e)
		}
	}
	return errors.Join(err, os.RemoveAll(h.dir))
}

// close frees the descriptors. What is pinned stays attached.
func (h *holds) close() (err error) {
	for _, l := range h.links {
		err = errors.Join(err, l.Close())
	}
	return err
}
