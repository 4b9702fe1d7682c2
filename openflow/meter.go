package openflow

// Reserved meter ids.
const (
	MeterMax uint32 = 0xffff0000
	MeterAll uint32 = 0xffffffff
)

// Flags of a meter.
const (
	MeterKbps = 1 << iota
	MeterPktps
	MeterBurst
	MeterStatistics
)

// Band types.
const (
	BandDrop         = 1
	BandDSCPRemark   = 2
	BandExperimenter = 0xffff
)

// Meter limits the rate of the flows that name it.
type Meter struct {
	Flags   uint16
	MeterID uint32
	Bands   []Band
}

func (m *Meter) body(c *coder) {
	c.u16(&m.Flags)
	c.u32(&m.MeterID)
	list(c, &m.Bands)
}

func (m *Meter) code(c *coder) {
	b := c.open(c.offset(), ErrBadLength)
	m.body(c)
	c.close(b)
}

// Band says what happens to traffic above a rate.
type Band struct {
	Type         uint16
	Rate         uint32
	BurstSize    uint32
	PrecLevel    uint8 // DSCP remark: how far to raise the drop precedence
	Experimenter uint32
	Data         []byte
}

func (n *Band) code(c *coder) {
	start := c.offset()
	c.u16(&n.Type)
	b := c.open(start, ErrMeterBand)
	c.u32(&n.Rate, &n.BurstSize)
	switch n.Type {
	case BandDrop:
		c.pad(4)
	case BandDSCPRemark:
		c.u8(&n.PrecLevel)
		c.pad(3)
	case BandExperimenter:
		c.u32(&n.Experimenter)
		c.rest(&n.Data)
	default:
		c.fail(ErrMeterBand, "unknown band type %d", n.Type)
	}
	c.close(b)
}

// MeterMod adds, changes or deletes a meter.
type MeterMod struct {
	Command Command
	Meter
}

func (*MeterMod) messageType() Type { return TypeMeterMod }

func (m *MeterMod) code(c *coder) {
	c.u16((*uint16)(&m.Command))
	m.body(c)
}

// MeterStats counts what entered a meter and what each band caught.
type MeterStats struct {
	MeterID   uint32
	FlowCount uint32
	Counter
	Age
	Bands []Counter
}

func (s *MeterStats) code(c *coder) {
	start := c.offset()
	c.u32(&s.MeterID)
	b := c.open(start, ErrBadLength)
	c.pad(6)
	c.u32(&s.FlowCount)
	s.Counter.code(c)
	s.Age.code(c)
	list(c, &s.Bands)
	c.close(b)
}

// MeterFeatures says what meters can do.
type MeterFeatures struct {
	MaxMeter     uint32
	BandTypes    uint32
	Capabilities uint32
	MaxBands     uint8
	MaxColor     uint8
}

func (f *MeterFeatures) code(c *coder) {
	c.u32(&f.MaxMeter, &f.BandTypes, &f.Capabilities)
	c.u8(&f.MaxBands)
	c.u8(&f.MaxColor)
	c.pad(2)
}
