package flowtable

import (
	"maps"
	"slices"
	"time"

	of "meshflow/openflow"
)

const knownFlowFlags = of.FlagSendFlowRemoved | of.FlagCheckOverlap | of.FlagResetCounts | of.FlagNoPacketCounts | of.FlagNoByteCounts

// FlowMod adds, modifies or deletes flows. A refused message changes nothing.
func (p *Pipeline) FlowMod(m *of.FlowMod, owner Owner, now time.Time) error {
	return p.flowMod(m, owner, now, m.Flags&of.FlagCheckOverlap != 0)
}

func (p *Pipeline) flowMod(m *of.FlowMod, owner Owner, now time.Time, checkOverlap bool) error {
	deleting := m.Command == of.FlowDelete || m.Command == of.FlowDeleteStrict
	switch {
	case m.Command > of.FlowDeleteStrict:
		return of.Errorf(of.ErrFlowCommand, "unknown flow command %d", m.Command)
	case m.TableID >= NumTables && (!deleting || m.TableID != of.TableAll):
		return of.Errorf(of.ErrFlowTable, "no table %d: there are %d", m.TableID, NumTables)
	case m.Flags&^knownFlowFlags != 0:
		return of.Errorf(of.ErrFlowFlags, "unknown flow flags %#x", m.Flags&^knownFlowFlags)
	}
	match, err := compileMatch(m.Match)
	if err != nil {
		return err
	}
	if deleting {
		for _, f := range p.targetFlows(m, &match) {
			p.remove(f, of.RemovedDelete)
		}
		return nil
	}
	program, err := p.compileProgram(m)
	if err != nil {
		return err
	}
	if m.Command != of.FlowAdd {
		return p.modify(p.targetFlows(m, &match), program, m.Flags&of.FlagResetCounts != 0)
	}
	if checkOverlap && p.tables[m.TableID].overlaps(&match, m.Priority) {
		return of.Errorf(of.ErrFlowOverlap, "another flow of priority %d can match the same packets", m.Priority)
	}
	return p.add(m, &match, program, owner, now)
}

func (p *Pipeline) add(m *of.FlowMod, match *maskedKey, program *Program, owner Owner, now time.Time) error {
	old := p.tables[m.TableID].findStrict(match, m.Priority)
	if old == nil && p.flows >= p.maxFlows || p.counters.available() == 0 {
		return p.errFull()
	}
	s, err := p.subtable(m.TableID, &match.mask)
	if err != nil {
		return err
	}
	var buf Key
	f := &Flow{
		Subtable: s, Program: program, Owner: owner,
		Cookie: m.Cookie, Priority: m.Priority, Flags: m.Flags,
		IdleTimeout: m.IdleTimeout, HardTimeout: m.HardTimeout,
		match: m.Match.Pack(), packed: string(s.pack(&match.value, buf[:0])),
		created: now.Sub(p.epoch),
	}
	f.deadline = f.nextDeadline(f.created)
	if old == nil {
		f.Counter = p.allocateCounter()
		p.link(f)
	} else {
		p.replace(old, f, m.Flags&of.FlagResetCounts != 0)
	}
	return nil
}

func (p *Pipeline) modify(flows []*Flow, program *Program, reset bool) error {
	if reset && p.counters.available() < len(flows) {
		return p.errFull()
	}
	for _, old := range flows {
		f := *old
		f.Program = program
		p.replace(old, &f, reset)
	}
	return nil
}

func (p *Pipeline) replace(old, f *Flow, resetCounter bool) {
	f.Counter = old.Counter
	if resetCounter {
		p.releaseCounters(old.Counter)
		f.Counter = p.allocateCounter()
	}
	p.unlink(old)
	p.link(f)
}

func (p *Pipeline) errFull() error {
	return of.Errorf(of.ErrTableFull, "the limit of %d flows is reached; raise it with --max-flows", p.maxFlows)
}

// overlaps reports whether a packet could match both m and a flow of the same priority.
func (t *table) overlaps(m *maskedKey, priority uint16) bool {
	samePriority := func(f *Flow) bool { return f.Priority == priority }
	for _, s := range t.subtables {
		var common Key
		for i := range common {
			common[i] = s.Mask[i] & m.mask[i]
		}
		if s.MaxPriority >= priority && slices.ContainsFunc(s.appendMatching(nil, &m.value, &common), samePriority) {
			return true
		}
	}
	return false
}

// appendMatching appends the flows that equal value under mask, which s.Mask must cover.
func (s *Subtable) appendMatching(flows []*Flow, value, mask *Key) []*Flow {
	chain := func(f *Flow) {
		for ; f != nil; f = f.shadowed {
			flows = append(flows, f)
		}
	}
	if *mask == s.Mask {
		chain(s.bestMatch(value))
		return flows
	}
	all := *mask == Key{}
	for _, f := range s.flows {
		if all || new(f.Key()).equalMasked(value, mask) {
			chain(f)
		}
	}
	return flows
}

// targetFlows returns the flows that a modify or delete command applies to.
func (p *Pipeline) targetFlows(m *of.FlowMod, match *maskedKey) []*Flow {
	filter := of.FlowFilter{TableID: m.TableID, OutPort: m.OutPort, OutGroup: m.OutGroup, Cookie: m.Cookie, CookieMask: m.CookieMask}
	if m.Command < of.FlowDelete {
		filter.OutPort, filter.OutGroup = of.PortAny, of.GroupAny
	}
	if m.Command == of.FlowModify || m.Command == of.FlowDelete {
		return p.selectFlows(filter, match)
	}
	var flows []*Flow
	for id := range p.tables {
		if f := p.tables[id].findStrict(match, m.Priority); f != nil && f.matchesFilter(&filter) {
			flows = append(flows, f)
		}
	}
	return flows
}

func (p *Pipeline) allFlows() []*Flow { return p.selectFlows(of.AllFlows(), &maskedKey{}) }

// selectFlows returns the flows that pass filter and are at least as specific as match.
func (p *Pipeline) selectFlows(filter of.FlowFilter, match *maskedKey) []*Flow {
	var flows []*Flow
	for id := range uint8(NumTables) {
		if filter.TableID != id && filter.TableID != of.TableAll {
			continue
		}
		for _, s := range p.tables[id].subtables {
			if s.Mask.covers(&match.mask) {
				flows = s.appendMatching(flows, &match.value, &match.mask)
			}
		}
	}
	return slices.DeleteFunc(flows, func(f *Flow) bool { return !f.matchesFilter(&filter) })
}

func (f *Flow) matchesFilter(filter *of.FlowFilter) bool {
	return (filter.TableID == of.TableAll || filter.TableID == f.Subtable.Table) &&
		(f.Cookie^filter.Cookie)&filter.CookieMask == 0 &&
		(filter.OutPort == of.PortAny || f.Program.outputsTo(filter.OutPort)) &&
		(filter.OutGroup == of.GroupAny || f.Program.usesGroup(filter.OutGroup))
}

// removeFlowsUsing removes the flows whose instructions use a group or meter that is being deleted.
func (p *Pipeline) removeFlowsUsing(reason uint8, uses func(*Program) bool) {
	// Programs are far fewer than flows, so look there first.
	if !slices.ContainsFunc(slices.Collect(maps.Values(p.programs)), uses) {
		return
	}
	for _, f := range p.allFlows() {
		if uses(f.Program) {
			p.remove(f, reason)
		}
	}
}
