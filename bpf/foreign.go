package bpf

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// ForeignFilters names a foreign tc filter or tcx program in each direction of an interface, or has "" there.
type ForeignFilters struct {
	Ingress, Egress string
	// Ahead is one that runs before the datapath, and so can keep packets from it.
	Ahead string
}

// ForeignFilters lists an interface's foreign filters. hasQdisc says whether it has an ingress or clsact qdisc, which tc filters need.
func (d *Datapath) ForeignFilters(ifindex int, hasQdisc bool) (foreign ForeignFilters, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	a := d.interfaces[ifindex]
	if a == nil {
		return foreign, nil
	}
	for point, name := range map[attachPoint]*string{pointIngress: &foreign.Ingress, pointEgress: &foreign.Egress} {
		found, err := a.hooks.foreignPrograms(point)
		if err == nil && hasQdisc {
			var filters []foreignFilter
			filters, err = a.hooks.foreignFilters(point)
			found = append(found, filters...)
		}
		if err != nil {
			return foreign, fmt.Errorf("cannot list the %s filters: %w", point.name, err)
		}
		if len(found) == 0 {
			continue
		}
		*name = found[0].name
		if found[0].ahead && (point == pointIngress || foreign.Ahead == "") {
			foreign.Ahead = found[0].name
		}
	}
	return foreign, nil
}

type foreignFilter struct {
	name  string
	ahead bool
}

// foreignPrograms lists the foreign tcx programs at an attach point, in the order in which they run.
func (h *hookSet) foreignPrograms(point attachPoint) (foreign []foreignFilter, err error) {
	ours := h.links[point]
	if ours == nil { // before Linux 6.6
		return nil, nil
	}
	list, err := link.QueryPrograms(link.QueryOptions{Target: h.ifindex, Attach: point.direction})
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
			foreign = append(foreign, foreignFilter{fmt.Sprintf("the tcx %s program with id %d", point.name, p.ID), ahead})
		}
	}
	return foreign, nil
}

// foreignFilters returns the first foreign tc filter, of any kind. netlink.FilterList would omit the kinds that it does not know.
func (h *hookSet) foreignFilters(point attachPoint) (foreign []foreignFilter, err error) {
	request := nl.NewNetlinkRequest(unix.RTM_GETTFILTER, unix.NLM_F_DUMP)
	request.AddData(&nl.TcMsg{Ifindex: int32(h.ifindex), Parent: point.parent})
	err = request.ExecuteIter(unix.NETLINK_ROUTE, unix.RTM_NEWTFILTER, func(message []byte) bool {
		priority, _ := netlink.MajorMinor(nl.DeserializeTcMsg(message).Info)
		attributes, _ := nl.ParseRouteAttrAsMap(message[nl.SizeofTcMsg:]) // the kernel has written them
		kind := unix.ByteSliceToString(attributes[nl.TCA_KIND].Value)
		if priority != filterPriority || kind != "bpf" {
			name := fmt.Sprintf("the tc %s filter %s, pref %d", point.name, kind, priority)
			foreign = append(foreign, foreignFilter{name, h.filters[point] && priority < filterPriority})
		}
		return len(foreign) == 0 // the first will do
	})
	if errors.Is(err, netlink.ErrDumpInterrupted) {
		foreign = append(foreign, foreignFilter{name: fmt.Sprintf("a tc %s filter that is being changed", point.name)})
		err = nil
	}
	return foreign, err
}

// hasForeignFilters also returns true if the filters cannot be listed.
func (h *hookSet) hasForeignFilters() bool {
	return slices.ContainsFunc([]attachPoint{pointIngress, pointEgress}, func(point attachPoint) bool {
		foreign, err := h.foreignFilters(point)
		return len(foreign) > 0 || err != nil
	})
}
