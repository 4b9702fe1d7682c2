package flowtable

import (
	"fmt"

	of "meshflow/openflow"
)

// TableFeatures says what each table can do.
func (p *Pipeline) TableFeatures() []of.TableFeatures {
	var actions []of.Kind
	for _, t := range actionOrder {
		actions = append(actions, of.Kind{Type: uint16(t)})
	}
	var match, wildcards, set []uint32
	for f := range of.NumFields {
		if matchable(f) {
			match = append(match, f.ID(fields[f].maskable))
			wildcards = append(wildcards, f.ID(false))
		}
		if settable(f) {
			set = append(set, f.ID(false))
		}
	}
	features := make([]of.TableFeatures, NumTables)
	for id := range uint8(NumTables) {
		var later []byte
		for next := id + 1; next < NumTables; next++ {
			later = append(later, next)
		}
		var instructions []of.Kind
		for t := of.InstructionGotoTable; t <= of.InstructionMeter; t++ {
			if t != of.InstructionGotoTable || later != nil {
				instructions = append(instructions, of.Kind{Type: uint16(t)})
			}
		}
		features[id] = of.TableFeatures{
			TableID: id, Name: fmt.Sprint("table", id), MaxEntries: uint32(p.maxFlows),
			MetadataMatch: ^uint64(0), MetadataWrite: ^uint64(0),
			Properties: []of.TableProperty{
				{Type: of.PropertyInstructions, Kinds: instructions},
				{Type: of.PropertyNextTables, TableIDs: later},
				{Type: of.PropertyWriteActions, Kinds: actions},
				{Type: of.PropertyApplyActions, Kinds: actions},
				{Type: of.PropertyMatch, FieldIDs: match},
				{Type: of.PropertyWildcards, FieldIDs: wildcards},
				{Type: of.PropertyWriteSetField, FieldIDs: set},
				{Type: of.PropertyApplySetField, FieldIDs: set},
			},
		}
	}
	return features
}

// GroupFeatures says what groups can do.
func GroupFeatures() of.GroupFeatures {
	// All four types, with select weights, select liveness, chaining and chaining checks.
	f := of.GroupFeatures{Types: 0xf, Capabilities: 0xf}
	for i := range f.Actions {
		f.MaxGroups[i] = MaxGroups
		for _, t := range actionOrder {
			f.Actions[i] |= 1 << t
		}
	}
	return f
}

// MeterFeatures says what meters can do.
func MeterFeatures() of.MeterFeatures {
	return of.MeterFeatures{
		MaxMeter: MaxMeters, MaxBands: MaxBands, MaxColor: 3,
		BandTypes: 1<<of.BandDrop | 1<<of.BandDSCPRemark, Capabilities: knownMeterFlags,
	}
}
