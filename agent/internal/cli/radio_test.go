package cli

import (
	"testing"

	"meshflow/agent/internal/kernel"
)

func TestRadioColumn(t *testing.T) {
	for want, r := range map[string]kernel.Radio{
		"-61 dBm, 65 Mbit/s, 4 retries, 1 failed, carries about 35.2 Mbit/s": {
			SignalDBm: -61, TxMbps: 65, TxRetries: 4, TxFailed: 1, CapacityKbps: 35_200,
		},
		"left 3s ago, joined 2m0s ago (2 times)": {
			Gone: true, Events: []kernel.StationEvent{{Kind: "left", AgoSeconds: 3, Count: 1}, {Kind: "joined", AgoSeconds: 120, Count: 2}},
		},
	} {
		if got := describeRadio(&r); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
