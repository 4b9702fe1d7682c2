package openflow

// Hello opens a connection.
type Hello struct {
	Elements []HelloElement
}

// HelloElement is an option of a Hello. Only type 1, the version bitmap, is defined.
type HelloElement struct {
	Type uint16
	Data []byte
}

const helloVersionBitmap = 1

// NewHello returns a Hello that offers OpenFlow 1.3 alone.
func NewHello() *Hello {
	return &Hello{Elements: []HelloElement{{helloVersionBitmap, []byte{0, 0, 0, 1 << Version}}}}
}

// Agrees reports whether a peer that sent m, with the given version in its
// header, speaks OpenFlow 1.3.
func (m *Hello) Agrees(version uint8) bool {
	for _, e := range m.Elements {
		if e.Type == helloVersionBitmap && len(e.Data) >= 4 {
			return e.Data[3]&(1<<Version) != 0
		}
	}
	return version >= Version
}

func (m *Hello) code(c *coder) { list(c, &m.Elements) }

func (e *HelloElement) code(c *coder) {
	start := c.offset()
	c.u16(&e.Type)
	b := c.open(start, ErrBadLength)
	c.rest(&e.Data)
	c.close(b)
	if !c.decoding || c.more() { // some peers leave the last element unpadded
		c.align(start)
	}
}

// EchoRequest asks the peer to prove that it is alive.
type EchoRequest struct{ Data []byte }

// EchoReply returns the data of an EchoRequest.
type EchoReply struct{ Data []byte }

func (m *EchoRequest) code(c *coder) { c.rest(&m.Data) }
func (m *EchoReply) code(c *coder)   { c.rest(&m.Data) }

// Experimenter is a vendor's message, or the body of a vendor's multipart message.
type Experimenter struct {
	Experimenter uint32
	ExpType      uint32
	Data         []byte
}

func (m *Experimenter) code(c *coder) {
	c.u32(&m.Experimenter, &m.ExpType)
	c.rest(&m.Data)
}

type bodiless struct{}

func (bodiless) code(*coder) {}

// FeaturesRequest asks for a switch's datapath id and capabilities.
type FeaturesRequest struct{ bodiless }

// GetConfigRequest asks for the SwitchConfig.
type GetConfigRequest struct{ bodiless }

// GetAsyncRequest asks for the AsyncConfig.
type GetAsyncRequest struct{ bodiless }

// BarrierRequest asks to be told when all earlier messages have taken effect.
type BarrierRequest struct{ bodiless }

// BarrierReply answers a BarrierRequest.
type BarrierReply struct{ bodiless }

// FeaturesReply identifies a switch.
type FeaturesReply struct {
	DatapathID   uint64
	Buffers      uint32
	Tables       uint8
	AuxiliaryID  uint8
	Capabilities uint32
}

// Bits of FeaturesReply.Capabilities.
const (
	CapFlowStats = 1 << iota
	CapTableStats
	CapPortStats
	CapGroupStats
)

func (m *FeaturesReply) code(c *coder) {
	c.u64(&m.DatapathID)
	c.u32(&m.Buffers)
	c.u8(&m.Tables)
	c.u8(&m.AuxiliaryID)
	c.pad(2)
	c.u32(&m.Capabilities)
	c.pad(4)
}

// SwitchConfig says how a switch treats fragments and how much of a packet it sends to the controller.
type SwitchConfig struct {
	Flags       uint16
	MissSendLen uint16
}

func (m *SwitchConfig) code(c *coder) {
	c.u16(&m.Flags)
	c.u16(&m.MissSendLen)
}

// Role says whether a controller may change a switch, and which asynchronous messages it gets by default.
type Role uint32

// Roles.
const (
	RoleNoChange Role = iota
	RoleEqual
	RoleMaster
	RoleSlave
)

// RoleClaim is a role with the generation that orders claims to mastership.
type RoleClaim struct {
	Role         Role
	GenerationID uint64
}

func (m *RoleClaim) code(c *coder) {
	c.u32((*uint32)(&m.Role))
	c.pad(4)
	c.u64(&m.GenerationID)
}

// AsyncConfig selects the asynchronous messages that a connection receives. Each mask has one
// bit for each reason; the first of a pair applies to masters and equals, the
// second to slaves.
type AsyncConfig struct {
	PacketInMask    [2]uint32
	PortStatusMask  [2]uint32
	FlowRemovedMask [2]uint32
}

func (m *AsyncConfig) code(c *coder) {
	for _, pair := range []*[2]uint32{&m.PacketInMask, &m.PortStatusMask, &m.FlowRemovedMask} {
		c.u32(&pair[0], &pair[1])
	}
}

// GetConfigReply reports the SwitchConfig.
type GetConfigReply struct{ SwitchConfig }

// SetConfig changes the SwitchConfig.
type SetConfig struct{ SwitchConfig }

// RoleRequest claims a role.
type RoleRequest struct{ RoleClaim }

// RoleReply reports a connection's role.
type RoleReply struct{ RoleClaim }

// GetAsyncReply reports the AsyncConfig.
type GetAsyncReply struct{ AsyncConfig }

// SetAsync changes the AsyncConfig.
type SetAsync struct{ AsyncConfig }

func (*Hello) messageType() Type            { return TypeHello }
func (*EchoRequest) messageType() Type      { return TypeEchoRequest }
func (*EchoReply) messageType() Type        { return TypeEchoReply }
func (*Experimenter) messageType() Type     { return TypeExperimenter }
func (*FeaturesRequest) messageType() Type  { return TypeFeaturesRequest }
func (*FeaturesReply) messageType() Type    { return TypeFeaturesReply }
func (*GetConfigRequest) messageType() Type { return TypeGetConfigRequest }
func (*GetConfigReply) messageType() Type   { return TypeGetConfigReply }
func (*SetConfig) messageType() Type        { return TypeSetConfig }
func (*BarrierRequest) messageType() Type   { return TypeBarrierRequest }
func (*BarrierReply) messageType() Type     { return TypeBarrierReply }
func (*RoleRequest) messageType() Type      { return TypeRoleRequest }
func (*RoleReply) messageType() Type        { return TypeRoleReply }
func (*GetAsyncRequest) messageType() Type  { return TypeGetAsyncRequest }
func (*GetAsyncReply) messageType() Type    { return TypeGetAsyncReply }
func (*SetAsync) messageType() Type         { return TypeSetAsync }
