package flowtable

import (
	"cmp"
	"slices"
	"time"

	of "meshflow/openflow"
)

// A Flow is an entry of a table. Its exported state never changes; a
// modification makes a new Flow.
type Flow struct {
	Subtable    *Subtable
	Program     *Program
	Cookie      uint64
	Counter     CounterID
	Priority    uint16
	IdleTimeout uint16
	HardTimeout uint16
	Flags       uint16
	Owner       Owner

	match   string // as it was sent
	packed  string // the key's bytes under the subtable's mask
	created time.Duration

	shadowed   *Flow         // the next flow with the same match, by descending priority
	deadline   time.Duration // of the next check for expiry; like created, it counts from Pipeline.epoch
	timerIndex int32         // in Pipeline.timers
}

// Key returns the values that f matches.
func (f *Flow) Key() (k Key) {
	for i, at := range f.Subtable.bytes {
		k[at] = f.packed[i]
	}
	return k
}

// A Subtable holds the flows of one table that share a mask.
type Subtable struct {
	Table uint8
	Index uint8 // unique within the table and below MaxMasks
	Mask  Key
	// MaxPriority is the highest priority that the subtable has ever held.
	MaxPriority uint16

	bytes []uint8 // where Mask is not zero
	flows map[string]*Flow
}

// Empty reports whether s has lost its last flow, and so is removed by this commit.
func (s *Subtable) Empty() bool { return len(s.flows) == 0 }

// MatchesND reports whether s looks beyond FastKeySize.
func (s *Subtable) MatchesND() bool {
	return len(s.bytes) > 0 && s.bytes[len(s.bytes)-1] >= FastKeySize
}

func (s *Subtable) pack(k *Key, buf []byte) []byte {
	for _, at := range s.bytes {
		buf = append(buf, k[at]&s.Mask[at])
	}
	return buf
}

// bestMatch returns the flow of highest priority that matches k.
func (s *Subtable) bestMatch(k *Key) *Flow {
	var buf Key
	return s.flows[string(s.pack(k, buf[:0]))]
}

// A table is a tuple-space classifier: one hash lookup for each mask.
type table struct {
	subtables   []*Subtable // by descending MaxPriority; the earlier wins a tie
	flows       uint32
	pastMatches uint64 // of flows that are gone
}

type ruleID struct {
	subtable *Subtable
	packed   string
}

func (t *table) lookup(k *Key) (best *Flow) {
	for _, s := range t.subtables {
		if best != nil && best.Priority >= s.MaxPriority {
			break
		}
		if f := s.bestMatch(k); f != nil && (best == nil || f.Priority > best.Priority) {
			best = f
		}
	}
	return best
}

func (t *table) find(mask *Key) *Subtable {
	for _, s := range t.subtables {
		if s.Mask == *mask {
			return s
		}
	}
	return nil
}

// findStrict returns the flow with exactly this match and priority.
func (t *table) findStrict(m *maskedKey, priority uint16) *Flow {
	s := t.find(&m.mask)
	if s == nil {
		return nil
	}
	f := s.bestMatch(&m.value)
	for f != nil && f.Priority != priority {
		f = f.shadowed
	}
	return f
}

// prune drops empty subtables and returns the list as it was.
func (t *table) prune() []*Subtable {
	all := slices.Clone(t.subtables)
	t.subtables = slices.DeleteFunc(t.subtables, (*Subtable).Empty)
	return all
}

func (p *Pipeline) tooManyMasks() bool {
	return slices.ContainsFunc(p.tables[:], func(t table) bool { return len(t.subtables) == MaxMasks })
}

// subtable finds or makes the subtable for a mask.
func (p *Pipeline) subtable(id uint8, mask *Key) (*Subtable, error) {
	t := &p.tables[id]
	if s := t.find(mask); s != nil {
		return s, nil
	}
	if len(t.subtables) == MaxMasks {
		return nil, of.Errorf(of.ErrTableFull, "table %d has reached its limit of %d different masks", id, MaxMasks)
	}
	s := &Subtable{Table: id, Mask: *mask, flows: map[string]*Flow{}}
	for slices.ContainsFunc(t.subtables, func(other *Subtable) bool { return other.Index == s.Index }) {
		s.Index++
	}
	for at, b := range mask {
		if b != 0 {
			s.bytes = append(s.bytes, uint8(at))
		}
	}
	t.subtables = append(t.subtables, s)
	p.pending.tables |= 1 << id
	return s, nil
}

// markRuleChanged records what the datapath has for f's match, before its first change since the last commit.
func (p *Pipeline) markRuleChanged(f *Flow) {
	id := ruleID{f.Subtable, f.packed}
	if _, known := p.pending.rules[id]; !known {
		put(&p.pending.rules, id, f.Subtable.flows[f.packed])
	}
}

// link puts f into its table.
func (p *Pipeline) link(f *Flow) {
	p.markRuleChanged(f)
	s, t := f.Subtable, &p.tables[f.Subtable.Table]
	head := s.flows[f.packed]
	next := &head
	for *next != nil && (*next).Priority > f.Priority {
		next = &(*next).shadowed
	}
	f.shadowed = *next
	*next = f
	s.flows[f.packed] = head

	if f.Priority > s.MaxPriority {
		s.MaxPriority = f.Priority
		slices.SortStableFunc(t.subtables, func(a, b *Subtable) int { return cmp.Compare(b.MaxPriority, a.MaxPriority) })
		p.pending.tables |= 1 << s.Table
	}
	t.flows++
	p.flows++
	p.flowBytes += f.recordSize()
	p.markFlowChanged(f.Counter, f)
	tableMiss := f.Priority == 0 && len(s.bytes) == 0
	p.counters.users[f.Counter] = counterUser{cookie: f.Cookie, table: s.Table, isFlow: true, tableMiss: tableMiss}
	f.Program.users++
	if f.Program.users == 1 {
		p.programs[f.Program.packed] = f.Program
	}
	if f.expires() {
		p.timers.Push(flowTimer{f})
	}
	p.onRollback(func() { p.unlink(f) })
}

// unlink takes f out of its table, and leaves its counter alone.
func (p *Pipeline) unlink(f *Flow) {
	p.markRuleChanged(f)
	s := f.Subtable
	head := s.flows[f.packed]
	next := &head
	for *next != f {
		next = &(*next).shadowed
	}
	*next = f.shadowed
	if head == nil {
		delete(s.flows, f.packed)
	} else {
		s.flows[f.packed] = head
	}

	p.tables[s.Table].flows--
	p.flows--
	p.flowBytes -= f.recordSize()
	p.markFlowChanged(f.Counter, nil)
	f.Program.users--
	if f.Program.users == 0 {
		delete(p.programs, f.Program.packed)
	}
	if f.expires() {
		p.timers.Remove(int(f.timerIndex))
	}
	p.onRollback(func() { p.link(f) })
}

// remove deletes a flow, and queues its flow-removed message if it asked for one.
func (p *Pipeline) remove(f *Flow, reason uint8) {
	p.unlink(f)
	p.releaseCounters(f.Counter)
	if f.Flags&of.FlagSendFlowRemoved != 0 {
		p.pending.removed = append(p.pending.removed, removal{f, reason})
	}
}
