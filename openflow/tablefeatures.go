package openflow

// TableFeatures says what a table can do.
type TableFeatures struct {
	TableID       uint8
	Name          string
	MetadataMatch uint64
	MetadataWrite uint64
	Config        uint32
	MaxEntries    uint32
	Properties    []TableProperty
}

func (f *TableFeatures) code(c *coder) {
	b := c.open(c.offset(), ErrBadLength)
	c.u8(&f.TableID)
	c.pad(5)
	c.text(&f.Name, 32)
	c.u64(&f.MetadataMatch, &f.MetadataWrite)
	c.u32(&f.Config, &f.MaxEntries)
	list(c, &f.Properties)
	c.close(b)
}

// Values of TableProperty.Type. Except for the match and wildcards properties,
// the next higher value says the same of the table-miss flow.
const (
	PropertyInstructions  = 0
	PropertyNextTables    = 2
	PropertyWriteActions  = 4
	PropertyApplyActions  = 6
	PropertyMatch         = 8
	PropertyWildcards     = 10
	PropertyWriteSetField = 12
	PropertyApplySetField = 14
	propertyLast          = 15
)

// TableProperty lists one kind of capability. Type says which other fields count.
type TableProperty struct {
	Type     uint16
	Kinds    []Kind   // instructions or actions
	TableIDs []byte   // next tables
	FieldIDs []uint32 // see Field.ID; a vendor's id follows each of its fields
	Vendor   Experimenter
}

func (p *TableProperty) code(c *coder) {
	start := c.offset()
	c.u16(&p.Type)
	b := c.open(start, ErrBadLength)
	switch {
	case p.Type&^1 == PropertyNextTables:
		c.rest(&p.TableIDs)
	case p.Type < PropertyMatch:
		list(c, &p.Kinds)
	case p.Type <= propertyLast:
		each(c, &p.FieldIDs, func(id *uint32) { c.u32(id) })
	default:
		p.Vendor.code(c)
	}
	c.close(b)
	c.align(start)
}

// Kind names an InstructionType or an ActionType in a TableProperty.
type Kind struct {
	Type uint16
	Data []byte // a vendor's id
}

func (k *Kind) code(c *coder) {
	start := c.offset()
	c.u16(&k.Type)
	b := c.open(start, ErrBadLength)
	c.rest(&k.Data)
	c.close(b)
}
