package flowtable

import (
	"time"

	of "meshflow/openflow"
)

// This file turns the pipeline's entries into journal records. restore.go turns them back.

// newRecord returns the record of an entry that the message m adds. A flow that modifications
// have made too large for one message gets an empty one, and so is stored as removed.
func newRecord(id recordID, owner Owner, sinceBoot time.Duration, m of.Message) record {
	r := record{recordID: id, owner: storedOperator, created: sinceBoot.Nanoseconds()}
	if owner == Controller {
		r.owner = storedController
	}
	r.message, _ = of.Append(nil, 0, m)
	return r
}

func (p *Pipeline) flowRecord(counter CounterID, f *Flow) record {
	id := recordID{recordFlow, uint32(counter)}
	if f == nil {
		return record{recordID: id}
	}
	m := of.NewFlowMod(of.FlowAdd)
	m.TableID, m.Cookie, m.Priority, m.Flags = f.Subtable.Table, f.Cookie, f.Priority, f.Flags
	m.IdleTimeout, m.HardTimeout = f.IdleTimeout, f.HardTimeout
	m.Match, m.Instructions = of.UnpackMatch(f.match), f.Program.instructions
	return newRecord(id, f.Owner, p.epoch.Sub(p.journal.boot)+f.created, m)
}

// recordSize returns the length of f's record without encoding it.
func (f *Flow) recordSize() int {
	const flowModSize, matchHeaderSize = 48, 4
	paddedMatch := (matchHeaderSize + len(f.match) + 7) &^ 7
	return recordHeaderSize + flowModSize + paddedMatch + len(f.Program.packed)
}

func (p *Pipeline) groupRecord(groupID uint32) record {
	id := recordID{recordGroup, groupID}
	g := p.groups[groupID]
	if g == nil {
		return record{recordID: id}
	}
	r := newRecord(id, g.owner, g.created.Sub(p.journal.boot), &of.GroupMod{Command: of.CommandAdd, Group: g.Group})
	for _, counter := range g.counters() {
		r.counters = append(r.counters, uint32(counter))
	}
	return r
}

func (p *Pipeline) meterRecord(meterID uint32) record {
	id := recordID{recordMeter, meterID}
	m := p.meters[meterID]
	if m == nil {
		return record{recordID: id}
	}
	return newRecord(id, m.owner, m.created.Sub(p.journal.boot), &of.MeterMod{Command: of.CommandAdd, Meter: m.Meter})
}

func portRecord(number uint32, s portSetting) record {
	id := recordID{recordPort, number}
	if s.config == 0 {
		return record{recordID: id}
	}
	return newRecord(id, s.owner, 0, &of.PortMod{PortNo: number, Config: s.config, Mask: s.config})
}
