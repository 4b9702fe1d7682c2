package kernel

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

var station = []byte{2, 0, 0, 0, 0, 9}

const stationHint = "7 020000000009;"

type hints string

func (h *hints) add(s Station) { *h += hints(fmt.Sprintf("%d %x;", s.Ifindex, s.MAC)) }

func attr(kind int, value []byte) []byte { return nl.NewRtAttr(kind, value).Serialize() }

func TestRadioEventsThatNameAnUnreachableStation(t *testing.T) {
	event := func(command byte, more ...byte) []byte {
		return slices.Concat([]byte{command, 1, 0, 0}, attr(unix.NL80211_ATTR_MAC, station),
			attr(unix.NL80211_ATTR_IFINDEX, nl.Uint32Attr(7)), more)
	}
	quality := func(kind int) []byte {
		return event(unix.NL80211_CMD_NOTIFY_CQM, attr(unix.NL80211_ATTR_CQM|unix.NLA_F_NESTED, attr(kind, nl.Uint32Attr(50)))...)
	}
	for name, c := range map[string]struct {
		event []byte
		want  hints
		kept  string
	}{
		"station removed": {event(unix.NL80211_CMD_DEL_STATION), stationHint, "left"},
		"packets lost":    {quality(unix.NL80211_ATTR_CQM_PKT_LOSS_EVENT), stationHint, "packet loss"},
		"new station":     {event(unix.NL80211_CMD_NEW_STATION), "", "joined"},
		"signal changed":  {quality(unix.NL80211_ATTR_CQM_RSSI_THRESHOLD_EVENT), "", ""},
	} {
		var got hints
		var log stationLog
		for size := range len(c.event) + 1 { // only the whole event counts
			log.noteEvent(c.event[:size], got.add, time.Now())
		}
		kept := ""
		for _, radio := range log.describe(7, nil, time.Now()) {
			kept += radio.Events[0].Kind
		}
		if got != c.want || kept != c.kept {
			t.Errorf("%s: hint %q, event %q", name, got, kept)
		}
	}
}

func TestAFailedNeighborIsNamedByItsLastMAC(t *testing.T) {
	var got hints
	memory := macCache{}
	note := func(kind, state uint16, address string, mac []byte) {
		data := slices.Concat((&netlink.Ndmsg{Index: 7, State: state}).Serialize(),
			attr(unix.NDA_DST, netip.MustParseAddr(address).AsSlice()))
		if mac != nil {
			data = append(data, attr(unix.NDA_LLADDR, mac)...)
		}
		memory.note(syscall.NetlinkMessage{Header: syscall.NlMsghdr{Type: kind}, Data: data}, got.add)
	}
	note(unix.RTM_NEWNEIGH, unix.NUD_FAILED, "10.0.0.1", nil) // never answered
	note(unix.RTM_NEWNEIGH, unix.NUD_STALE, "10.0.0.2", station)
	note(unix.RTM_DELNEIGH, unix.NUD_FAILED, "10.0.0.2", nil) // merely forgotten
	note(unix.RTM_NEWNEIGH, unix.NUD_REACHABLE, "fe80::9", station)
	if got != "" {
		t.Errorf("before any failure: %q", got)
	}
	note(unix.RTM_NEWNEIGH, unix.NUD_FAILED, "fe80::9", nil)
	if got != stationHint || len(memory) != 0 {
		t.Errorf("%q, remembering %v", got, memory)
	}
}

func TestOurOwnRouteChangesCauseNoReload(t *testing.T) {
	w := &Watcher{protocol: 77, tables: []int{254}, metric: 1}
	for name, c := range map[string]struct {
		protocol byte
		metric   uint32
		sender   int
		want     Change
	}{
		"ours":               {77, 1, -4097, 0},
		"by hand":            {77, 1, os.Getpid() + 1, RoutesDisturbed},
		"by another daemon":  {42, 1, -4098, RoutesDisturbed | OtherRouteChanged},
		"beside, not inside": {42, 2, -4098, OtherRouteChanged},
	} {
		got := w.classify(syscall.NetlinkMessage{
			Header: syscall.NlMsghdr{Type: unix.RTM_NEWROUTE, Flags: unix.NLM_F_REPLACE, Pid: uint32(c.sender)},
			Data: slices.Concat([]byte{1: 32, 5: c.protocol, 11: 0}, attr(unix.RTA_TABLE, nl.Uint32Attr(254)),
				attr(unix.RTA_PRIORITY, nl.Uint32Attr(c.metric))),
		})
		if got != c.want {
			t.Errorf("%s: %b", name, got)
		}
	}
}
