package openflow

// Reserved port numbers.
const (
	PortMax        uint32 = 0xffffff00
	PortInPort     uint32 = 0xfffffff8
	PortTable      uint32 = 0xfffffff9
	PortNormal     uint32 = 0xfffffffa
	PortFlood      uint32 = 0xfffffffb
	PortAll        uint32 = 0xfffffffc
	PortController uint32 = 0xfffffffd
	PortLocal      uint32 = 0xfffffffe
	PortAny        uint32 = 0xffffffff
)

// Bits of Port.Config.
const (
	PortConfigDown       = 1 << 0
	PortConfigNoRecv     = 1 << 2
	PortConfigNoFwd      = 1 << 5
	PortConfigNoPacketIn = 1 << 6
)

// Bits of Port.State.
const (
	PortStateLinkDown = 1 << 0
	PortStateLive     = 1 << 2
)

// Port describes a port of a switch.
type Port struct {
	PortNo     uint32
	HWAddr     [6]byte
	Name       string // at most 15 bytes are sent
	Config     uint32
	State      uint32
	Curr       uint32
	Advertised uint32
	Supported  uint32
	Peer       uint32
	CurrSpeed  uint32 // kbit/s
	MaxSpeed   uint32
}

func (p *Port) code(c *coder) {
	c.u32(&p.PortNo)
	c.pad(4)
	c.array(p.HWAddr[:])
	c.pad(2)
	c.text(&p.Name, 16)
	c.u32(&p.Config, &p.State, &p.Curr, &p.Advertised, &p.Supported, &p.Peer, &p.CurrSpeed, &p.MaxSpeed)
}

// Values of PortStatus.Reason.
const (
	PortAdded = iota
	PortDeleted
	PortModified
)

// PortStatus reports a change to a port.
type PortStatus struct {
	Reason uint8
	Desc   Port
}

func (m *PortStatus) code(c *coder) {
	c.u8(&m.Reason)
	c.pad(7)
	m.Desc.code(c)
}

// PortMod changes the bits of a port's configuration that Mask selects.
type PortMod struct {
	PortNo    uint32
	HWAddr    [6]byte
	Config    uint32
	Mask      uint32
	Advertise uint32
}

func (m *PortMod) code(c *coder) {
	c.u32(&m.PortNo)
	c.pad(4)
	c.array(m.HWAddr[:])
	c.pad(2)
	c.u32(&m.Config, &m.Mask, &m.Advertise)
	c.pad(4)
}

// QueueAll selects every queue of a port.
const QueueAll = 0xffffffff

// QueueConfigRequest asks for the queues of a port.
type QueueConfigRequest struct{ Port uint32 }

func (m *QueueConfigRequest) code(c *coder) {
	c.u32(&m.Port)
	c.pad(4)
}

// QueueConfigReply lists the queues of a port.
type QueueConfigReply struct {
	Port   uint32
	Queues []Queue
}

func (m *QueueConfigReply) code(c *coder) {
	c.u32(&m.Port)
	c.pad(4)
	list(c, &m.Queues)
}

// Queue describes an output queue.
type Queue struct {
	QueueID    uint32
	Port       uint32
	Properties []QueueProperty
}

func (q *Queue) code(c *coder) {
	start := c.offset()
	c.u32(&q.QueueID, &q.Port)
	b := c.open(start, ErrBadLength)
	c.pad(6)
	list(c, &q.Properties)
	c.close(b)
}

// QueueProperty is a minimum rate (1), a maximum rate (2) or a vendor's property (0xffff).
type QueueProperty struct {
	Property     uint16
	Rate         uint16 // in tenths of a percent
	Experimenter uint32
	Data         []byte
}

func (p *QueueProperty) code(c *coder) {
	start := c.offset()
	c.u16(&p.Property)
	b := c.open(start, ErrBadLength)
	c.pad(4)
	if p.Property == 0xffff {
		c.u32(&p.Experimenter)
		c.pad(4)
		c.rest(&p.Data)
	} else {
		c.u16(&p.Rate)
		c.pad(6)
	}
	c.close(b)
}

func (*PortStatus) messageType() Type         { return TypePortStatus }
func (*PortMod) messageType() Type            { return TypePortMod }
func (*QueueConfigRequest) messageType() Type { return TypeQueueConfigRequest }
func (*QueueConfigReply) messageType() Type   { return TypeQueueConfigReply }
