package bpf

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// OtherFilters names a tc filter or tcx program of someone else's in each direction of an interface, or has "" there.
type OtherFilters struct {
	Ingress, Egress string
	// Ahead is one that runs before the datapath, and so can keep packets from it.
	Ahead string
}

// OtherFilters looks for them. hasQdisc says whether the interface has an ingress or clsact qdisc, without which it has no tc filters.
func (d *Datapath) OtherFilters(ifindex int, hasQdisc bool) (others OtherFilters, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	a := d.interfaces[ifindex]
	if a == nil || a.holds == nil {
		return others, nil
	}
	for s, name := range map[site]*string{siteIngress: &others.Ingress, siteEgress: &others.Egress} {
		found, err := a.holds.otherPrograms(s)
		if err == nil && hasQdisc {
			var filters []otherFilter
			filters, err = a.holds.otherFilters(s)
			found = append(found, filters...)
		}
		if err != nil {
			return others, fmt.Errorf("cannot list the %s filters: %w", s.name, err)
		}
		if len(found) == 0 {
			continue
		}
		*name = found[0].name
		if found[0].ahead && (s == siteIngress || others.Ahead == "") {
			others.Ahead = found[0].name
		}
	}
	return others, nil
}

type otherFilter struct {
	name  string
	ahead bool
}

// otherPrograms lists those at a tcx site, in the order in which they run.
func (h *holds) otherPrograms(s site) (others []otherFilter, err error) {
	ours := h.links[s]
	if ours == nil { // before Linux 6.6
		return nil, nil
	}
	list, err := link.QueryPrograms(link.QueryOptions{Target: h.ifindex, Attach: s.direction})
	if err != nil {
		return nil, err
	}
	info, err := ours.Info()
	if err != nil {
		return nil, err
	}
	ahead := true
	for _, p := range list.Programs {
		if p.ID == info.Program {
			ahead = false
		} else {
			others = append(others, otherFilter{describeProgram(s, p.ID), ahead})
		}
	}
	return others, nil
}

func describeProgram(s site, id ebpf.ProgramID) string {
	return fmt.Sprintf("the tcx %s program with id %d", s.name, id)
}

// otherFilters lists those of every kind, where netlink.FilterList leaves out the kinds that it does not know.
func (h *holds) otherFilters(s site) (others []otherFilter, err error) {
	request := nl.NewNetlinkRequest(unix.RTM_GETTFILTER, unix.NLM_F_DUMP)
	request.AddData(&nl.TcMsg{Ifindex: int32(h.ifindex), Parent: s.parent})
	err = request.ExecuteIter(unix.NETLINK_ROUTE, unix.RTM_NEWTFILTER, func(message []byte) bool {
		priority, _ := netlink.MajorMinor(nl.DeserializeTcMsg(message).Info)
		attributes, _ := nl.ParseRouteAttrAsMap(message[nl.SizeofTcMsg:]) // the kernel has written them
		kind := unix.ByteSliceToString(attributes[nl.TCA_KIND].Value)
		if priority != filterPriority || kind != "bpf" {
			name := fmt.Sprintf("the tc %s filter %s, pref %d", s.name, kind, priority)
			others = append(others, otherFilter{name, h.filters[s] && priority < filterPriority})
		}
		return len(others) == 0 // the first will do
	})
	if errors.Is(err, netlink.ErrDumpInterrupted) {
		others = append(others, otherFilter{name: fmt.Sprintf("a tc %s filter that is being changed", s.name)})
		err = nil
	}
	return others, err
}

// hasOtherFilters also says so when in doubt.
func (h *holds) hasOtherFilters() bool {
	return slices.ContainsFunc([]site{siteIngress, siteEgress}, func(s site) bool {
		others, err := h.otherFilters(s)
		return len(others) > 0 || err != nil
	})
}
