package session

import (
	"maps"
	"math"
	"slices"

	"meshflow/controller/internal/pipeline"
	of "meshflow/openflow"
)

// maxMeters leaves half of a router's meters to its operator.
const maxMeters, firstMeterID = 128, 0x6d66_0000

// A meter limits the rate of a traffic class.
type meter struct {
	id   uint32
	kbps float64
}

// SetMeters brings the router's meters to these rates in kbit/s. It ignores a change of less than a tenth, except to a reservation.
func (s *Session) SetMeters(limits map[pipeline.Class]float64) {
	for class, m := range s.meters {
		if limits[class] == 0 {
			delete(s.meters, class)
			s.Send(m.deletion()) // which deletes its flow too
		}
	}
	for class, kbps := range limits {
		m, exists := s.meters[class]
		switch {
		case exists && (kbps == m.kbps || class.Priority != pipeline.ReservedPriority && math.Abs(kbps-m.kbps) < m.kbps/10):
		case exists:
			m.kbps = kbps
			s.meters[class] = m
			s.Send(m.mod(of.CommandModify))
		case len(s.meters) < maxMeters:
			m = meter{s.freeMeterID(), kbps}
			s.meters[class] = m
			s.EnterPipeline()
			s.Send(m.deletion()) // an earlier connection may have left one with this id
			s.Send(m.mod(of.CommandAdd))
			s.Send(class.Meter(m.id))
		}
	}
}

func (s *Session) freeMeterID() uint32 {
	meters := slices.Collect(maps.Values(s.meters))
	id := uint32(firstMeterID)
	for slices.ContainsFunc(meters, func(m meter) bool { return m.id == id }) {
		id++
	}
	return id
}

// mod allows bursts of 50 ms, and of at least four full frames. Longer bursts would delay reserved traffic.
func (m meter) mod(command of.Command) *of.MeterMod {
	rate := min(math.Ceil(m.kbps), math.MaxUint32)
	band := of.Band{Type: of.BandDrop, Rate: uint32(rate), BurstSize: uint32(max(rate/20, 4*12))}
	return &of.MeterMod{Command: command, Meter: of.Meter{Flags: of.MeterKbps | of.MeterBurst, MeterID: m.id, Bands: []of.Band{band}}}
}

func (m meter) deletion() *of.MeterMod {
	return &of.MeterMod{Command: of.CommandDelete, Meter: of.Meter{MeterID: m.id}}
}

func meterOf(instructions []of.Instruction) uint32 {
	if i := slices.IndexFunc(instructions, func(in of.Instruction) bool { return in.Type == of.InstructionMeter }); i >= 0 {
		return instructions[i].MeterID
	}
	return 0
}
