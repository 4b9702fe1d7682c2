// Package flowtable is an OpenFlow 1.3 pipeline without a kernel: tables,
// groups, meters, ports and timeouts, and the reference interpreter that says
// what they do to a packet.
//
// Changes collect in a [Pipeline] until [Pipeline.Commit] hands them to its
// [Datapath] in one piece. A Pipeline has no clock and no lock: callers pass the
// time and serialise their calls. Every refusal is an *openflow.Error.
package flowtable

import (
	"maps"
	"slices"
	"time"

	"meshflow/internal/pqueue"
	of "meshflow/openflow"
)

// Limits. The number of flows is a setting of each Pipeline.
const (
	NumTables   = 16
	MaxMasks    = 64 // different masks in one table
	MaxActions  = 512
	MaxGroups   = 1024
	MaxBuckets  = 256  // in one group
	bucketPool  = 8192 // in all groups
	MaxMeters   = 256
	MaxBands    = 4
	maxChain    = 16   // groups that one packet passes in a row
	maxWork     = 8192 // actions and buckets that one packet can cost
	maxFrameLen = 0xffff - 128
)

// Owner says who made a flow, group or meter, and so whether it outlives the controllers.
type Owner uint8

// Owners.
const (
	Operator Owner = iota
	Controller
)

// A Datapath forwards packets as a Pipeline tells it to.
type Datapath interface {
	// Commit makes the changes live, all at once. When it returns, no packet
	// follows what they replaced.
	Commit(*Changes) error
	// Usage reads counters.
	Usage([]CounterID) []Usage
	// ResetCounter zeroes a counter that is no longer in use.
	ResetCounter(CounterID)
	// Police passes a packet of the slow path through a meter and returns the
	// index of the band that caught it, or -1.
	Police(m *Meter, size int) int
	// MeterUsage returns what entered a meter and what each band caught.
	MeterUsage(m *Meter) (of.Counter, [MaxBands]of.Counter)
	// PortUsage returns what a port received and sent.
	PortUsage(port uint32) (rx, tx of.Counter)
}

// Changes is what differs from the previous commit.
type Changes struct {
	Rules  []RuleChange
	Tables map[uint8][]*Subtable // in the order of lookup; empty ones are still listed
	Groups map[uint32]*Group     // nil for a deleted group
	Meters map[uint32]*Meter     // by slot; nil for a deleted meter
	Ports  []Port                // all of them, or nil if none changed
	Guard  *Guard                // the new Bypass, or nil if it is unchanged
}

// A RuleChange says which flow now has the highest priority for one match. Old or New may be nil.
type RuleChange struct{ Old, New *Flow }

// Pipeline is the state of one switch.
type Pipeline struct {
	datapath Datapath
	maxFlows int
	seed     uint64
	epoch    time.Time

	tables   [NumTables]table
	flows    int
	programs map[string]*Program
	timers   pqueue.Queue[flowTimer]
	groups   map[uint32]*Group
	buckets  int
	meters   map[uint32]*Meter
	ports    map[uint32]*Port
	bypass   Bypass
	counters counterPool

	journal       *journal               // nil if none is kept
	flowBytes     int                    // the size of all flows' records
	restoredPorts map[uint32]portSetting // restored for ports that have yet to appear

	pending pending
	undo    []func() // not nil during Atomically
}

// pending is the work of the next commit.
type pending struct {
	rules    map[ruleID]*Flow // the flow of highest priority at the last commit
	tables   uint32           // one bit for each table whose subtables changed
	groups   map[uint32]*Group
	meters   map[uint32]*Meter   // by slot
	flows    map[CounterID]*Flow // for the journal; nil for a removed flow
	meterIDs map[uint32]bool     // for the journal
	ports    bool
	bypass   bool
	removed  []removal
	released []CounterID
}

// put sets a key in one of pending's maps, which are nil until they are needed.
func put[K comparable, V any](m *map[K]V, key K, value V) {
	if *m == nil {
		*m = map[K]V{}
	}
	(*m)[key] = value
}

type removal struct {
	flow   *Flow
	reason uint8
}

// New returns an empty pipeline. The seed makes its select groups choose
// differently from those of other switches.
func New(datapath Datapath, maxFlows int, seed uint64, now time.Time) *Pipeline {
	return &Pipeline{
		datapath: datapath, maxFlows: maxFlows, seed: seed, epoch: now,
		programs: map[string]*Program{},
		timers:   pqueue.Queue[flowTimer]{Moved: flowTimer.setIndex},
		groups:   map[uint32]*Group{},
		meters:   map[uint32]*Meter{},
		ports:    map[uint32]*Port{},
		counters: newCounterPool(NumCounters(maxFlows)),

		restoredPorts: map[uint32]portSetting{},
	}
}

// Len returns the number of flows, and its limit.
func (p *Pipeline) Len() (flows, limit int) { return p.flows, p.maxFlows }

// Atomically runs change and, if that fails, rolls back all that it did.
func (p *Pipeline) Atomically(change func() error) error {
	p.undo = []func(){}
	removed, released := len(p.pending.removed), len(p.pending.released)
	err := change()
	undo := p.undo
	p.undo = nil
	if err != nil {
		for _, step := range slices.Backward(undo) {
			step()
		}
		p.pending.removed = p.pending.removed[:removed]
		p.pending.released = p.pending.released[:released]
	}
	return err
}

func (p *Pipeline) onRollback(undo func()) {
	if p.undo != nil {
		p.undo = append(p.undo, undo)
	}
}

// Crowded reports whether it is time to commit: many changes are pending, or removed
// entries still hold counters or masks that the next change may need.
func (p *Pipeline) Crowded() bool {
	const batch = 4096
	removed := len(p.pending.released) > 0
	return len(p.pending.rules) >= batch || removed && (p.counters.available() <= MaxBuckets || p.tooManyMasks())
}

// Commit makes all changes live. It returns the flow-removed messages of flows that
// asked for one, with their final counters. An error comes from the datapath.
func (p *Pipeline) Commit(now time.Time) ([]*of.FlowRemoved, error) {
	p.writeJournal(p.pending, now)
	if p.pending.ports || len(p.pending.groups) > 0 {
		p.refreshLiveness()
	}
	work := p.pending
	p.pending = pending{}
	err := p.commitToDatapath(work)

	var reports []*of.FlowRemoved
	for _, r := range work.removed {
		reports = append(reports, p.flowRemovedMessage(r, now))
	}
	p.freeCounters(work.released)
	return reports, err
}

func (p *Pipeline) commitToDatapath(work pending) error {
	c := Changes{Groups: work.groups, Meters: work.meters, Tables: map[uint8][]*Subtable{}}
	for id, old := range work.rules {
		if current := id.subtable.flows[id.packed]; current != old {
			c.Rules = append(c.Rules, RuleChange{old, current})
		}
		if len(id.subtable.flows) == 0 {
			work.tables |= 1 << id.subtable.Table
		}
	}
	for id := range uint8(NumTables) {
		if work.tables&(1<<id) != 0 {
			c.Tables[id] = p.tables[id].prune()
		}
	}
	if work.ports {
		c.Ports = p.Ports()
	}
	if work.bypass {
		c.Guard = &p.bypass
	}
	if len(c.Rules)+len(c.Tables)+len(c.Groups)+len(c.Meters) == 0 && !work.ports && !work.bypass {
		return nil
	}
	return p.datapath.Commit(&c)
}

// Forget removes what controllers made, except for groups and meters that the
// operator's flows and groups still use.
func (p *Pipeline) Forget() {
	for _, f := range p.allFlows() {
		if f.Owner == Controller {
			p.remove(f, of.RemovedDelete)
		}
	}
	groups, meters := p.references()
	for id, m := range p.meters {
		if m.owner == Controller && meters[id] == 0 {
			p.putMeter(id, nil)
		}
	}
	// Removing a group may free another to which it forwarded.
	for again := true; again; groups, _ = p.references() {
		again = false
		for id, g := range p.groups {
			if g.owner == Controller && groups[id] == 0 {
				p.putGroup(id, nil)
				again = true
			}
		}
	}
	for _, port := range p.ports {
		if port.configuredBy == Controller && port.Config != 0 {
			port.Config = 0
			p.pending.ports = true
		}
	}
	before := len(p.restoredPorts)
	maps.DeleteFunc(p.restoredPorts, func(_ uint32, s portSetting) bool { return s.owner == Controller })
	p.pending.ports = p.pending.ports || len(p.restoredPorts) < before
}

// references counts the flows and groups that name each group and meter.
func (p *Pipeline) references() (groups, meters map[uint32]uint32) {
	groups, meters = map[uint32]uint32{}, map[uint32]uint32{}
	for _, prog := range p.programs {
		meters[prog.Meter] += prog.users
		for id := range groupsOf(prog.Apply, prog.Write) {
			groups[id] += prog.users
		}
	}
	for _, g := range p.groups {
		for id := range groupsOf(g.Actions...) {
			groups[id]++
		}
	}
	return groups, meters
}
