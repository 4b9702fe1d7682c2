package kernel

import (
	"context"
	"errors"
	"os"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A Station is a neighbour's MAC address on one interface.
type Station struct {
	Ifindex int
	MAC     [6]byte
}

// Beyond this many neighbours, newcomers are not reported as unreachable.
const maxCachedMACs = 4096

// macCache holds MAC addresses, since the event of a failed entry no longer has one.
type macCache map[Peer][6]byte

func loadMACCache() macCache {
	cache := macCache{}
	known, _ := Neighbors() // events fill the cache as well
	for peer, n := range known {
		cache.keep(peer, n.MAC)
	}
	return cache
}

func (cache macCache) keep(peer Peer, mac [6]byte) {
	if _, known := cache[peer]; known || len(cache) < maxCachedMACs {
		cache[peer] = mac
	}
}

func (cache macCache) note(m syscall.NetlinkMessage, unreachable func(Station)) {
	if m.Header.Type != unix.RTM_NEWNEIGH && m.Header.Type != unix.RTM_DELNEIGH || len(m.Data) < unix.SizeofNdMsg {
		return
	}
	const ifindexAt, stateAt = 4, 8 // in struct ndmsg
	peer := Peer{number(m.Data[ifindexAt:stateAt]), toAddr(attribute(m.Data, unix.SizeofNdMsg, unix.NDA_DST))}
	switch mac := attribute(m.Data, unix.SizeofNdMsg, unix.NDA_LLADDR); {
	case m.Header.Type == unix.RTM_DELNEIGH:
		delete(cache, peer)
	case nl.NativeEndian().Uint16(m.Data[stateAt:])&unix.NUD_FAILED != 0:
		if last, known := cache[peer]; known {
			delete(cache, peer)
			unreachable(Station{peer.Ifindex, last})
		}
	case len(mac) == 6 && peer.Addr.IsValid():
		cache.keep(peer, [6]byte(mac))
	}
}

// WatchRadios calls unreachable for each station that a Wi-Fi driver removes or fails
// to transmit to, and keeps station events for Stations, until ctx ends. It waits
// for a wireless stack that loads late, or never.
func WatchRadios(ctx context.Context, unreachable func(Station)) error {
	const newFamilies = 1 << (unix.GENL_ID_CTRL - 1) // the controller's group has its number
	socket, err := subscribe(unix.NETLINK_GENERIC, newFamilies)
	if err != nil {
		return err
	}
	defer socket.Close()
	var nl80211 uint16
	join := func() { nl80211, err = joinMLME(socket) }
	join()
	if err != nil {
		return err
	}
	readErr := readEvents(ctx, socket, func(m syscall.NetlinkMessage) {
		switch m.Header.Type {
		case unix.GENL_ID_CTRL:
			join()
		case nl80211:
			stations.noteEvent(m.Data, unreachable, time.Now())
		}
	}, join)
	return errors.Join(readErr, err)
}

// joinMLME returns nl80211's message type, or 0 without a wireless stack.
func joinMLME(socket *os.File) (uint16, error) {
	families, err := netlink.GenlFamilyList() // asking by name would run modprobe
	for _, family := range families {
		for _, group := range family.Groups {
			if family.Name != unix.NL80211_GENL_NAME || group.Name != unix.NL80211_MULTICAST_GROUP_MLME {
				continue
			}
			return family.ID, withFD(socket, func(fd int) error {
				return unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, int(group.ID))
			})
		}
	}
	return 0, err
}

func (log *stationLog) noteEvent(data []byte, unreachable func(Station), now time.Time) {
	get := func(path ...uint16) []byte { return attribute(data, unix.GENL_HDRLEN, path...) }
	ifindex, mac := number(get(unix.NL80211_ATTR_IFINDEX)), get(unix.NL80211_ATTR_MAC)
	if ifindex == 0 || len(mac) != 6 {
		return
	}
	key := Station{ifindex, [6]byte(mac)}
	switch command := data[0]; {
	case command == unix.NL80211_CMD_NEW_STATION:
		log.record(key, joined, now)
	case command == unix.NL80211_CMD_DEL_STATION:
		log.record(key, left, now)
		unreachable(key)
	case command == unix.NL80211_CMD_NOTIFY_CQM && get(unix.NL80211_ATTR_CQM, unix.NL80211_ATTR_CQM_PKT_LOSS_EVENT) != nil:
		log.record(key, packetLoss, now)
		unreachable(key)
	}
}
