package bpf

import (
	"slices"
	"time"

	"github.com/cilium/ebpf"

	"meshflow/flowtable"
	of "meshflow/openflow"
)

func (t cTraffic) counter() of.Counter { return of.Counter{Packets: t.Packets, Bytes: t.Bytes} }

// perCPU reads an element of a per-CPU array. That fails only once the map is closed, and then reads as zero.
func perCPU[T any](m *ebpf.Map, index uint32) []T {
	values := make([]T, ebpf.MustPossibleCPU())
	_ = m.Lookup(&index, values)
	return values
}

// Usage implements flowtable.Datapath.
func (d *Datapath) Usage(ids []flowtable.CounterID) []flowtable.Usage {
	counters, cpus := d.maps[cMapCounters], ebpf.MustPossibleCPU()
	read := func(id flowtable.CounterID) []cCounter { return perCPU[cCounter](counters, uint32(id)) }
	// A batch reads an element some ten times faster, but starts at zero.
	if n := int(slices.Max(ids)) + 1; len(ids) > 64 && len(ids) > n/10 {
		all := make([]cCounter, n*cpus)
		if got, _ := counters.BatchLookup(new(ebpf.MapBatchCursor), make([]uint32, n), all, nil); got == n {
			read = func(id flowtable.CounterID) []cCounter { return all[int(id)*cpus:][:cpus] }
		}
	}
	boot := time.Now().Add(-uptime())

	usage := make([]flowtable.Usage, len(ids))
	for i, id := range ids {
		var last uint64
		for _, c := range read(id) {
			usage[i].Add(c.Traffic.counter())
			last = max(last, c.LastUsedNs)
		}
		if last != 0 {
			usage[i].LastUsed = boot.Add(time.Duration(last))
		}
	}
	return usage
}

// ResetCounter implements flowtable.Datapath.
func (d *Datapath) ResetCounter(id flowtable.CounterID) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.put(cMapCounters, uint32(id), []cCounter{{}})
}

// Events counts the packets that missed the cache or left the fast path.
type Events struct {
	CacheMisses uint64 `json:"cache_misses"`
	SlowPackets uint64 `json:"slow_packets"`
	// Refused counts packet-ins and slow packets beyond their rate or the ring buffer's size.
	Refused uint64 `json:"refused_to_daemon"`
}

// Events returns the totals since Load.
func (d *Datapath) Events() Events {
	total := func(event cEvent) (sum uint64) {
		for _, n := range perCPU[uint64](d.maps[cMapEvents], uint32(event)) {
			sum += n
		}
		return sum
	}
	return Events{total(cEventEVENT_CACHE_MISS), total(cEventEVENT_SLOW), total(cEventEVENT_PUNT_REFUSED)}
}
