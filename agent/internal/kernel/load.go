package kernel

import (
	"math"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
)

// Traffic is what an interface has carried, and what waits for it.
type Traffic struct {
	TxBytes, RxBytes uint64
	QueuePackets     uint32
}

func (i Interface) link() netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: i.Index}}
}

// Statistics returns an interface's counters, or zeros if it has gone.
func Statistics(ifindex int) netlink.LinkStatistics {
	link, err := netlink.LinkByIndex(ifindex)
	if err != nil || link.Attrs().Statistics == nil {
		return netlink.LinkStatistics{}
	}
	return *link.Attrs().Statistics
}

// Traffic reads the counters of an interface and of its root qdisc. For a wireless one it adds what waits in the Wi-Fi stack.
func (i Interface) Traffic(wireless bool) (t Traffic, err error) {
	link, err := netlink.LinkByIndex(i.Index)
	if err != nil {
		return t, err
	}
	if s := link.Attrs().Statistics; s != nil {
		t.TxBytes, t.RxBytes = s.TxBytes, s.RxBytes
	}
	qdiscs, _ := netlink.QdiscList(link) // a kernel without traffic control shows no queue
	for _, q := range qdiscs {
		if a := q.Attrs(); a.Parent == netlink.HANDLE_ROOT && a.Statistics != nil && a.Statistics.Queue != nil {
			t.QueuePackets = a.Statistics.Queue.Qlen
		}
	}
	if wireless {
		waiting, _ := i.RadioQueuePackets() // none, if the driver does not tell
		t.QueuePackets += waiting
	}
	return t, nil
}

// SpeedKbps returns the speed of a cable, or 0 if the driver does not know it.
func (i Interface) SpeedKbps() uint32 {
	mbps, err := new(ethtool.EthtoolCmd).CmdGet(i.Name)
	if err != nil || mbps == math.MaxUint16 || mbps > math.MaxUint32/1000 {
		return 0
	}
	return 1000 * mbps
}
