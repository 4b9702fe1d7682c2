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

// Traffic reads the counters of an interface and of its root qdisc.
func (i Interface) Traffic() (t Traffic, err error) {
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
