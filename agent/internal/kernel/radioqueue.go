package kernel

import (
	"encoding/binary"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// RadioQueuePackets returns how many packets of a Wi-Fi interface wait in mac80211's transmit queues (TXQs), and
// whether the kernel tells. Such an interface has no qdisc. Drivers that queue in their firmware do not tell.
//
// The radio's own total is not used, because it includes the radio's other interfaces, such as an access point.
func (i Interface) RadioQueuePackets() (packets uint32, known bool) {
	family, err := netlink.GenlFamilyGet("nl80211")
	if err != nil {
		return 0, false
	}
	// An interface has one queue, for broadcasts. Each station has one for each traffic identifier (TID).
	var queues [][]byte
	for _, attributes := range askNl80211(family.ID, unix.NL80211_CMD_GET_INTERFACE, 0, i.Index) {
		queues = append(queues, attribute(attributes, 0, unix.NL80211_ATTR_TXQ_STATS))
	}
	for _, station := range askNl80211(family.ID, unix.NL80211_CMD_GET_STATION, unix.NLM_F_DUMP, i.Index) {
		tids, _ := nl.ParseRouteAttr(attribute(station, 0, unix.NL80211_ATTR_STA_INFO, unix.NL80211_STA_INFO_TID_STATS))
		for _, tid := range tids {
			queues = append(queues, attribute(tid.Value, 0, unix.NL80211_TID_STATS_TXQ_STATS))
		}
	}
	for _, statistics := range queues {
		if backlog := attribute(statistics, 0, unix.NL80211_TXQ_STATS_BACKLOG_PACKETS); len(backlog) == 4 {
			packets += binary.NativeEndian.Uint32(backlog)
			known = true
		}
	}
	return packets, known
}

// askNl80211 returns the attributes of each answer about an interface, and none if the kernel refuses.
func askNl80211(family uint16, command uint8, flags, ifindex int) (answers [][]byte) {
	request := nl.NewNetlinkRequest(int(family), flags)
	request.AddRawData([]byte{command, 0, 0, 0}) // struct genlmsghdr
	request.AddRawData(nl.NewRtAttr(unix.NL80211_ATTR_IFINDEX, nl.Uint32Attr(uint32(ifindex))).Serialize())
	messages, _ := request.Execute(unix.NETLINK_GENERIC, 0)
	for _, message := range messages {
		if len(message) >= nl.SizeofGenlmsg {
			answers = append(answers, message[nl.SizeofGenlmsg:])
		}
	}
	return answers
}
