package flowtable

import (
	"time"

	of "meshflow/openflow"
)

// CounterID names a counter that the datapath and the interpreter both add to.
// The first NumTables count the misses of each table.
type CounterID uint32

// Usage is the reading of a counter.
type Usage struct {
	of.Counter
	LastUsed time.Time // kept only for flows with an idle timeout
}

// NumCounters returns how many counters a pipeline with this many flows uses.
// The spare quarter serves new flows while the ones they replace await a commit.
func NumCounters(maxFlows int) int {
	return NumTables + maxFlows + maxFlows/4 + MaxGroups + bucketPool
}

type counterPool struct {
	limit    int
	users    []counterUser // by id; grows on demand
	free     []CounterID
	slowPath map[CounterID]Usage // the interpreter's share
}

// A counterUser describes the flow that has a counter. It outlives the flow, for packet-ins that are still queued.
type counterUser struct {
	cookie    uint64
	table     uint8
	isFlow    bool
	tableMiss bool
}

func newCounterPool(limit int) counterPool {
	return counterPool{limit: limit, users: make([]counterUser, NumTables), slowPath: map[CounterID]Usage{}}
}

func (c *counterPool) available() int { return len(c.free) + c.limit - len(c.users) }

// allocateCounter requires counters.available() to be positive.
func (p *Pipeline) allocateCounter() CounterID {
	c := &p.counters
	id := CounterID(len(c.users))
	if n := len(c.free); n > 0 {
		id = c.free[n-1]
		c.free = c.free[:n-1]
	} else {
		c.users = append(c.users, counterUser{})
	}
	c.users[id] = counterUser{}
	p.onRollback(func() { c.free = append(c.free, id) })
	return id
}

// releaseCounters frees counters at the next commit, when no packet can reach them any more.
func (p *Pipeline) releaseCounters(ids ...CounterID) {
	p.pending.released = append(p.pending.released, ids...)
}

// freeCounters adds released counters to their tables' totals, zeroes them and returns them to the pool.
func (p *Pipeline) freeCounters(ids []CounterID) {
	for i, u := range p.usage(ids...) {
		if u.Packets == 0 {
			continue
		}
		if user := p.counters.users[ids[i]]; user.isFlow {
			p.tables[user.table].pastMatches += u.Packets
		}
		p.datapath.ResetCounter(ids[i])
		delete(p.counters.slowPath, ids[i])
	}
	p.counters.free = append(p.counters.free, ids...)
}

func (p *Pipeline) usage(ids ...CounterID) []Usage {
	if len(ids) == 0 {
		return nil
	}
	all := p.datapath.Usage(ids)
	for i, id := range ids {
		slowPath := p.counters.slowPath[id]
		all[i].Add(slowPath.Counter)
		if slowPath.LastUsed.After(all[i].LastUsed) {
			all[i].LastUsed = slowPath.LastUsed
		}
	}
	return all
}

func (p *Pipeline) count(id CounterID, size int, now time.Time) {
	u := p.counters.slowPath[id]
	u.Add(of.Counter{Packets: 1, Bytes: uint64(size)})
	u.LastUsed = now
	p.counters.slowPath[id] = u
}

// Cause fills in the reason, table and cookie of a packet-in, given the counter of the flow that sent it.
func (p *Pipeline) Cause(out *Output, id CounterID) {
	out.Reason, out.Cookie = of.ReasonAction, ^uint64(0)
	if int(id) >= len(p.counters.users) || !p.counters.users[id].isFlow {
		return
	}
	user := p.counters.users[id]
	out.Table, out.Cookie = user.table, user.cookie
	if user.tableMiss {
		out.Reason = of.ReasonNoMatch
	}
}
