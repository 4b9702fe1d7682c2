package flowtable

import (
	"iter"
	"slices"

	of "meshflow/openflow"
)

// A Program is a flow's instructions, in the order in which they run. Flows
// with the same instructions share one. Its exported state never changes.
type Program struct {
	Meter        uint32 // 0 for none
	Apply        []of.Action
	Clear        bool
	Write        []of.Action
	Metadata     uint64
	MetadataMask uint64
	Goto         uint8 // 0 for none

	instructions []of.Instruction // as they were sent
	packed       string           // the same, encoded: the key in Pipeline.programs
	users        uint32           // flows
}

// compileProgram validates a flow's instructions and returns them as a Program.
func (p *Pipeline) compileProgram(m *of.FlowMod) (*Program, error) {
	packed := of.PackInstructions(m.Instructions)
	prog := p.programs[packed]
	if prog == nil {
		prog = &Program{instructions: m.Instructions, packed: packed}
		if err := p.compileInstructions(prog); err != nil {
			return nil, err
		}
	}
	if prog.Goto != 0 && prog.Goto <= m.TableID {
		return nil, errGoto(prog.Goto)
	}
	return prog, validateConsistency(m.Match, prog)
}

func errGoto(table uint8) error {
	return of.Errorf(of.ErrGotoTable, "goto_table:%d must name a later table below %d", table, NumTables)
}

func (p *Pipeline) compileInstructions(prog *Program) error {
	var seen uint
	for _, in := range prog.instructions {
		if seen&(1<<in.Type) != 0 {
			return of.Errorf(of.ErrUnsupportedInstruction, "instruction type %d appears twice", in.Type)
		}
		seen |= 1 << in.Type
		switch in.Type {
		case of.InstructionMeter:
			if isVirtualMeter(in.MeterID) {
				return of.Errorf(of.ErrMeterInvalid, "meter %#x is virtual, and no flow can name it", in.MeterID)
			}
			if p.meters[in.MeterID] == nil {
				return of.Errorf(of.ErrMeterUnknown, "no meter %d", in.MeterID)
			}
			prog.Meter = in.MeterID
		case of.InstructionApplyActions:
			prog.Apply = in.Actions
		case of.InstructionClearActions:
			prog.Clear = true
		case of.InstructionWriteActions:
			prog.Write = in.Actions
		case of.InstructionWriteMetadata:
			prog.Metadata, prog.MetadataMask = in.Metadata&in.MetadataMask, in.MetadataMask
		case of.InstructionGotoTable:
			if in.TableID == 0 || in.TableID >= NumTables {
				return errGoto(in.TableID)
			}
			prog.Goto = in.TableID
		default:
			return of.Errorf(of.ErrInstructionExperimenter, "instructions of vendor %#x are not supported", in.Experimenter)
		}
	}
	return p.validateActions(slices.Concat(prog.Apply, prog.Write), false)
}

func (p *Pipeline) validateActions(actions []of.Action, packetOut bool) error {
	if len(actions) > MaxActions {
		return of.Errorf(of.ErrTooManyActions, "%d actions exceed the limit of %d", len(actions), MaxActions)
	}
	for _, a := range actions {
		if err := p.validateAction(a, packetOut); err != nil {
			return err
		}
	}
	return nil
}

func (p *Pipeline) validateAction(a of.Action, packetOut bool) error {
	switch a.Type {
	case of.ActionOutput:
		// A port that does not exist yet is fine: neighbours come and go.
		reserved := a.Port >= of.PortInPort && a.Port != of.PortAny && (a.Port != of.PortTable || packetOut)
		if !reserved && (a.Port == 0 || a.Port > of.PortMax) {
			return of.Errorf(of.ErrActionPort, "cannot output to port %#x", a.Port)
		}
	case of.ActionGroup:
		if p.groups[a.GroupID] == nil {
			return of.Errorf(of.ErrActionGroup, "no group %d", a.GroupID)
		}
	case of.ActionPushVLAN:
		if !isTag(a.EtherType) {
			return of.Errorf(of.ErrActionArgument, "%#04x is no VLAN type", a.EtherType)
		}
	case of.ActionPushMPLS:
		if a.EtherType != etherMPLS && a.EtherType != etherMPLSUp {
			return of.Errorf(of.ErrActionArgument, "%#04x is no MPLS type", a.EtherType)
		}
	case of.ActionSetQueue:
		if a.QueueID > maxQueue {
			return of.Errorf(of.ErrActionQueue, "queue %d exceeds the limit of %d", a.QueueID, maxQueue)
		}
	case of.ActionSetField:
		return validateSetField(a.Field)
	case of.ActionExperimenter:
		return of.Errorf(of.ErrActionExperimenter, "actions of vendor %#x are not supported", a.Experimenter)
	default:
		if !slices.Contains(actionOrder, a.Type) {
			return of.Errorf(of.ErrActionType, "action type %d is not supported", a.Type)
		}
	}
	return nil
}

const maxQueue = 0xeffe

// QueuePriority returns the packet priority that selects a queue: queue N is
// class 1:N+1 of the interface's qdisc, as with Open vSwitch.
func QueuePriority(queue uint32) uint32 { return 1<<16 + queue + 1 }

func validateSetField(o of.OXM) error {
	switch {
	case !settable(o.Field):
		return of.Errorf(of.ErrSetType, "%v cannot be set", o.Field)
	case len(o.Value) != o.Field.Size():
		return of.Errorf(of.ErrSetLength, "%v has the wrong length", o.Field)
	case o.Mask != nil || !fitsField(o.Field, o.Value):
		return of.Errorf(of.ErrSetArgument, "%v cannot be set to %#x, or under a mask", o.Field, o.Value)
	}
	return nil
}

// validateConsistency refuses to set a field that the matched packets need not have.
func validateConsistency(m of.Match, prog *Program) error {
	tagged := hasPrerequisite(m, of.FieldVLANPCP)
	for i, a := range slices.Concat(prog.Apply, prog.Write) {
		switch f := a.Field.Field; {
		case a.Type == of.ActionPushVLAN:
			tagged = true
		case a.Type == of.ActionPushMPLS || a.Type == of.ActionPopMPLS:
			m = of.Match{of.Uint(of.FieldEthType, uint64(a.EtherType))}
		case a.Type != of.ActionSetField || f == of.FieldTunnelID:
		case i >= len(prog.Apply) && (fields[f].places[0].Layer == LayerVLAN || fields[f].places[0].Layer == LayerMPLS):
			// Another table may add the push to the action set.
		case fields[f].places[0].Layer == LayerVLAN && !tagged, fields[f].places[0].Layer != LayerVLAN && !hasPrerequisite(m, f):
			return of.Errorf(of.ErrActionInconsistent, "the match does not ensure that packets have %v", f)
		}
	}
	return nil
}

func (prog *Program) has(test func(of.Action) bool) bool {
	return slices.ContainsFunc(prog.Apply, test) || slices.ContainsFunc(prog.Write, test)
}

func (prog *Program) outputsTo(port uint32) bool {
	return prog.has(func(a of.Action) bool { return a.Type == of.ActionOutput && a.Port == port })
}

func (prog *Program) usesGroup(id uint32) bool {
	return prog.has(func(a of.Action) bool { return a.Type == of.ActionGroup && a.GroupID == id })
}

// groupsOf yields the groups that lists of actions name.
func groupsOf(lists ...[]of.Action) iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for _, actions := range lists {
			for _, a := range actions {
				if a.Type == of.ActionGroup && !yield(a.GroupID) {
					return
				}
			}
		}
	}
}
