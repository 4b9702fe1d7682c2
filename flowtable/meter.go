package flowtable

import (
	"slices"
	"time"

	of "meshflow/openflow"
)

// A Meter is an entry of the meter table. Its token buckets live in the
// datapath, so that all CPUs and the slow path draw on the same ones.
type Meter struct {
	of.Meter
	Slot uint32 // below MaxMeters

	owner   Owner
	created time.Time
}

const knownMeterFlags = of.MeterKbps | of.MeterPktps | of.MeterBurst | of.MeterStatistics

// MeterMod adds, modifies or deletes meters. A refused message changes nothing.
func (p *Pipeline) MeterMod(m *of.MeterMod, owner Owner, now time.Time) error {
	old := p.meters[m.MeterID]
	usable := m.MeterID != 0 && m.MeterID <= of.MeterMax || isVirtualMeter(m.MeterID)
	deletesAll := m.Command == of.CommandDelete && m.MeterID == of.MeterAll
	switch {
	case m.Command > of.CommandDelete:
		return of.Errorf(of.ErrMeterCommand, "unknown meter command %d", m.Command)
	case !usable && !deletesAll:
		return of.Errorf(of.ErrMeterInvalid, "meter id %#x is reserved", m.MeterID)
	case m.Command == of.CommandDelete:
		p.deleteMeter(m.MeterID)
		return nil
	case m.Command == of.CommandAdd && old != nil:
		return of.Errorf(of.ErrMeterExists, "meter %d exists", m.MeterID)
	case m.Command == of.CommandModify && old == nil:
		return of.Errorf(of.ErrMeterUnknown, "no meter %d", m.MeterID)
	case old == nil && len(p.meters) == MaxMeters:
		return of.Errorf(of.ErrOutOfMeters, "the limit of %d meters is reached", MaxMeters)
	}
	if err := validateMeter(m.Meter); err != nil {
		return err
	}
	if old != nil {
		p.putMeter(m.MeterID, &Meter{m.Meter, old.Slot, old.owner, old.created})
	} else {
		p.putMeter(m.MeterID, &Meter{m.Meter, p.freeMeterSlot(), owner, now})
	}
	return nil
}

func validateMeter(m of.Meter) error {
	const bothUnits = of.MeterKbps | of.MeterPktps
	if m.Flags&^knownMeterFlags != 0 || m.Flags&bothUnits == bothUnits {
		return of.Errorf(of.ErrMeterFlags, "meter flags %#x are unknown or name two units", m.Flags)
	}
	if len(m.Bands) > MaxBands {
		return of.Errorf(of.ErrOutOfBands, "%d bands exceed the limit of %d", len(m.Bands), MaxBands)
	}
	for _, b := range m.Bands {
		switch {
		case b.Type != of.BandDrop && b.Type != of.BandDSCPRemark:
			return of.Errorf(of.ErrMeterBand, "band type %d is not supported", b.Type)
		case b.Rate == 0:
			return of.Errorf(of.ErrMeterRate, "a band needs a rate above zero")
		}
	}
	return nil
}

// freeMeterSlot prefers a slot that no packet in flight can still refer to.
func (p *Pipeline) freeMeterSlot() uint32 {
	var taken, busy [MaxMeters]bool
	for _, m := range p.meters {
		taken[m.Slot], busy[m.Slot] = true, true
	}
	for slot := range p.pending.meters {
		busy[slot] = true
	}
	if slot := slices.Index(busy[:], false); slot >= 0 {
		return uint32(slot)
	}
	return uint32(slices.Index(taken[:], false))
}

// deleteMeter removes a meter and the flows that use it. MeterAll does not include the virtual meters.
func (p *Pipeline) deleteMeter(id uint32) {
	deleted := func(meter uint32) bool {
		return meter != 0 && (id == meter || id == of.MeterAll && !isVirtualMeter(meter))
	}
	p.removeFlowsUsing(of.RemovedDelete, func(prog *Program) bool { return deleted(prog.Meter) })
	for meter := range p.meters {
		if deleted(meter) {
			p.putMeter(meter, nil)
		}
	}
}

func (p *Pipeline) putMeter(id uint32, m *Meter) {
	put(&p.pending.meterIDs, id, true)
	old := p.meters[id]
	if m == nil {
		put(&p.pending.meters, old.Slot, nil)
		delete(p.meters, id)
	} else {
		put(&p.pending.meters, m.Slot, m)
		p.meters[id] = m
	}
	p.onRollback(func() { p.putMeter(id, old) })
}

// remarkDSCP raises the drop precedence of an assured-forwarding code point
// (RFC 2597) by levels. Other code points have none.
func remarkDSCP(dscp, levels uint8) uint8 {
	class, precedence := dscp>>3, dscp>>1&3
	if class < 1 || class > 4 || precedence == 0 || dscp&1 != 0 {
		return dscp
	}
	return class<<3 | min(precedence+min(levels, 2), 3)<<1
}
