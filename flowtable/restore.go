package flowtable

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	of "meshflow/openflow"
)

// A savedEntry is a journal record in the pipeline's own types.
type savedEntry struct {
	recordID
	owner    Owner
	created  time.Duration // since boot
	counters []CounterID
	message  of.Message
}

// savedEntries holds the entries that exist after the records read so far.
type savedEntries map[recordID]savedEntry

func (entries savedEntries) apply(r record) (err error) {
	if len(r.message) == 0 {
		delete(entries, r.recordID)
		return nil
	}
	e := savedEntry{recordID: r.recordID, owner: Operator, created: time.Duration(r.created)}
	if r.owner == storedController {
		e.owner = Controller
	}
	if r.kind == recordFlow {
		r.counters = []uint32{r.key}
	}
	for _, id := range r.counters {
		e.counters = append(e.counters, CounterID(id))
	}
	_, e.message, err = of.Decode(r.message)
	entries[r.recordID] = e
	return err
}

// restore adds the saved entries to the pipeline. Each gets the counters that it had,
// so that a datapath which has kept them continues to count.
func (p *Pipeline) restore(entries savedEntries, boot, now time.Time) error {
	// Oldest first, because among flows of equal priority the older mask wins.
	left := slices.SortedFunc(maps.Values(entries), func(a, b savedEntry) int {
		return cmp.Or(cmp.Compare(a.kind, b.kind), cmp.Compare(a.created, b.created), cmp.Compare(a.key, b.key))
	})
	keepCounters := p.reserveCounters(left)
	var refusal error
	// A group that was modified may forward to a younger one, and then needs another round.
	for before := 0; len(left) != before; {
		before = len(left)
		left = slices.DeleteFunc(left, func(e savedEntry) bool {
			if keepCounters { // allocation takes from the end of the free list
				p.counters.free = slices.Clone(e.counters)
				slices.Reverse(p.counters.free)
			}
			err := p.replay(e, boot.Add(min(e.created, now.Sub(boot))))
			refusal = cmp.Or(err, refusal)
			return err == nil
		})
	}
	p.counters.free = p.unusedCounters(len(p.counters.users))
	p.pending.released = nil
	// The time of a flow's last packet may be lost, so every idle timeout starts again.
	for _, timer := range slices.Clone(p.timers.Items) {
		timer.deadline = timer.nextDeadline(now.Sub(p.epoch))
		p.timers.Fix(int(timer.timerIndex))
	}
	if len(left) > 0 {
		return fmt.Errorf("%d of %d saved entries are left out: %w", len(left), len(entries), refusal)
	}
	return nil
}

// reserveCounters reports whether every entry can have its counters back. A lower limit of flows may prevent that.
func (p *Pipeline) reserveCounters(entries []savedEntry) bool {
	var ids []CounterID
	for _, e := range entries {
		ids = append(ids, e.counters...)
	}
	slices.Sort(ids)
	n := len(ids)
	if n == 0 || ids[0] < NumTables || ids[n-1] >= CounterID(p.counters.limit) || len(slices.Compact(ids)) < n {
		return false
	}
	p.counters.users = make([]counterUser, ids[n-1]+1)
	return true
}

func (p *Pipeline) replay(e savedEntry, created time.Time) error {
	switch m := e.message.(type) {
	case *of.PortMod:
		p.restoredPorts[m.PortNo] = portSetting{m.Config, e.owner}
		return nil
	case *of.MeterMod:
		return p.MeterMod(m, e.owner, created)
	case *of.GroupMod:
		return p.GroupMod(m, e.owner, created)
	case *of.FlowMod:
		// No overlap check: it passed when the flow was added, and overlapping flows may have been added since.
		return p.flowMod(m, e.owner, created, false)
	}
	return fmt.Errorf("a %T makes no entry", e.message)
}

// unusedCounters returns the counters below end that belong to no flow or group.
func (p *Pipeline) unusedCounters(end int) (ids []CounterID) {
	used := make([]bool, end)
	for _, f := range p.allFlows() {
		used[f.Counter] = true
	}
	for _, g := range p.groups {
		for _, id := range g.counters() {
			used[id] = true
		}
	}
	for id := NumTables; id < end; id++ {
		if !used[id] {
			ids = append(ids, CounterID(id))
		}
	}
	return ids
}

// ResetUnusedCounters clears what an earlier daemon counted for entries that
// were not restored. It needs all changes committed.
func (p *Pipeline) ResetUnusedCounters() {
	ids := p.unusedCounters(p.counters.limit)
	for i, u := range p.usage(ids...) {
		if u.Packets != 0 {
			p.datapath.ResetCounter(ids[i])
		}
	}
}
