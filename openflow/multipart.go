package openflow

// MultipartType says what a multipart message is about.
type MultipartType uint16

// Multipart types.
const (
	MultipartDesc MultipartType = iota
	MultipartFlow
	MultipartAggregate
	MultipartTable
	MultipartPortStats
	MultipartQueue
	MultipartGroup
	MultipartGroupDesc
	MultipartGroupFeatures
	MultipartMeter
	MultipartMeterConfig
	MultipartMeterFeatures
	MultipartTableFeatures
	MultipartPortDesc
	MultipartExperimenter MultipartType = 0xffff
)

// MultipartMore is the flag that says another part follows.
const MultipartMore = 1

// MultipartRequest asks for statistics or descriptions. Type says which other fields count.
type MultipartRequest struct {
	Type  MultipartType
	Flags uint16
	FlowFilter
	PortNo        uint32
	QueueID       uint32
	GroupID       uint32
	MeterID       uint32
	TableFeatures []TableFeatures
	Vendor        Experimenter
}

func (m *MultipartRequest) code(c *coder) {
	c.multipart(&m.Type, &m.Flags)
	switch m.Type {
	case MultipartFlow, MultipartAggregate:
		m.FlowFilter.code(c)
	case MultipartPortStats:
		c.u32(&m.PortNo)
		c.pad(4)
	case MultipartQueue:
		c.u32(&m.PortNo, &m.QueueID)
	case MultipartGroup:
		c.u32(&m.GroupID)
		c.pad(4)
	case MultipartMeter, MultipartMeterConfig:
		c.u32(&m.MeterID)
		c.pad(4)
	case MultipartTableFeatures:
		list(c, &m.TableFeatures)
	case MultipartExperimenter:
		m.Vendor.code(c)
	}
}

// MultipartReply is one part of an answer. Type says which other field counts.
type MultipartReply struct {
	Type          MultipartType
	Flags         uint16
	Desc          Desc
	Flows         []FlowStats
	Aggregate     AggregateStats
	Tables        []TableStats
	PortStats     []PortStats
	Queues        []QueueStats
	GroupStats    []GroupStats
	Groups        []Group
	GroupFeatures GroupFeatures
	MeterStats    []MeterStats
	Meters        []Meter
	MeterFeatures MeterFeatures
	TableFeatures []TableFeatures
	Ports         []Port
	Vendor        Experimenter
}

func (m *MultipartReply) code(c *coder) {
	c.multipart(&m.Type, &m.Flags)
	switch m.Type {
	case MultipartDesc:
		m.Desc.code(c)
	case MultipartFlow:
		list(c, &m.Flows)
	case MultipartAggregate:
		m.Aggregate.code(c)
	case MultipartTable:
		list(c, &m.Tables)
	case MultipartPortStats:
		list(c, &m.PortStats)
	case MultipartQueue:
		list(c, &m.Queues)
	case MultipartGroup:
		list(c, &m.GroupStats)
	case MultipartGroupDesc:
		list(c, &m.Groups)
	case MultipartGroupFeatures:
		m.GroupFeatures.code(c)
	case MultipartMeter:
		list(c, &m.MeterStats)
	case MultipartMeterConfig:
		list(c, &m.Meters)
	case MultipartMeterFeatures:
		m.MeterFeatures.code(c)
	case MultipartTableFeatures:
		list(c, &m.TableFeatures)
	case MultipartPortDesc:
		list(c, &m.Ports)
	case MultipartExperimenter:
		m.Vendor.code(c)
	}
}

func (c *coder) multipart(t *MultipartType, flags *uint16) {
	c.u16((*uint16)(t))
	c.u16(flags)
	c.pad(4)
	if *t > MultipartPortDesc && *t != MultipartExperimenter {
		c.fail(ErrBadMultipart, "unknown multipart type %d", *t)
	}
}

func (*MultipartRequest) messageType() Type { return TypeMultipartRequest }
func (*MultipartReply) messageType() Type   { return TypeMultipartReply }
