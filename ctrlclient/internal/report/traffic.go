package report

import (
	"cmp"
	"maps"
	"slices"
	"time"

	of "meshflow/openflow"
)

const (
	// MaxTalkers is how many pairs a router lists. They are the largest.
	MaxTalkers = 64
	// A pair is listed from this rate on, and until it falls below half of it.
	minKbps = 32
	// A change that is less than twofold waits for this long after the last report.
	driftPause = 2 * time.Second
)

// Traffic reports a router's top talkers, as pairs of source and destination, and its uplinks.
type Traffic struct {
	rates      map[of.MeshTalker]float64 // smoothed; the keys have no rate
	reported   map[of.MeshTalker]uint32
	rest       uint32 // in the last period
	last       of.MeshTraffic
	reportedAt time.Time
}

// Update takes the rates of the latest period, and returns the messages to send.
func (t *Traffic) Update(sample *of.MeshTraffic, now time.Time) []of.Message {
	update := &of.MeshTraffic{Gateways: sample.Gateways, Uplinks: sample.Uplinks}
	listed := t.smooth(sample.Talkers, &update.RestKbps)
	previousRest := t.rest
	t.rest = update.RestKbps
	update.RestKbps = min(t.rest, previousRest) // ignores a burst of one period
	drift := now.Sub(t.reportedAt) >= driftPause
	changed := func(was, is uint32) bool {
		return changedBy(was, is, 20, minKbps/2) && (drift || max(was, is) >= 2*min(was, is))
	}
	for pair := range t.reported {
		if listed[pair] == 0 {
			delete(t.reported, pair)
			update.Talkers = append(update.Talkers, pair)
		}
	}
	for pair, kbps := range listed {
		if was := t.reported[pair]; was == 0 || changed(was, kbps) {
			t.reported[pair] = kbps
			pair.Kbps = kbps
			update.Talkers = append(update.Talkers, pair)
		}
	}
	if len(update.Talkers) == 0 && !t.reportedAt.IsZero() && !changed(t.last.RestKbps, update.RestKbps) &&
		slices.Equal(t.last.Gateways, update.Gateways) && slices.EqualFunc(t.last.Uplinks, update.Uplinks, sameUplink) {
		return nil
	}
	t.last, t.reportedAt = *update, now
	return []of.Message{update}
}

// smooth returns the pairs to list, and adds the others to rest. A pair's first period is
// only a part of one, so it counts from its second. That also keeps brief ones out.
func (t *Traffic) smooth(talkers []of.MeshTalker, rest *uint32) map[of.MeshTalker]uint32 {
	old := t.rates
	t.rates = map[of.MeshTalker]float64{}
	if t.reported == nil {
		t.reported = map[of.MeshTalker]uint32{}
	}
	for pair := range t.reported {
		t.rates[pair] = old[pair] / 2 // decays, unless the pair is among the talkers
	}
	for _, pair := range talkers {
		kbps := float64(pair.Kbps)
		pair.Kbps = 0
		if t.reported[pair] > 0 && kbps < 2*old[pair] {
			kbps = (kbps + old[pair]) / 2
		}
		t.rates[pair] = kbps
	}
	weight := func(pair of.MeshTalker) float64 { // favours listed pairs, so that two of one size do not alternate
		if t.reported[pair] > 0 {
			return 2 * t.rates[pair]
		}
		return t.rates[pair]
	}
	largestFirst := func(a, b of.MeshTalker) int { return cmp.Compare(weight(b), weight(a)) }
	listed := map[of.MeshTalker]uint32{}
	for _, pair := range slices.SortedFunc(maps.Keys(t.rates), largestFirst) {
		switch _, known := old[pair]; {
		case known && weight(pair) >= minKbps && len(listed) < MaxTalkers:
			listed[pair] = uint32(t.rates[pair])
		case known || t.rates[pair] < minKbps:
			*rest += uint32(t.rates[pair])
		}
	}
	return listed
}

// sameUplink ignores a change of load below a tenth of the capacity.
func sameUplink(was, is of.MeshUplink) bool {
	near := func(was, is, capacity uint32) bool {
		return !changedBy(was, is, 0, uint64(max(minKbps, cmp.Or(capacity, was)/10)))
	}
	const queuePackets = 20
	sameLoad := near(was.DownKbps, is.DownKbps, is.DownCapacityKbps) && near(was.UpKbps, is.UpKbps, is.UpCapacityKbps)
	sameQueue := !changedBy(was.QueuePackets, is.QueuePackets, 50, queuePackets)
	was.DownKbps, was.UpKbps, was.QueuePackets = is.DownKbps, is.UpKbps, is.QueuePackets
	return sameLoad && sameQueue && was == is
}
