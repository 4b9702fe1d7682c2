package bpf

import (
	"maps"

	"github.com/cilium/ebpf"

	"meshflow/flowtable"
	of "meshflow/openflow"
)

func (d *Datapath) stageMeter(slot uint32, m *flowtable.Meter) {
	maps.DeleteFunc(d.meters, func(_, s uint32) bool { return s == slot })
	d.drain()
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
	leastBurst, largestCost := uint64(2*1514*8/1000), uint64(2*cLimitMAX_FRAME*8/1000)
	if m.Flags&of.MeterPktps != 0 {
		record.CountsPackets, leastBurst, largestCost = 1, 2, 128
	}
	for i, b := range m.Bands {
		rate, burst := uint64(b.Rate), uint64(b.BurstSize)
		if m.Flags&of.MeterBurst == 0 || burst == 0 {
			burst = max(rate/5, leastBurst)
		}
		band := &record.Bands[i]
		band.Rate, band.Capacity, band.DrainNs = rate, burst*unit, (burst+largestCost)*unit/rate
		if b.Type == of.BandDrop {
			band.Drops = 1
		} else {
			band.RemarkLevels, record.Remarks = uint32(b.PrecLevel), 1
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
	_ = d.maps[cMapMeters].LookupWithFlags(m.Slot, &record, ebpf.LookupLock) // as in perCPU
	for i, b := range record.Bands {
		bands[i] = b.Caught.counter()
	}
	return record.In.counter(), bands
}
