package bpf

import (
	"slices"

	"meshflow/flowtable"
	of "meshflow/openflow"
)

func newOp(code cOpCode, value uint32, flags cOpFlag) cOp {
	return cOp{Code: uint8(code), Value: value, Flags: uint8(flags)}
}

// A compiler turns one flow's instructions, or one group, into program records.
type compiler struct {
	lastID  *uint32 // ids are never reused, so a stale one finds nothing
	meters  map[uint32]uint32
	records map[uint32]cProgram
	groups  []uint32 // the groups that it refers to
	slow    bool     // some path through it ends in the slow path
	steers  bool     // some path may end at a neighbour port
	hashes  bool     // it selects a bucket by a hash of the connection
}

// store saves ops as a chain of records and returns the id of the first.
func (c *compiler) store(ops ...cOp) uint32 {
	var record cProgram
	if n := len(record.Ops) - 1; len(ops) > n {
		ops = append(ops[:n:n], newOp(cOpCodeOP_JUMP, c.store(ops[n:]...), 0))
	}
	copy(record.Ops[:], ops)                    // the zero op returns
	*c.lastID = max(*c.lastID+1, slowProgram+1) // also when it wraps around
	c.records[*c.lastID] = record
	return *c.lastID
}

func (c *compiler) slowPath() []cOp {
	c.slow = true
	return []cOp{newOp(cOpCodeOP_SLOW, 0, 0)}
}

func (c *compiler) flow(p *flowtable.Program) uint32 {
	var ops []cOp
	if p.Meter != 0 {
		ops = append(ops, newOp(cOpCodeOP_METER, c.meters[p.Meter], 0))
	}
	ops = append(ops, c.actions(p.Apply, p.Goto != 0)...)
	if p.Clear {
		ops = append(ops, newOp(cOpCodeOP_CLEAR, 0, 0))
	}
	for _, a := range p.Write {
		write := newOp(cOpCodeOP_WRITE, c.store(c.action(a, false)...), 0)
		write.Offset = uint8(flowtable.Slot(a))
		ops = append(ops, write)
	}
	value, mask := be.AppendUint64(nil, p.Metadata), be.AppendUint64(nil, p.MetadataMask)
	ops = append(ops, wordOps(newOp(cOpCodeOP_KEY, 0, 0), flowtable.KeySpan(of.FieldMetadata).Offset, value, mask)...)
	if p.Goto != 0 {
		return c.store(append(ops, newOp(cOpCodeOP_GOTO, uint32(p.Goto), 0))...)
	}
	return c.store(append(ops, newOp(cOpCodeOP_FINISH, 0, 0))...)
}

func (c *compiler) group(g *flowtable.Group) uint32 {
	buckets := make([]uint32, len(g.Buckets))
	for i, actions := range g.Actions {
		ops := c.actions(actions, false)
		if slices.ContainsFunc(ops, func(op cOp) bool { return op.Code == uint8(cOpCodeOP_KEY) }) {
			ops = c.slowPath() // the datapath cannot undo a change of the tunnel id
		}
		buckets[i] = c.store(slices.Insert(ops, 0, newOp(cOpCodeOP_COUNT, uint32(g.BucketCounters[i]), 0))...)
	}
	ops := []cOp{newOp(cOpCodeOP_COUNT, uint32(g.Counter), 0)}
	firstLive := slices.Index(g.Live, true)
	switch {
	case g.Type == of.GroupTypeAll || g.Type == of.GroupTypeIndirect || len(buckets) == 0:
		for _, b := range buckets {
			ops = append(ops, newOp(cOpCodeOP_BUCKET, b, 0))
		}
	case firstLive < 0:
		ops = append(ops, newOp(cOpCodeOP_FALLBACK, 0, 0))
	case g.Type == of.GroupTypeFastFailover:
		ops = append(ops, newOp(cOpCodeOP_JUMP, buckets[firstLive], 0))
	default:
		c.hashes = true
		amongLive := c.store(selectOps(g.Shares(true), buckets, cOpFlagSELECT_UPPER)...)
		for i, live := range g.Live {
			if !live {
				buckets[i] = amongLive
			}
		}
		ops = append(ops, selectOps(g.Shares(false), buckets, 0)...)
	}
	return c.store(ops...)
}

func selectOps(shares []flowtable.Share, programs []uint32, half cOpFlag) (ops []cOp) {
	for _, s := range shares {
		op := newOp(cOpCodeOP_SELECT, programs[s.Bucket], half)
		op.Mask = s.End
		ops = append(ops, op)
	}
	return ops
}

// floodGroup is the group that FLOOD and ALL stand for.
const floodGroup = of.PortFlood

func (c *compiler) flood(ports []flowtable.Port) uint32 {
	var ops []cOp
	for _, port := range ports {
		if port.Sends() {
			ops = append(ops, newOp(cOpCodeOP_OUTPUT, port.Number, cOpFlagOUTPUT_FLOOD))
		}
	}
	return c.store(ops...)
}

// actions compiles a list. Changes reach the key only if a later table will look at it.
func (c *compiler) actions(actions []of.Action, rematched bool) (ops []cOp) {
	for _, a := range actions {
		for _, op := range c.action(a, rematched) {
			if n := len(ops) - 1; n < 0 || !merge(&ops[n], op) {
				ops = append(ops, op)
			}
		}
	}
	return ops
}

// merge folds op into the one before it, if a single op can do both.
func merge(last *cOp, op cOp) bool {
	setsNewTag := last.Code == uint8(cOpCodeOP_PUSH_VLAN) && op.Code == uint8(cOpCodeOP_SET_VLAN)
	sameWord := op.Code == uint8(cOpCodeOP_PATCH) && op.Flags == 0 &&
		*last == cOp{Code: op.Code, Layer: op.Layer, Offset: op.Offset, Value: last.Value, Mask: last.Mask}
	if setsNewTag || sameWord {
		last.Value, last.Mask = last.Value&^op.Mask|op.Value, last.Mask|op.Mask
	}
	return setsNewTag || sameWord
}

func (c *compiler) action(a of.Action, rematched bool) []cOp {
	switch a.Type {
	case of.ActionOutput:
		c.steers = c.steers || flowtable.IsNeighbor(a.Port) || slices.Contains([]uint32{of.PortInPort, of.PortFlood, of.PortAll}, a.Port)
		return []cOp{outputOp(a.Port)}
	case of.ActionGroup:
		c.groups = append(c.groups, a.GroupID)
		return []cOp{newOp(cOpCodeOP_GROUP, a.GroupID, 0)}
	case of.ActionSetQueue:
		return []cOp{newOp(cOpCodeOP_QUEUE, flowtable.QueuePriority(a.QueueID), 0)}
	case of.ActionPushVLAN:
		return []cOp{{Code: uint8(cOpCodeOP_PUSH_VLAN), Value: uint32(a.EtherType) << 16, Mask: 0xffff0000 | of.VLANPresent}}
	case of.ActionPopVLAN:
		return []cOp{newOp(cOpCodeOP_POP_VLAN, 0, 0)}
	case of.ActionSetTTL:
		return patchOps(a, []byte{a.TTL}, cOpFlagPATCH_TTL)
	case of.ActionDecTTL:
		return patchOps(a, []byte{0}, cOpFlagPATCH_TTL|cOpFlagPATCH_DECREMENT)
	case of.ActionSetField:
		return c.setField(a, rematched)
	}
	return c.slowPath()
}

func outputOp(port uint32) cOp {
	switch port {
	case of.PortController:
		return newOp(cOpCodeOP_CONTROLLER, 0, 0)
	case of.PortNormal:
		return newOp(cOpCodeOP_NORMAL, 0, 0)
	case of.PortLocal:
		return newOp(cOpCodeOP_NORMAL, 0, cOpFlagOUTPUT_LOCAL)
	case of.PortInPort:
		return newOp(cOpCodeOP_OUTPUT, 0, cOpFlagOUTPUT_IN_PORT)
	case of.PortFlood, of.PortAll:
		return newOp(cOpCodeOP_GROUP, floodGroup, 0)
	}
	return newOp(cOpCodeOP_OUTPUT, port, 0)
}

func (c *compiler) setField(a of.Action, rematched bool) []cOp {
	field, places := a.Field.Field, flowtable.Places(a)
	span := flowtable.KeySpan(field)
	keyOps := func(layer flowtable.Layer) []cOp {
		value, mask := span.Spread(a.Field.Value)
		return wordOps(cOp{Code: uint8(cOpCodeOP_KEY), Layer: uint8(layer)}, span.Offset, value, mask)
	}
	switch {
	case field == of.FieldTunnelID:
		return keyOps(flowtable.LayerEthernet)
	case field == of.FieldIPProto || places[0].Layer >= flowtable.LayerSCTP:
		return c.slowPath() // these change how the packet parses, or need a CRC
	case places[0].Layer == flowtable.LayerVLAN:
		value, mask := places[0].Spread(a.Field.Value)
		return []cOp{{Code: uint8(cOpCodeOP_SET_VLAN), Value: uint32(be.Uint16(value)), Mask: uint32(be.Uint16(mask))}}
	}
	var flags cOpFlag
	if slices.Contains([]of.Field{of.FieldIPv4Src, of.FieldIPv4Dst, of.FieldIPv6Src, of.FieldIPv6Dst}, field) {
		flags = cOpFlagPATCH_PSEUDO_HEADER
	}
	ops := patchOps(a, a.Field.Value, flags)
	for _, attach := range places {
		if rematched {
			ops = append(ops, keyOps(attach.Layer)...)
		}
	}
	return ops
}

func patchOps(a of.Action, field []byte, flags cOpFlag) (ops []cOp) {
	for _, attach := range flowtable.Places(a) {
		op := newOp(cOpCodeOP_PATCH, 0, flags)
		op.Layer = uint8(attach.Layer)
		value, mask := attach.Spread(field)
		ops = append(ops, wordOps(op, attach.Offset, value, mask)...)
	}
	return ops
}

// wordOps returns a copy of op for each aligned word that mask touches when laid at offset.
func wordOps(op cOp, offset int, value, mask []byte) (ops []cOp) {
	lead, trail := make([]byte, offset%4), make([]byte, 3)
	value, mask = slices.Concat(lead, value, trail), slices.Concat(lead, mask, trail)
	for at := 0; at+4 <= len(mask); at += 4 {
		op.Offset = uint8(offset&^3 + at)
		op.Value, op.Mask = native.Uint32(value[at:]), native.Uint32(mask[at:])
		if op.Mask != 0 {
			ops = append(ops, op)
		}
	}
	return ops
}
