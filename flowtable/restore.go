package flowtable

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	of "meshflow/openflow"
)

// restore makes a journal's entries again. Each gets the counters that it had,
// so that a datapath which has kept them counts on.
func (p *Pipeline) restore(records map[recordID]record, boot, now time.Time) error {
	// Among flows of equal priority, the older mask wins.
	left := slices.SortedFunc(maps.Values(records), func(a, b record) int {
		return cmp.Or(cmp.Compare(a.kind, b.kind), cmp.Compare(a.created, b.created), cmp.Compare(a.key, b.key))
	})
	keepCounters := p.reserveCounters(left)
	var refusal error
	// A group that was modified may forward to a younger one, and then needs another round.
	for before := 0; len(left) != before; {
		before = len(left)
		left = slices.DeleteFunc(left, func(r record) bool {
			if keepCounters {
				p.counters.free = r.ownCounters()
				slices.Reverse(p.counters.free)
			}
			err := p.replay(r, boot.Add(min(r.created, now.Sub(boot))))
			refusal = cmp.Or(err, refusal)
			return err == nil
		})
	}
	p.counters.free, p.pending.released = p.unusedCounters(len(p.counters.users)), nil
	// When a flow was last used may be forgotten, so each gets its idle time afresh.
	for _, timer := range slices.Clone(p.timers.Items) {
		timer.deadline = timer.nextDeadline(now.Sub(p.epoch))
		p.timers.Fix(int(timer.timerIndex))
	}
	if len(left) > 0 {
		return fmt.Errorf("%d of %d saved entries are left out: %w", len(left), len(records), refusal)
	}
	return nil
}

func (r record) ownCounters() []CounterID {
	if r.kind == recordFlow {
		return []CounterID{CounterID(r.key)}
	}
	return slices.Clone(r.counters)
}

// reserveCounters reports whether every record can have its counters back. A lower limit of flows may prevent that.
func (p *Pipeline) reserveCounters(records []record) bool {
	var ids []CounterID
	for _, r := range records {
		ids = append(ids, r.ownCounters()...)
	}
	slices.Sort(ids)
	n := len(ids)
	if n == 0 || ids[0] < NumTables || ids[n-1] >= CounterID(p.counters.limit) || len(slices.Compact(ids)) < n {
		return false
	}
	p.counters.users = make([]counterUser, ids[n-1]+1)
	return true
}

func (p *Pipeline) replay(r record, created time.Time) error {
	switch m := r.message.(type) {
	case *of.PortMod:
		p.awaitedPorts[m.PortNo] = portSetting{m.Config, r.owner}
		return nil
	case *of.MeterMod:
		return p.MeterMod(m, r.owner, created)
	case *of.GroupMod:
		return p.GroupMod(m, r.owner, created)
	case *of.FlowMod:
		// It passed its overlap check when it came, and flows that overlap it may have come since.
		return p.flowMod(m, r.owner, created, false)
	}
	return fmt.Errorf("a %T makes no entry", r.message)
}

// unusedCounters returns those below end that no flow or group has.
func (p *Pipeline) unusedCounters(end int) (ids []CounterID) {
	used := make([]bool, end)
	for _, f := range p.selectFlows(of.AllFlows(), &pattern{}) {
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

// ResetUnusedCounters clears what a predecessor has counted for entries that
// were not restored. It needs all changes committed.
func (p *Pipeline) ResetUnusedCounters() {
	ids := p.unusedCounters(p.counters.limit)
	for i, u := range p.usage(ids...) {
		if u.Packets != 0 {
			p.datapath.ResetCounter(ids[i])
		}
	}
}
