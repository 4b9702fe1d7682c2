package kernel

import (
	"fmt"
	"testing"
	"time"

	"github.com/mdlayher/wifi"
)

func TestCapacityFollowsRateRetriesSignalAndEvents(t *testing.T) {
	var log stationLog
	key, now := Station{7, [6]byte(station)}, time.Now()
	info := wifi.StationInfo{HardwareAddr: station, Connected: time.Minute}
	step := func(what string, want uint32) {
		t.Helper()
		if r := log.describe(7, []*wifi.StationInfo{&info}, now)[key.MAC]; r.CapacityKbps != want {
			t.Errorf("%s: %+v, want %d kbit/s", what, r, want)
		}
	}
	step("a driver that tells nothing", 0)
	info.Signal, info.TransmitBitrate = -73, 1e6
	step("no traffic yet, so the signal counts", 14_400)
	info.TransmitBitrate, info.TransmittedPackets = 100e6, 10_000
	step("a clean link", 60_000)
	info.TransmittedPackets, info.TransmitRetries = 10_002, 5
	step("too few frames to judge by", 60_000)
	info.TransmittedPackets, info.TransmitRetries, info.TransmitFailed = 10_100, 100, 50
	step("only recent retries count", 15_000)
	log.record(key, packetLoss, now)
	step("packet loss", 7_500)
	now = now.Add(time.Minute)
	step("and later", 15_000)
	info.TransmittedPackets, info.TransmitRetries, info.TransmitFailed = 50, 0, 0
	step("counters that start again", 60_000)

	log.record(key, left, now)
	r := log.describe(7, nil, now.Add(3*time.Second))[key.MAC]
	if got := fmt.Sprint(r.Gone, r.CapacityKbps, r.Events); got != "true 0 [{left 3 1} {packet loss 63 1} {joined 123 1}]" {
		t.Errorf("after it has left: %s", got)
	}
	if others := log.describe(8, nil, now); len(others) > 0 {
		t.Errorf("another interface has %v", others)
	}
}

func TestTheOldestStationIsForgotten(t *testing.T) {
	var log stationLog
	for i := range maxStations + 1 {
		log.record(Station{Ifindex: i + 1}, joined, time.Unix(int64(i), 0))
	}
	if len(log.known) != maxStations || log.known[Station{Ifindex: 1}] != nil {
		t.Errorf("%d stations are known", len(log.known))
	}
}
