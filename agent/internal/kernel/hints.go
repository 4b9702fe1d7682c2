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

// Suspect takes a hint that a neighbour may be out of reach.
type Suspect func(ifindex int, mac [6]byte)

// Beyond this many neighbours, newcomers give no hints.
const maxRemembered = 4096

// neighborMemory holds MAC addresses, since the event of a failed entry no longer has one.
type neighborMemory map[Peer][6]byte

func recallNeighbors() neighborMemory {
	memory := neighborMemory{}
	known, _ := Neighbors() // events fill the memory as well
	for peer, n := range known {
		memory.keep(peer, n.MAC)
	}
	return memory
}

func (memory neighborMemory) keep(peer Peer, mac [6]byte) {
	if _, known := memory[peer]; known || len(memory) < maxRemembered {
		memory[peer] = mac
	}
}

func (memory neighborMemory) note(m syscall.NetlinkMessage, suspect Suspect) {
	if m.Header.Type != unix.RTM_NEWNEIGH && m.Header.Type != unix.RTM_DELNEIGH || len(m.Data) < unix.SizeofNdMsg {
		return
	}
	const ifindexAt, stateAt = 4, 8 // in struct ndmsg
	peer := Peer{number(m.Data[ifindexAt:stateAt]), toAddr(attribute(m.Data, unix.SizeofNdMsg, unix.NDA_DST))}
	switch mac := attribute(m.Data, unix.SizeofNdMsg, unix.NDA_LLADDR); {
	case m.Header.Type == unix.RTM_DELNEIGH:
		delete(memory, peer)
	case nl.NativeEndian().Uint16(m.Data[stateAt:])&unix.NUD_FAILED != 0:
		if last, known := memory[peer]; known {
			delete(memory, peer)
			suspect(peer.Ifindex, last)
		}
	case len(mac) == 6 && peer.Addr.IsValid():
		memory.keep(peer, [6]byte(mac))
	}
}

// WatchRadios calls suspect for each station that a Wi-Fi driver removes or fails
// to transmit to, and keeps station events for Stations, until ctx ends. It waits
// for a wireless stack that loads late, or never.
func WatchRadios(ctx context.Context, suspect Suspect) error {
	const newFamilies = 1 << (unix.GENL_ID_CTRL - 1) // the controller's group has its number
	socket, err := subscribe(unix.NETLINK_GENERIC, newFamilies)
	if err != nil {
		return err
	}
	defer socket.Close()
	var nl80211 uint16
	join := func() { nl80211, err = joinMLME(socket) }
	if join(); err != nil {
		return err
	}
	readErr := readEvents(ctx, socket, func(m syscall.NetlinkMessage) {
		switch m.Header.Type {
		case unix.GENL_ID_CTRL:
			join()
		case nl80211:
			stations.noteEvent(m.Data, suspect, time.Now())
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
			raw, err := socket.SyscallConn()
			if err != nil {
				return 0, err
			}
			closed := raw.Control(func(fd uintptr) {
				err = unix.SetsockoptInt(int(fd), unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, int(group.ID))
			})
			return family.ID, errors.Join(closed, err)
		}
	}
	return 0, err
}

func (log *stationLog) noteEvent(data []byte, suspect Suspect, now time.Time) {
	get := func(kind uint16) []byte { return attribute(data, unix.GENL_HDRLEN, kind) }
	ifindex, mac := number(get(unix.NL80211_ATTR_IFINDEX)), get(unix.NL80211_ATTR_MAC)
	if ifindex == 0 || len(mac) != 6 {
		return
	}
	key := stationKey{ifindex, [6]byte(mac)}
	switch command := data[0]; {
	case command == unix.NL80211_CMD_NEW_STATION:
		log.record(key, joined, now)
	case command == unix.NL80211_CMD_DEL_STATION:
		log.record(key, left, now)
		suspect(ifindex, key.mac)
	case command == unix.NL80211_CMD_NOTIFY_CQM && attribute(get(unix.NL80211_ATTR_CQM), 0, unix.NL80211_ATTR_CQM_PKT_LOSS_EVENT) != nil:
		log.record(key, packetLoss, now)
		suspect(ifindex, key.mac)
	}
}
