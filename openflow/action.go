package openflow

// ActionType is the kind of an Action.
type ActionType uint16

// Action types.
const (
	ActionOutput       ActionType = 0
	ActionCopyTTLOut   ActionType = 11
	ActionCopyTTLIn    ActionType = 12
	ActionSetMPLSTTL   ActionType = 15
	ActionDecMPLSTTL   ActionType = 16
	ActionPushVLAN     ActionType = 17
	ActionPopVLAN      ActionType = 18
	ActionPushMPLS     ActionType = 19
	ActionPopMPLS      ActionType = 20
	ActionSetQueue     ActionType = 21
	ActionGroup        ActionType = 22
	ActionSetTTL       ActionType = 23
	ActionDecTTL       ActionType = 24
	ActionSetField     ActionType = 25
	ActionPushPBB      ActionType = 26
	ActionPopPBB       ActionType = 27
	ActionExperimenter ActionType = 0xffff
)

// WholePacket is the Action.MaxLen that asks for a packet-in with all of the frame.
const WholePacket = 0xffff

// Action is one step taken on a packet. Type says which other fields count.
type Action struct {
	Type         ActionType
	TTL          uint8  // set a TTL
	EtherType    uint16 // push a tag; pop MPLS
	MaxLen       uint16 // output to the controller
	Port         uint32
	GroupID      uint32
	QueueID      uint32
	Experimenter uint32
	Field        OXM
	Data         []byte // experimenter
}

// Output returns the action that sends a packet to a port.
func Output(port uint32) Action {
	if port == PortController {
		return Action{Type: ActionOutput, Port: port, MaxLen: WholePacket}
	}
	return Action{Type: ActionOutput, Port: port}
}

func (a *Action) code(c *coder) {
	start := c.offset()
	c.u16((*uint16)(&a.Type))
	b := c.open(start, ErrActionLength)
	switch a.Type {
	case ActionOutput:
		c.u32(&a.Port)
		c.u16(&a.MaxLen)
	case ActionSetMPLSTTL, ActionSetTTL:
		c.u8(&a.TTL)
	case ActionPushVLAN, ActionPushMPLS, ActionPopMPLS, ActionPushPBB:
		c.u16(&a.EtherType)
	case ActionSetQueue:
		c.u32(&a.QueueID)
	case ActionGroup:
		c.u32(&a.GroupID)
	case ActionSetField:
		c.badLength = ErrSetLength
		a.Field.code(c)
	case ActionExperimenter:
		c.u32(&a.Experimenter)
		c.rest(&a.Data)
	case ActionCopyTTLOut, ActionCopyTTLIn, ActionDecMPLSTTL, ActionPopVLAN, ActionDecTTL, ActionPopPBB:
	default:
		c.fail(ErrActionType, "unknown action type %d", a.Type)
	}
	c.align(start)
	c.close(b)
}

// InstructionType is the kind of an Instruction.
type InstructionType uint16

// Instruction types.
const (
	InstructionGotoTable InstructionType = iota + 1
	InstructionWriteMetadata
	InstructionWriteActions
	InstructionApplyActions
	InstructionClearActions
	InstructionMeter
	InstructionExperimenter InstructionType = 0xffff
)

// Instruction is one part of what a flow does. Type says which other fields count.
type Instruction struct {
	Type         InstructionType
	TableID      uint8
	MeterID      uint32
	Experimenter uint32
	Metadata     uint64
	MetadataMask uint64
	Actions      []Action
	Data         []byte // experimenter
}

// Apply returns the instructions of a flow that only applies actions.
func Apply(actions ...Action) []Instruction {
	return []Instruction{{Type: InstructionApplyActions, Actions: actions}}
}

// PackInstructions returns instructions as on the wire. Equal lists pack equally.
func PackInstructions(instructions []Instruction) string {
	c := coder{buf: make([]byte, 0, 64)}
	list(&c, &instructions)
	return string(c.buf)
}

func (in *Instruction) code(c *coder) {
	start := c.offset()
	c.u16((*uint16)(&in.Type))
	b := c.open(start, ErrInstructionLength)
	switch in.Type {
	case InstructionGotoTable:
		c.u8(&in.TableID)
		c.pad(3)
	case InstructionWriteMetadata:
		c.pad(4)
		c.u64(&in.Metadata, &in.MetadataMask)
	case InstructionWriteActions, InstructionApplyActions:
		c.pad(4)
		list(c, &in.Actions)
	case InstructionClearActions:
		c.pad(4)
	case InstructionMeter:
		c.u32(&in.MeterID)
	case InstructionExperimenter:
		c.u32(&in.Experimenter)
		c.rest(&in.Data)
	default:
		c.fail(ErrUnknownInstruction, "unknown instruction type %d", in.Type)
	}
	c.close(b)
}
