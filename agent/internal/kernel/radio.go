package kernel

import (
	"errors"
	"slices"
	"time"

	"github.com/mdlayher/wifi"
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

// Stations returns the stations of a wireless interface by MAC address.
func (i Interface) Stations() map[[6]byte]*Radio {
	stations := map[[6]byte]*Radio{}
	withRadio(i.Index, func(client *wifi.Client, radio *wifi.Interface) {
		infos, _ := client.StationInfo(radio) // every statistic is optional
		for _, s := range infos {
			if len(s.HardwareAddr) == 6 {
				stations[[6]byte(s.HardwareAddr)] = &Radio{
					SignalDBm: s.Signal, TxMbps: float64(s.TransmitBitrate) / 1e6, RxMbps: float64(s.ReceiveBitrate) / 1e6,
					TxRetries: s.TransmitRetries, TxFailed: s.TransmitFailed, InactiveMs: s.Inactive.Milliseconds(),
				}
			}
		}
	})
	return stations
}
