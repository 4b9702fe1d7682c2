package openflow

import "time"

// Counter counts traffic.
type Counter struct {
	Packets uint64
	Bytes   uint64
}

// Add adds other to n.
func (n *Counter) Add(other Counter) {
	n.Packets += other.Packets
	n.Bytes += other.Bytes
}

func (n *Counter) code(c *coder) { c.u64(&n.Packets, &n.Bytes) }

// Age is how long something has existed.
type Age struct {
	DurationSec  uint32
	DurationNsec uint32
}

// AgeOf converts a duration to an Age.
func AgeOf(d time.Duration) Age { return Age{uint32(d / time.Second), uint32(d % time.Second)} }

// Duration is the inverse of AgeOf.
func (a Age) Duration() time.Duration {
	return time.Duration(a.DurationSec)*time.Second + time.Duration(a.DurationNsec)
}

func (a *Age) code(c *coder) { c.u32(&a.DurationSec, &a.DurationNsec) }

// Desc is the human-readable description of a switch.
type Desc struct {
	Manufacturer string
	Hardware     string
	Software     string
	Serial       string
	Datapath     string
}

func (d *Desc) code(c *coder) {
	c.text(&d.Manufacturer, 256)
	c.text(&d.Hardware, 256)
	c.text(&d.Software, 256)
	c.text(&d.Serial, 32)
	c.text(&d.Datapath, 256)
}

// FlowFilter selects the flows that a request is about.
type FlowFilter struct {
	TableID    uint8
	OutPort    uint32
	OutGroup   uint32
	Cookie     uint64
	CookieMask uint64
	Match      Match
}

// AllFlows returns the filter that selects every flow.
func AllFlows() FlowFilter {
	return FlowFilter{TableID: TableAll, OutPort: PortAny, OutGroup: GroupAny}
}

func (f *FlowFilter) code(c *coder) {
	c.u8(&f.TableID)
	c.pad(3)
	c.u32(&f.OutPort, &f.OutGroup)
	c.pad(4)
	c.u64(&f.Cookie, &f.CookieMask)
	f.Match.code(c)
}

// FlowStats is a flow with its counters.
type FlowStats struct {
	TableID uint8
	Age
	Priority    uint16
	IdleTimeout uint16
	HardTimeout uint16
	Flags       uint16
	Cookie      uint64
	Counter
	Match        Match
	Instructions []Instruction
}

func (s *FlowStats) code(c *coder) {
	b := c.open(c.offset(), ErrBadLength)
	c.u8(&s.TableID)
	c.pad(1)
	s.Age.code(c)
	c.u16(&s.Priority)
	c.u16(&s.IdleTimeout)
	c.u16(&s.HardTimeout)
	c.u16(&s.Flags)
	c.pad(4)
	c.u64(&s.Cookie)
	s.Counter.code(c)
	s.Match.code(c)
	list(c, &s.Instructions)
	c.close(b)
}

// AggregateStats sums the counters of several flows.
type AggregateStats struct {
	Counter
	FlowCount uint32
}

func (s *AggregateStats) code(c *coder) {
	s.Counter.code(c)
	c.u32(&s.FlowCount)
	c.pad(4)
}

// TableStats counts the use of a table.
type TableStats struct {
	TableID      uint8
	ActiveCount  uint32
	LookupCount  uint64
	MatchedCount uint64
}

func (s *TableStats) code(c *coder) {
	c.u8(&s.TableID)
	c.pad(3)
	c.u32(&s.ActiveCount)
	c.u64(&s.LookupCount, &s.MatchedCount)
}

// PortStats counts the traffic of a port.
type PortStats struct {
	PortNo                          uint32
	RxPackets, TxPackets            uint64
	RxBytes, TxBytes                uint64
	RxDropped, TxDropped            uint64
	RxErrors, TxErrors              uint64
	RxFrameErr, RxOverErr, RxCRCErr uint64
	Collisions                      uint64
	Age
}

func (s *PortStats) code(c *coder) {
	c.u32(&s.PortNo)
	c.pad(4)
	c.u64(&s.RxPackets, &s.TxPackets, &s.RxBytes, &s.TxBytes, &s.RxDropped, &s.TxDropped)
	c.u64(&s.RxErrors, &s.TxErrors, &s.RxFrameErr, &s.RxOverErr, &s.RxCRCErr, &s.Collisions)
	s.Age.code(c)
}

// QueueStats counts the traffic of a queue.
type QueueStats struct {
	PortNo, QueueID              uint32
	TxBytes, TxPackets, TxErrors uint64
	Age
}

func (s *QueueStats) code(c *coder) {
	c.u32(&s.PortNo, &s.QueueID)
	c.u64(&s.TxBytes, &s.TxPackets, &s.TxErrors)
	s.Age.code(c)
}
