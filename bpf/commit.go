package bpf

import (
	"maps"
	"math"
	"slices"

	"meshflow/flowtable"
)

// slowProgram sends packets to the slow path. It replaces programs that the map has no room for.
const slowProgram = 1

// mapState is the daemon's copy of its maps' contents.
type mapState struct {
	writer
	settings cSettings
	lastID   uint32 // of programs and mask lists
	records  int    // in the programs map
	steering int    // compiled programs that may output to a neighbour port
	hashing  int    // compiled programs that select by a hash of the connection
	programs map[*flowtable.Program]*compiled
	groups   map[uint32]*compiled
	meters   map[uint32]uint32 // slot by id
	lists    [flowtable.NumTables]uint32
	masks    map[uint32]*flowtable.Subtable
	ports    []flowtable.Port

	portRecords map[uint32]cPort
	neighbors   map[cNeighborId]uint32
	bypass      map[cBypassKey]uint8
	// manyControllerPorts says that settings.ControllerPort is not the only one.
	manyControllerPorts bool

	// What packets in flight may still use. It is freed after the next grace period.
	staleLists []uint32
	afterGrace []func()
}

// compiled is a program in the map.
type compiled struct {
	entry   uint32
	records []uint32
	groups  []uint32
	slow    bool
	steers  bool
	hashes  bool
	users   int
}

func (d *Datapath) initMaps() error {
	d.mapState = mapState{
		writer:   writer{maps: d.maps},
		settings: cSettings{Seed: d.options.Seed, LeaseEnd: math.MaxUint32, MegaflowSlots: megaflowSlots(d.options.MaxFlows)},
		programs: map[*flowtable.Program]*compiled{},
		groups:   map[uint32]*compiled{},
		meters:   map[uint32]uint32{},
		masks:    map[uint32]*flowtable.Subtable{},

		neighbors: map[cNeighborId]uint32{},
		bypass:    map[cBypassKey]uint8{},
	}
	var slow cProgram
	slow.Ops[0] = newOp(cOpCodeOP_SLOW, 0, 0)
	d.put(cMapPrograms, uint32(slowProgram), &slow)
	d.writePorts(nil)
	return d.publish()
}

// Commit writes the changes beside what they replace and then raises the
// generation, which switches every packet over at once. After an error the
// maps' contents are unknown, every later commit fails too, and the caller should Close.
func (d *Datapath) Commit(c *flowtable.Changes) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	steered := d.steering > 0
	for slot, m := range c.Meters {
		d.writeMeter(slot, m)
	}
	if c.Ports != nil {
		d.writePorts(c.Ports)
	}
	if c.Guard != nil {
		d.writeBypass(c.Guard)
	}
	for id, g := range c.Groups {
		if g == nil {
			d.writeGroup(id, nil)
		} else {
			d.writeGroup(id, func(c *compiler) uint32 { return c.group(g) })
		}
	}
	for table, subtables := range c.Tables {
		d.writeMasks(table, subtables)
	}
	for _, r := range c.Rules {
		d.writeRule(r)
	}
	if !steered && d.steering > 0 && d.transit != nil && d.transit.OnSteering != nil {
		d.transit.OnSteering()
	}
	return d.publish()
}

func (d *Datapath) raiseGeneration() {
	d.writeUsedFields() // first, so that no packet of the new generation is cached with too short a key
	d.settings.Generation++
	d.put(cMapSettings, new(uint32(0)), &d.settings)
}

// publish makes the changes live, and after a grace period frees what they have replaced.
func (d *Datapath) publish() error {
	d.raiseGeneration()
	const maxStaleLists = 32
	if d.err != nil || len(d.afterGrace) == 0 && len(d.staleLists) < maxStaleLists {
		return d.err
	}
	d.err = d.grace.wait()
	lists, afterGrace := d.staleLists, d.afterGrace
	d.staleLists, d.afterGrace = nil, nil
	for _, id := range lists {
		d.delete(cMapMaskLists, id)
	}
	for _, free := range afterGrace {
		free()
	}
	d.writeUsedFields()
	return d.err
}

// requireGracePeriod makes publish wait until no packet uses the previous generation.
func (d *Datapath) requireGracePeriod() { d.afterGrace = append(d.afterGrace, func() {}) }

func (d *Datapath) compile(source func(*compiler) uint32) *compiled {
	c := compiler{lastID: &d.lastID, meters: d.meters, records: map[uint32]cProgram{}}
	out := &compiled{entry: source(&c), groups: c.groups, slow: c.slow, steers: c.steers, hashes: c.hashes}
	d.steering += int(boolToUint(c.steers))
	if d.records+len(c.records) >= int(d.maps[cMapPrograms].MaxEntries()) {
		return &compiled{entry: slowProgram, slow: true, steers: c.steers}
	}
	for id, record := range c.records {
		d.put(cMapPrograms, &id, &record)
		out.records = append(out.records, id)
	}
	d.records += len(c.records)
	d.hashing += int(boolToUint(c.hashes))
	return out
}

func (d *Datapath) free(c *compiled) {
	for _, id := range c.records {
		d.delete(cMapPrograms, &id)
	}
	d.records -= len(c.records)
	d.steering -= int(boolToUint(c.steers))
	d.hashing -= int(boolToUint(c.hashes))
}

// writeVersions writes both versions of a flow or group. A deleted entry is removed after the grace period.
func (d *Datapath) writeVersions(name string, key any, keyDigest uint32, before, after cRule) {
	v := cVersions{Since: d.settings.Generation + 1, Rules: [2]cRule{after, before}}
	raw := bytesOf(&v)
	v.Checksum = uint64(flowtable.Digest(uint64(keyDigest), raw[:len(raw)-8]))
	d.put(name, key, &v)
	if after.Program == 0 {
		d.afterGrace = append(d.afterGrace, func() { d.delete(name, key) })
	}
}

func (d *Datapath) writeGroup(id uint32, source func(*compiler) uint32) {
	var before, after cRule
	old := d.groups[id]
	if old == nil && source == nil {
		return
	}
	if old != nil {
		before.Program = old.entry
		d.afterGrace = append(d.afterGrace, func() { d.free(old) })
		delete(d.groups, id)
	}
	if source != nil {
		d.groups[id] = d.compile(source)
		after.Program = d.groups[id].entry
	}
	d.writeVersions(cMapGroups, id, id, before, after)
}

func (d *Datapath) writeRule(r flowtable.RuleChange) {
	f := r.New
	if f == nil {
		f = r.Old
	}
	if f.Subtable.MatchesND() { // the mask list sends such packets to the daemon
		return
	}
	var before, after cRule
	if r.New != nil {
		program := r.New.Program
		if d.programs[program] == nil {
			d.programs[program] = d.compile(func(c *compiler) uint32 { return c.flow(program) })
		}
		d.programs[program].users++
		after = d.rule(r.New)
	}
	if r.Old != nil {
		before = d.rule(r.Old)
		d.afterGrace = append(d.afterGrace, func() { d.releaseProgram(r.Old.Program) })
	}
	key := f.Key()
	id := &cFlowId{Table: uint32(f.Subtable.Table), Mask: uint32(f.Subtable.Index)}
	copy(bytesOf(&id.Match), key[:])
	d.writeVersions(cMapFlows, id, flowtable.Digest(0, bytesOf(id)), before, after)
}

func (d *Datapath) rule(f *flowtable.Flow) cRule {
	r := cRule{Program: d.programs[f.Program].entry, Counter: uint32(f.Counter), Priority: f.Priority, Present: 1}
	if f.IdleTimeout != 0 {
		r.Flags = uint8(cOpFlagCOUNT_LAST_USED)
	}
	return r
}

func (d *Datapath) releaseProgram(p *flowtable.Program) {
	c := d.programs[p]
	c.users--
	if c.users == 0 {
		d.free(c)
		delete(d.programs, p)
	}
}

// writeMasks lists every mask that either generation needs, and trims the list afterwards.
func (d *Datapath) writeMasks(table uint8, subtables []*flowtable.Subtable) {
	var list cMaskList
	for _, s := range subtables {
		slot := uint32(table)*flowtable.MaxMasks + uint32(s.Index)
		if s.MatchesND() {
			list.MatchesNd = 1
			continue
		}
		if d.masks[slot] != s {
			d.masks[slot] = s
			d.put(cMapMasks, slot, s.Mask[:flowtable.FastKeySize])
		}
		entry := &list.Entries[list.Length]
		entry.Index, entry.MaxPriority = uint16(s.Index), s.MaxPriority
		list.Length++
	}
	if old := d.lists[table]; old != 0 {
		d.staleLists = append(d.staleLists, old)
	}
	d.lists[table] = 0
	if len(subtables) > 0 {
		d.lastID++
		d.lists[table] = d.lastID
		d.put(cMapMaskLists, d.lastID, &list)
	}
	d.put(cMapTables, uint32(table), d.lists[table])

	if slices.ContainsFunc(subtables, (*flowtable.Subtable).Empty) {
		d.afterGrace = append(d.afterGrace, func() {
			maps.DeleteFunc(d.masks, func(_ uint32, s *flowtable.Subtable) bool { return s.Empty() })
			d.writeMasks(table, slices.DeleteFunc(slices.Clone(subtables), (*flowtable.Subtable).Empty))
			d.raiseGeneration() // cached plans may take the slow path only because of a mask that is gone
		})
	}
}

// NeedsDaemon reports whether packets of f take the slow path.
func (d *Datapath) NeedsDaemon(f *flowtable.Flow) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	c := d.programs[f.Program]
	if c == nil { // hidden by a flow of higher priority
		dry := compiler{lastID: new(uint32), records: map[uint32]cProgram{}}
		dry.flow(f.Program)
		c = &compiled{groups: dry.groups, slow: dry.slow}
	}
	return f.Subtable.MatchesND() || d.reachesDaemon(c, map[uint32]bool{})
}

func (d *Datapath) reachesDaemon(c *compiled, seen map[uint32]bool) bool {
	return c != nil && (c.slow || slices.ContainsFunc(c.groups, func(id uint32) bool {
		first := !seen[id]
		seen[id] = true
		return first && d.reachesDaemon(d.groups[id], seen)
	}))
}
