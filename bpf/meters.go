package bpf

import (
	"maps"

	"github.com/cilium/ebpf"

	"meshflow/flowtable"
	of "meshflow/openflow"
)

func (d *Datapath) writeMeter(slot uint32, m *flowtable.Meter) {
	maps.DeleteFunc(d.meters, func(_, s uint32) bool { return s == slot })
	d.requireGracePeriod()
	if m == nil {
		return
	}
	d.meters[m.MeterID] = slot
	if record := meterRecord(m.Meter); d.err == nil {
		d.err = d.maps[cMapMeters].Update(slot, &record, ebpf.UpdateLock)
	}
}

func meterRecord(m of.Meter) (record cMeter) {
	// A kilobit and a packet both cost 1e9: what a rate of one drains in a second.
	const unit = 1_000_000_000
	minBurst, maxCost := uint64(2*1514*8/1000), uint64(2*cLimitMAX_FRAME*8/1000)
	if m.Flags&of.MeterPktps != 0 {
		record.CountsPackets = 1
		minBurst, maxCost = 2, 128
	}
	for i, b := range m.Bands {
		rate, burst := uint64(b.Rate), uint64(b.BurstSize)
		if m.Flags&of.MeterBurst == 0 || burst == 0 {
			burst = max(rate/5, minBurst)
		}
		band := &record.Bands[i]
		band.Rate, band.Capacity = rate, burst*unit
		band.DrainNs = (burst + maxCost) * unit / rate
		if b.Type == of.BandDrop {
			band.Drops = 1
		} else {
			band.RemarkLevels = uint32(b.PrecLevel)
			record.Remarks = 1
		}
	}
	return record
}

// Police implements flowtable.Datapath.
func (d *Datapath) Police(m *flowtable.Meter, size int) int {
	d.mu.Lock()
	defer d.mu.Unlock()
	request := native.AppendUint32(native.AppendUint32(make([]byte, ethernetHeader), m.Slot), uint32(size))
	band, err := d.loaded["police_slow"].Run(&ebpf.RunOptions{Data: request})
	if err != nil || int(band) >= len(m.Bands) {
		return -1
	}
	return int(band)
}

// MeterUsage implements flowtable.Datapath.
func (d *Datapath) MeterUsage(m *flowtable.Meter) (in of.Counter, bands [flowtable.MaxBands]of.Counter) {
	var record cMeter
	_ = d.maps[cMapMeters].LookupWithFlags(m.Slot, &record, ebpf.LookupLock) // fails only once the map is closed
	for i, b := range record.Bands {
		bands[i] = b.Exceeded.counter()
	}
	return record.In.counter(), bands
}
