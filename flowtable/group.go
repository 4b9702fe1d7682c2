package flowtable

import (
	"maps"
	"slices"
	"time"

	of "meshflow/openflow"
)

// A Group is an entry of the group table.
type Group struct {
	of.Group
	Actions        [][]of.Action // each bucket's, as an action set
	Live           []bool        // which buckets can be chosen, as of the last commit
	Counter        CounterID
	BucketCounters []CounterID

	owner   Owner
	created time.Time
}

func (g *Group) counters() []CounterID { return append([]CounterID{g.Counter}, g.BucketCounters...) }

// GroupMod adds, modifies or deletes groups. A refused message changes nothing.
func (p *Pipeline) GroupMod(m *of.GroupMod, owner Owner, now time.Time) error {
	old := p.groups[m.GroupID]
	switch {
	case m.Command > of.CommandDelete:
		return of.Errorf(of.ErrGroupCommand, "unknown group command %d", m.Command)
	case m.GroupID > of.GroupMax && (m.Command != of.CommandDelete || m.GroupID != of.GroupAll):
		return of.Errorf(of.ErrGroupInvalid, "group id %#x is reserved", m.GroupID)
	case m.Command == of.CommandDelete:
		return p.deleteGroup(m.GroupID)
	case m.Command == of.CommandAdd && old != nil:
		return of.Errorf(of.ErrGroupExists, "group %d exists", m.GroupID)
	case m.Command == of.CommandModify && old == nil:
		return of.Errorf(of.ErrGroupUnknown, "no group %d", m.GroupID)
	case old == nil && len(p.groups) == MaxGroups:
		return of.Errorf(of.ErrOutOfGroups, "the limit of %d groups is reached", MaxGroups)
	}
	g := &Group{Group: m.Group, owner: owner, created: now}
	others := p.buckets
	if old != nil {
		g.owner, g.created = old.owner, old.created
		others -= len(old.Buckets)
	}
	if n := len(g.Buckets); n > MaxBuckets || others+n > bucketPool || p.counters.available() <= n {
		return of.Errorf(of.ErrOutOfBuckets, "the limits are %d buckets in a group and %d in all", MaxBuckets, bucketPool)
	}
	if err := p.validateGroup(g); err != nil {
		return err
	}
	g.Counter = p.allocateCounter()
	for range g.Buckets {
		g.BucketCounters = append(g.BucketCounters, p.allocateCounter())
	}
	p.putGroup(m.GroupID, g)
	return nil
}

// validateGroup checks the type, buckets and chaining of g, and fills in g.Actions.
func (p *Pipeline) validateGroup(g *Group) error {
	if g.Type > of.GroupTypeFastFailover {
		return of.Errorf(of.ErrGroupType, "unknown group type %d", g.Type)
	}
	if g.Type == of.GroupTypeIndirect && len(g.Buckets) != 1 {
		return of.Errorf(of.ErrGroupInvalid, "an indirect group has one bucket, not %d", len(g.Buckets))
	}
	for _, b := range g.Buckets {
		if err := p.validateActions(b.Actions, false); err != nil {
			return err
		}
		if g.Type == of.GroupTypeFastFailover && b.WatchPort == of.PortAny && b.WatchGroup == of.GroupAny {
			return of.Errorf(of.ErrGroupWatch, "a fast-failover bucket must watch a port or a group")
		}
		g.Actions = append(g.Actions, actionSet(b.Actions))
	}
	depths := map[uint32]int{}
	depth := p.chainDepth(g, depths, g.GroupID)
	if _, reachesItself := depths[g.GroupID]; reachesItself {
		return of.Errorf(of.ErrGroupLoop, "group %d would lead back to itself", g.GroupID)
	}
	if depth > maxChain {
		return of.Errorf(of.ErrGroupChain, "the limit is %d groups in a row", maxChain)
	}
	return nil
}

// chainDepth returns the length of the longest chain from g. It records each group on the way in depths,
// and does not follow the group stop.
func (p *Pipeline) chainDepth(g *Group, depths map[uint32]int, stop uint32) int {
	longest := 0
	for id := range groupsOf(g.Actions...) {
		if _, known := depths[id]; !known {
			depths[id] = 0
			if id != stop {
				depths[id] = p.chainDepth(p.groups[id], depths, stop)
			}
		}
		longest = max(longest, depths[id])
	}
	return longest + 1
}

func (p *Pipeline) deleteGroup(id uint32) error {
	deleted := map[uint32]*Group{}
	if id == of.GroupAll {
		deleted = maps.Clone(p.groups)
	} else if g := p.groups[id]; g != nil {
		deleted[id] = g
		for other, g := range p.groups {
			if slices.Contains(slices.Collect(groupsOf(g.Actions...)), id) {
				return of.Errorf(of.ErrGroupChained, "group %d forwards to group %d", other, id)
			}
		}
	}
	p.removeFlowsUsing(of.RemovedGroupDelete, func(prog *Program) bool {
		return prog.has(func(a of.Action) bool { return a.Type == of.ActionGroup && deleted[a.GroupID] != nil })
	})
	for id := range deleted {
		p.putGroup(id, nil)
	}
	return nil
}

func (p *Pipeline) putGroup(id uint32, g *Group) {
	old := p.groups[id]
	if old != nil {
		p.buckets -= len(old.Buckets)
		p.releaseCounters(old.counters()...)
		delete(p.groups, id)
	}
	if g != nil {
		p.buckets += len(g.Buckets)
		p.groups[id] = g
	}
	put(&p.pending.groups, id, g)
	p.onRollback(func() { p.putGroup(id, old) })
}

// refreshLiveness brings every Group.Live up to date.
func (p *Pipeline) refreshLiveness() {
	liveGroups := map[uint32]bool{}
	for _, id := range slices.Sorted(maps.Keys(p.groups)) {
		p.groupLive(id, liveGroups)
	}
}

func (p *Pipeline) groupLive(id uint32, liveGroups map[uint32]bool) bool {
	g := p.groups[id]
	if known, ok := liveGroups[id]; ok || g == nil {
		return known
	}
	liveGroups[id] = false // groups that watch each other do not keep each other live
	live := make([]bool, len(g.Buckets))
	for i := range live {
		live[i] = p.bucketLive(g, i, liveGroups)
	}
	if !slices.Equal(live, g.Live) {
		g.Live = live
		put(&p.pending.groups, id, g)
	}
	liveGroups[id] = slices.Contains(live, true)
	return liveGroups[id]
}

func (p *Pipeline) bucketLive(g *Group, i int, liveGroups map[uint32]bool) bool {
	b := g.Buckets[i]
	if b.WatchPort == 0 { // port 0 cannot exist, so the controller means no port
		b.WatchPort = of.PortAny
		if g.Type != of.GroupTypeFastFailover && b.WatchGroup == 0 {
			b.WatchGroup = of.GroupAny
		}
	}
	if b.WatchPort != of.PortAny || b.WatchGroup != of.GroupAny {
		return b.WatchPort != of.PortAny && p.portLive(b.WatchPort) || b.WatchGroup != of.GroupAny && p.groupLive(b.WatchGroup, liveGroups)
	}
	// A bucket that watches nothing is live if all ports and groups that it sends to are.
	return !slices.ContainsFunc(g.Actions[i], func(a of.Action) bool {
		return a.Type == of.ActionOutput && !p.portLive(a.Port) || a.Type == of.ActionGroup && !p.groupLive(a.GroupID, liveGroups)
	})
}

// A Share is a bucket's part of the 16-bit hash space: from the previous share's end up to End.
type Share struct {
	Bucket int
	End    uint32
}

// Shares divides the hash space of a select group by weight. A connection picks
// among all buckets by the lower half of its hash and, only if that bucket is
// dead, among the live ones by the upper half. So a failure moves no other connection.
func (g *Group) Shares(liveOnly bool) []Share {
	var shares []Share
	var total uint64
	for _, equal := range []bool{false, true} { // without any weights, all buckets count the same
		for i, b := range g.Buckets {
			if equal {
				b.Weight = 1
			}
			if b.Weight > 0 && (g.Live[i] || !liveOnly) {
				total += uint64(b.Weight)
				shares = append(shares, Share{i, uint32(total)})
			}
		}
		if total > 0 {
			break
		}
	}
	for i := range shares {
		shares[i].End = uint32(uint64(shares[i].End) << 16 / total)
	}
	return shares
}

// selectBuckets returns the buckets that a packet with this hash takes.
func (g *Group) selectBuckets(hash uint32) (buckets []int) {
	switch g.Type {
	case of.GroupTypeSelect:
		for round, point := range []uint32{hash & 0xffff, hash >> 16} {
			shares := g.Shares(round == 1)
			if i := slices.IndexFunc(shares, func(s Share) bool { return point < s.End }); i >= 0 && g.Live[shares[i].Bucket] {
				return []int{shares[i].Bucket}
			}
		}
	case of.GroupTypeFastFailover:
		if i := slices.Index(g.Live, true); i >= 0 {
			return []int{i}
		}
	default:
		for i := range g.Buckets {
			buckets = append(buckets, i)
		}
	}
	return buckets
}
