package openflow

// Wildcards and sentinels of flow messages.
const (
	TableAll = 0xff
	NoBuffer = 0xffffffff
)

// FlowCommand says what a FlowMod does.
type FlowCommand uint8

// Flow commands.
const (
	FlowAdd FlowCommand = iota
	FlowModify
	FlowModifyStrict
	FlowDelete
	FlowDeleteStrict
)

// Flags of a flow.
const (
	FlagSendFlowRemoved = 1 << iota
	FlagCheckOverlap
	FlagResetCounts
	FlagNoPacketCounts
	FlagNoByteCounts
)

// FlowMod adds, changes or deletes flows.
type FlowMod struct {
	Cookie       uint64
	CookieMask   uint64
	TableID      uint8
	Command      FlowCommand
	IdleTimeout  uint16
	HardTimeout  uint16
	Priority     uint16
	BufferID     uint32
	OutPort      uint32
	OutGroup     uint32
	Flags        uint16
	Match        Match
	Instructions []Instruction
}

// NewFlowMod returns a FlowMod that names no buffer and filters by no port or group.
func NewFlowMod(command FlowCommand) *FlowMod {
	return &FlowMod{Command: command, BufferID: NoBuffer, OutPort: PortAny, OutGroup: GroupAny}
}

func (m *FlowMod) code(c *coder) {
	c.u64(&m.Cookie, &m.CookieMask)
	c.u8(&m.TableID)
	c.u8((*uint8)(&m.Command))
	c.u16(&m.IdleTimeout)
	c.u16(&m.HardTimeout)
	c.u16(&m.Priority)
	c.u32(&m.BufferID, &m.OutPort, &m.OutGroup)
	c.u16(&m.Flags)
	c.pad(2)
	m.Match.code(c)
	list(c, &m.Instructions)
}

// Values of FlowRemoved.Reason.
const (
	RemovedIdleTimeout = iota
	RemovedHardTimeout
	RemovedDelete
	RemovedGroupDelete
)

// FlowRemoved reports the end of a flow.
type FlowRemoved struct {
	Cookie   uint64
	Priority uint16
	Reason   uint8
	TableID  uint8
	Age
	IdleTimeout uint16
	HardTimeout uint16
	Counter
	Match Match
}

func (m *FlowRemoved) code(c *coder) {
	c.u64(&m.Cookie)
	c.u16(&m.Priority)
	c.u8(&m.Reason)
	c.u8(&m.TableID)
	m.Age.code(c)
	c.u16(&m.IdleTimeout)
	c.u16(&m.HardTimeout)
	m.Counter.code(c)
	m.Match.code(c)
}

// TableMod configures a table. OpenFlow 1.3 defines no setting.
type TableMod struct {
	TableID uint8
	Config  uint32
}

func (m *TableMod) code(c *coder) {
	c.u8(&m.TableID)
	c.pad(3)
	c.u32(&m.Config)
}

// Values of PacketIn.Reason.
const (
	ReasonNoMatch = iota
	ReasonAction
	ReasonInvalidTTL
)

// PacketIn carries a packet to a controller.
type PacketIn struct {
	BufferID uint32
	TotalLen uint16
	Reason   uint8
	TableID  uint8
	Cookie   uint64
	Match    Match
	Data     []byte
}

func (m *PacketIn) code(c *coder) {
	c.u32(&m.BufferID)
	c.u16(&m.TotalLen)
	c.u8(&m.Reason)
	c.u8(&m.TableID)
	c.u64(&m.Cookie)
	m.Match.code(c)
	c.pad(2)
	c.rest(&m.Data)
}

// PacketOut has a switch apply actions to a packet.
type PacketOut struct {
	BufferID uint32
	InPort   uint32
	Actions  []Action
	Data     []byte
}

func (m *PacketOut) code(c *coder) {
	c.u32(&m.BufferID, &m.InPort)
	length := c.lengthField()
	c.pad(6)
	actions := c.enter(c.offset(), length, ErrBadLength)
	list(c, &m.Actions)
	c.close(actions)
	c.rest(&m.Data)
}

func (*FlowMod) messageType() Type     { return TypeFlowMod }
func (*FlowRemoved) messageType() Type { return TypeFlowRemoved }
func (*TableMod) messageType() Type    { return TypeTableMod }
func (*PacketIn) messageType() Type    { return TypePacketIn }
func (*PacketOut) messageType() Type   { return TypePacketOut }
