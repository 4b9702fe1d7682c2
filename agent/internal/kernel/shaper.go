package kernel

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// ShapedKbps returns the rate that the interface's qdiscs let it send at, or 0.
func (i Interface) ShapedKbps() uint32 {
	if i.Shaper == "" {
		return 0
	}
	return shapedKbps(i.link())
}

// IngressShapedKbps returns the rate of the ifb device to which all that arrives is redirected, as SQM does, or 0.
func (i Interface) IngressShapedKbps() uint32 {
	// This parent names the one chain of an ingress qdisc as well as clsact's.
	filters, _ := netlink.FilterList(i.link(), netlink.HANDLE_MIN_INGRESS) // the rate then stays unknown
	for _, filter := range filters {
		for _, action := range actionsOnAllPackets(filter) {
			mirred, ok := action.(*netlink.MirredAction)
			if !ok || mirred.MirredAction != netlink.TCA_EGRESS_REDIR {
				continue
			}
			if target, err := netlink.LinkByIndex(mirred.Ifindex); err == nil && target.Type() == "ifb" {
				return shapedKbps(target)
			}
		}
	}
	return 0
}

// actionsOnAllPackets returns none for a filter that picks only some packets.
func actionsOnAllPackets(filter netlink.Filter) []netlink.Action {
	switch f := filter.(type) {
	case *netlink.MatchAll:
		return f.Actions
	case *netlink.U32:
		if f.Sel != nil && !slices.ContainsFunc(f.Sel.Keys, func(key netlink.TcU32Key) bool { return key.Mask != 0 }) {
			return f.Actions
		}
	}
	return nil
}

func shapedKbps(link netlink.Link) uint32 {
	qdiscs, _ := netlink.QdiscList(link) // the rate then stays unknown
	at := slices.IndexFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Attrs().Parent == netlink.HANDLE_ROOT })
	if at < 0 {
		return 0
	}
	root := qdiscs[at]
	bytesPerSecond := qdiscRate(link, root)
	if root.Type() == "mq" {
		bytesPerSecond = multiqueueRate(link, root, qdiscs)
	}
	return uint32(min(bytesPerSecond/125, math.MaxUint32))
}

// multiqueueRate adds up the shapers of the transmit queues. One queue without a shaper leaves the interface unlimited.
func multiqueueRate(link netlink.Link, root netlink.Qdisc, qdiscs []netlink.Qdisc) (sum uint64) {
	for _, q := range qdiscs {
		if q == root || majorOf(q.Attrs().Parent) != majorOf(root.Attrs().Handle) {
			continue
		}
		rate := qdiscRate(link, q)
		if rate == 0 {
			return 0
		}
		sum += rate
	}
	return sum
}

func majorOf(handle uint32) uint32 { return handle >> 16 }

// qdiscRate is in bytes a second, and 0 for a qdisc that sets no limit.
func qdiscRate(link netlink.Link, qdisc netlink.Qdisc) uint64 {
	switch q := qdisc.(type) {
	case *netlink.Tbf:
		return q.Rate
	case *netlink.Netem:
		return q.Rate64
	case *netlink.Htb:
		return htbRate(link, q)
	}
	if qdisc.Type() == "cake" || qdisc.Type() == "cake_mq" { // which shares one rate among all transmit queues
		return cakeRate(qdisc.Attrs())
	}
	return 0
}

func htbRate(link netlink.Link, htb *netlink.Htb) (sum uint64) {
	classes, _ := netlink.ClassList(link, netlink.HANDLE_NONE) // the rate then stays unknown
	for _, class := range classes {
		c, ok := class.(*netlink.HtbClass)
		if ok && c.Parent == netlink.HANDLE_ROOT && majorOf(c.Handle) == majorOf(htb.Handle) {
			sum += c.Ceil
		}
	}
	return sum
}

// tcaCakeBaseRate64 is the attribute of cake's bandwidth in bytes a second, from linux/pkt_sched.h. 0 is "unlimited".
const tcaCakeBaseRate64 = 2

// cakeRate asks the kernel itself, because the netlink package leaves cake's options out.
func cakeRate(cake *netlink.QdiscAttrs) uint64 {
	request := nl.NewNetlinkRequest(unix.RTM_GETQDISC, unix.NLM_F_DUMP)
	request.AddData(&nl.TcMsg{Ifindex: int32(cake.LinkIndex)})
	messages, _ := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWQDISC) // the rate then stays unknown
	for _, message := range messages {
		header := nl.DeserializeTcMsg(message)
		if int(header.Ifindex) != cake.LinkIndex || header.Parent != cake.Parent {
			continue
		}
		if rate := attribute(message, header.Len(), nl.TCA_OPTIONS, tcaCakeBaseRate64); len(rate) == 8 {
			return binary.NativeEndian.Uint64(rate)
		}
	}
	return 0
}
