package kernel

import (
	"errors"
	"os"
	"slices"
	"time"

	"github.com/mdlayher/wifi"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Radio is what a Wi-Fi driver reports of one station. Drivers leave out what they do not know.
type Radio struct {
	SignalDBm  int     `json:"signal_dbm,omitempty"`
	TxMbps     float64 `json:"tx_mbps,omitempty"`
	RxMbps     float64 `json:"rx_mbps,omitempty"`
	TxRetries  int     `json:"tx_retries"`
	TxFailed   int     `json:"tx_failed"`
	InactiveMs int64   `json:"inactive_ms"`
	// CapacityKbps estimates what the link carries towards the station when it has the air to itself. 0 is unknown.
	CapacityKbps uint32 `json:"capacity_kbps,omitempty"`
	// RetryRatio is the share of recent transmissions that were in vain.
	RetryRatio float64 `json:"retry_ratio"`
	// Gone means that the driver no longer lists the station, so that only its events are known.
	Gone   bool           `json:"gone,omitempty"`
	Events []StationEvent `json:"events,omitempty"` // the latest of each kind, newest first
}

// A StationEvent is something that a driver has reported of a station.
type StationEvent struct {
	Kind       string `json:"kind"` // "joined", "left" or "packet loss"
	AgoSeconds int64  `json:"ago_seconds"`
	Count      int    `json:"count"`
}

// withRadio calls f if the interface is wireless.
func withRadio(ifindex int, f func(*wifi.Client, *wifi.Interface)) {
	client, err := wifi.New()
	if err != nil { // the kernel has no wireless stack
		return
	}
	defer client.Close()
	deadlineErr := client.SetDeadline(time.Now().Add(2 * time.Second))
	interfaces, err := client.Interfaces()
	at := slices.IndexFunc(interfaces, func(i *wifi.Interface) bool { return i.Index == ifindex })
	if errors.Join(deadlineErr, err) == nil && at >= 0 {
		f(client, interfaces[at])
	}
}

// Wireless reports whether i is a Wi-Fi interface.
func (i Interface) Wireless() (wireless bool) {
	withRadio(i.Index, func(*wifi.Client, *wifi.Interface) { wireless = true })
	return wireless
}

// Stations returns the stations of a wireless interface by MAC address, with those that have left.
func (i Interface) Stations() map[[6]byte]*Radio {
	radios := map[[6]byte]*Radio{}
	withRadio(i.Index, func(client *wifi.Client, radio *wifi.Interface) {
		if infos, err := client.StationInfo(radio); err == nil || errors.Is(err, os.ErrNotExist) { // none is no failure
			radios = stations.describe(i.Index, infos, time.Now())
		}
	})
	return radios
}

// ForwardsMeshFrames reports whether i is an 802.11s interface that relays frames by itself.
func (i Interface) ForwardsMeshFrames() (forwards bool) {
	const headerSize = 4 // the command, its version and padding
	withRadio(i.Index, func(_ *wifi.Client, radio *wifi.Interface) {
		family, err := netlink.GenlFamilyGet(unix.NL80211_GENL_NAME)
		if err != nil || radio.Type != wifi.InterfaceTypeMeshPoint {
			return
		}
		request := nl.NewNetlinkRequest(int(family.ID), 0)
		request.AddRawData([]byte{unix.NL80211_CMD_GET_MESH_CONFIG, headerSize - 1: 0})
		request.AddRawData(nl.NewRtAttr(unix.NL80211_ATTR_IFINDEX, nl.Uint32Attr(uint32(i.Index))).Serialize())
		answers, _ := request.Execute(unix.NETLINK_GENERIC, 0) // a driver that cannot say is not blamed
		for _, answer := range answers {
			setting := attribute(answer, headerSize, unix.NL80211_ATTR_MESH_CONFIG, unix.NL80211_MESHCONF_FORWARDING)
			forwards = slices.Equal(setting, []byte{1})
		}
	})
	return forwards
}
