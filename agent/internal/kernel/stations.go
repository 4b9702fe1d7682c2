package kernel

import (
	"cmp"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/mdlayher/wifi"
)

// A stationLog remembers what drivers do not: events, and how the counters stood before.
type stationLog struct {
	mu    sync.Mutex
	known map[Station]*history
}

// stations is the process's, like the radios that it describes, so a reload loses nothing.
var stations stationLog

// Beyond this many stations, the one that was seen longest ago is forgotten.
const maxStations = 1024

type eventKind int

const (
	joined eventKind = iota
	left
	packetLoss
)

var eventNames = [...]string{joined: "joined", left: "left", packetLoss: "packet loss"}

type history struct {
	seen   time.Time
	events [len(eventNames)]struct {
		last  time.Time
		count int
	}
	counted    frames  // as of the last sample
	retryRatio float64 // of that sample
}

type frames struct{ sent, retried, failed uint32 }

func (log *stationLog) history(key Station, now time.Time) *history {
	if log.known == nil {
		log.known = map[Station]*history{}
	}
	if log.known[key] == nil {
		if len(log.known) == maxStations {
			log.forgetOldest()
		}
		log.known[key] = &history{}
	}
	log.known[key].seen = now
	return log.known[key]
}

func (log *stationLog) forgetOldest() {
	var oldest Station
	for key, h := range log.known {
		if log.known[oldest] == nil || h.seen.Before(log.known[oldest].seen) {
			oldest = key
		}
	}
	delete(log.known, oldest)
}

func (log *stationLog) record(key Station, kind eventKind, now time.Time) {
	log.mu.Lock()
	defer log.mu.Unlock()
	h := log.history(key, now)
	h.events[kind].last = now
	h.events[kind].count++
	if kind == joined { // the driver counts afresh
		h.counted, h.retryRatio = frames{}, 0
	}
}

// describe joins what a driver lists now with what is remembered.
func (log *stationLog) describe(ifindex int, listed []*wifi.StationInfo, now time.Time) map[[6]byte]*Radio {
	log.mu.Lock()
	defer log.mu.Unlock()
	radios := map[[6]byte]*Radio{}
	for _, s := range listed {
		if len(s.HardwareAddr) == 6 {
			mac := [6]byte(s.HardwareAddr)
			radios[mac] = log.history(Station{ifindex, mac}, now).radio(s, now)
		}
	}
	for key, h := range log.known {
		if key.Ifindex == ifindex && radios[key.MAC] == nil {
			radios[key.MAC] = &Radio{Gone: true, Events: h.recent(now)}
		}
	}
	return radios
}

func (h *history) radio(s *wifi.StationInfo, now time.Time) *Radio {
	if first := &h.events[joined]; first.count == 0 && s.Connected > 0 { // before we listened
		first.last, first.count = now.Add(-s.Connected), 1
	}
	h.sample(frames{uint32(s.TransmittedPackets), uint32(s.TransmitRetries), uint32(s.TransmitFailed)})
	return &Radio{
		SignalDBm: s.Signal, TxMbps: mbps(s.TransmitBitrate), RxMbps: mbps(s.ReceiveBitrate),
		TxRetries: s.TransmitRetries, TxFailed: s.TransmitFailed, InactiveMs: s.Inactive.Milliseconds(),
		CapacityKbps: h.capacity(s, now), RetryRatio: math.Round(1000*h.retryRatio) / 1000, Events: h.recent(now),
	}
}

// mbps undoes the overflow of rates above 2 Gbit/s on 32-bit routers.
func mbps(bitrate int) float64 { return float64(uint(bitrate)) / 1e6 }

func (h *history) recent(now time.Time) (events []StationEvent) {
	for kind, e := range h.events {
		if e.count > 0 {
			events = append(events, StationEvent{eventNames[kind], int64(now.Sub(e.last).Seconds()), e.count})
		}
	}
	slices.SortStableFunc(events, func(a, b StationEvent) int { return cmp.Compare(a.AgoSeconds, b.AgoSeconds) })
	return events
}

// leastSample is how many transmissions say something about a link.
const leastSample = 20

// sample measures the transmissions since the last sample, once there are enough.
func (h *history) sample(total frames) {
	if total.sent < h.counted.sent || total.retried < h.counted.retried || total.failed < h.counted.failed { // wrapped, or reset
		h.counted = frames{}
	}
	sent := float64(total.sent - h.counted.sent)
	retried := float64(total.retried - h.counted.retried)
	failed := float64(total.failed - h.counted.failed)
	if sent+retried >= leastSample {
		h.counted, h.retryRatio = total, min((retried+failed)/(sent+retried), 1)
	}
}

// capacity is the bitrate, less the air time of the protocol and of transmissions in vain.
func (h *history) capacity(s *wifi.StationInfo, now time.Time) (kbps uint32) {
	const (
		payloadShare = 0.6 // a rule of thumb for what preambles, backoff and acknowledgements leave
		lossCounts   = 10 * time.Second
	)
	rate := mbps(s.TransmitBitrate)
	if untried := h.counted == (frames{}); rate == 0 || untried { // rate control starts low, and learns only from traffic
		rate = max(rate, rateForSignal(s.Signal))
	}
	if rate == 0 {
		return 0
	}
	share := payloadShare * (1 - h.retryRatio)
	if loss := h.events[packetLoss]; loss.count > 0 && now.Sub(loss.last) < lossCounts {
		share /= 2
	}
	return uint32(max(math.Round(1000*rate*share), 1))
}

// rateForSignal returns the Mbit/s that any 802.11a/g receiver must manage at a signal, or 0 if that is unknown.
func rateForSignal(dBm int) float64 {
	if dBm == 0 {
		return 0
	}
	steps := [...]struct{ dBm, mbps int }{{-65, 54}, {-66, 48}, {-70, 36}, {-74, 24}, {-77, 18}, {-79, 12}, {-81, 9}, {-82, 6}}
	for _, step := range steps {
		if dBm >= step.dBm {
			return float64(step.mbps)
		}
	}
	return 1
}
