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
	leastKbps = 32
	// A change that is less than twofold waits for this long after the last report.
	driftPause = 2 * time.Second
)

// Traffic reports the pairs that talk through a router, and its uplinks.
type Traffic struct {
	rates  map[of.MeshTalker]float64 // smoothed; the keys have no rate
	told   map[of.MeshTalker]uint32
	rest   uint32 // in the last period
	last   of.MeshTraffic
	toldAt time.Time
}

// Update takes the rates of the latest period, and returns the messages to send.
func (t *Traffic) Update(sample *of.MeshTraffic, now time.Time) []of.Message {
	news := &of.MeshTraffic{Gateways: sample.Gateways, Uplinks: sample.Uplinks}
	listed := t.smooth(sample.Talkers, &news.RestKbps)
	news.RestKbps, t.rest = min(news.RestKbps, t.rest), news.RestKbps // a burst is no load
	drift := now.Sub(t.toldAt) >= driftPause
	changed := func(was, is uint32) bool {
		return moved(was, is, 20, leastKbps/2) && (drift || max(was, is) >= 2*min(was, is))
	}
	for pair := range t.told {
		if listed[pair] == 0 {
			delete(t.told, pair)
			news.Talkers = append(news.Talkers, pair)
		}
	}
	for pair, kbps := range listed {
		if was := t.told[pair]; was == 0 || changed(was, kbps) {
			t.told[pair], pair.Kbps = kbps, kbps
			news.Talkers = append(news.Talkers, pair)
		}
	}
	if len(news.Talkers) == 0 && !t.toldAt.IsZero() && !changed(t.last.RestKbps, news.RestKbps) &&
		slices.Equal(t.last.Gateways, news.Gateways) && slices.EqualFunc(t.last.Uplinks, news.Uplinks, sameUplink) {
		return nil
	}
	t.last, t.toldAt = *news, now
	return []of.Message{news}
}

// smooth returns the pairs to list, and adds the others to rest. A pair's first period is
// only a part of one, so it counts from its second. That also keeps brief ones out.
func (t *Traffic) smooth(talkers []of.MeshTalker, rest *uint32) map[of.MeshTalker]uint32 {
	old, listed := t.rates, map[of.MeshTalker]uint32{}
	if t.rates = map[of.MeshTalker]float64{}; t.told == nil {
		t.told = map[of.MeshTalker]uint32{}
	}
	for pair := range t.told {
		t.rates[pair] = old[pair] / 2 // if it is silent
	}
	for _, pair := range talkers {
		kbps := float64(pair.Kbps)
		pair.Kbps = 0
		if t.rates[pair] = kbps; t.told[pair] > 0 && kbps < 2*old[pair] {
			t.rates[pair] = (kbps + old[pair]) / 2
		}
	}
	standing := func(pair of.MeshTalker) float64 { // so that two of one size do not take turns
		if t.told[pair] > 0 {
			return 2 * t.rates[pair]
		}
		return t.rates[pair]
	}
	for _, pair := range slices.SortedFunc(maps.Keys(t.rates), func(a, b of.MeshTalker) int { return cmp.Compare(standing(b), standing(a)) }) {
		switch _, known := old[pair]; {
		case known && standing(pair) >= leastKbps && len(listed) < MaxTalkers:
			listed[pair] = uint32(t.rates[pair])
		case known || t.rates[pair] < leastKbps:
			*rest += uint32(t.rates[pair])
		}
	}
	return listed
}

// sameUplink overlooks a change of load below a tenth of the capacity.
func sameUplink(was, is of.MeshUplink) bool {
	near := func(was, is, capacity uint32) bool {
		return !moved(was, is, 0, uint64(max(leastKbps, cmp.Or(capacity, was)/10)))
	}
	const queuePackets = 20
	sameLoad := near(was.DownKbps, is.DownKbps, is.DownCapacityKbps) && near(was.UpKbps, is.UpKbps, is.UpCapacityKbps) && !moved(was.QueuePackets, is.QueuePackets, 50, queuePackets)
	was.DownKbps, was.UpKbps, was.QueuePackets = is.DownKbps, is.UpKbps, is.QueuePackets
	return sameLoad && was == is
}
