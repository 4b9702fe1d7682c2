package openflow

// Reserved group ids.
const (
	GroupMax uint32 = 0xffffff00
	GroupAll uint32 = 0xfffffffc
	GroupAny uint32 = 0xffffffff
)

// Command says what a GroupMod or MeterMod does.
type Command uint16

// Group and meter commands.
const (
	CommandAdd Command = iota
	CommandModify
	CommandDelete
)

// GroupType says which buckets of a group a packet takes.
type GroupType uint8

// Group types.
const (
	GroupTypeAll GroupType = iota
	GroupTypeSelect
	GroupTypeIndirect
	GroupTypeFastFailover
)

// Group is a list of buckets and a way to choose among them.
type Group struct {
	Type    GroupType
	GroupID uint32
	Buckets []Bucket
}

func (g *Group) body(c *coder) {
	c.u8((*uint8)(&g.Type))
	c.pad(1)
	c.u32(&g.GroupID)
	list(c, &g.Buckets)
}

func (g *Group) code(c *coder) {
	b := c.open(c.offset(), ErrBadLength)
	g.body(c)
	c.close(b)
}

// Bucket is one choice of a group.
type Bucket struct {
	Weight     uint16
	WatchPort  uint32
	WatchGroup uint32
	Actions    []Action
}

func (k *Bucket) code(c *coder) {
	b := c.open(c.offset(), ErrGroupBucket)
	c.u16(&k.Weight)
	c.u32(&k.WatchPort, &k.WatchGroup)
	c.pad(4)
	list(c, &k.Actions)
	c.close(b)
}

// GroupMod adds, changes or deletes a group.
type GroupMod struct {
	Command Command
	Group
}

func (*GroupMod) messageType() Type { return TypeGroupMod }

func (m *GroupMod) code(c *coder) {
	c.u16((*uint16)(&m.Command))
	m.body(c)
}

// GroupStats counts the use of a group.
type GroupStats struct {
	GroupID  uint32
	RefCount uint32
	Counter
	Age
	Buckets []Counter
}

func (s *GroupStats) code(c *coder) {
	b := c.open(c.offset(), ErrBadLength)
	c.pad(2)
	c.u32(&s.GroupID, &s.RefCount)
	c.pad(4)
	s.Counter.code(c)
	s.Age.code(c)
	list(c, &s.Buckets)
	c.close(b)
}

// GroupFeatures says what groups can do. The arrays are indexed by GroupType.
type GroupFeatures struct {
	Types        uint32
	Capabilities uint32
	MaxGroups    [4]uint32
	Actions      [4]uint32
}

func (f *GroupFeatures) code(c *coder) {
	c.u32(&f.Types, &f.Capabilities)
	for _, a := range []*[4]uint32{&f.MaxGroups, &f.Actions} {
		c.u32(&a[0], &a[1], &a[2], &a[3])
	}
}
