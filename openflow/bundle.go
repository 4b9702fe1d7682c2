package openflow

// OpenFlow 1.3 has bundles as ONF extension 230.
const (
	experimenterONF  = 0x4f4e4600
	onfBundleControl = 2300
	onfBundleAdd     = 2301
)

// Errors of the bundle extension.
const (
	ErrBundleID          ErrorCode = errorTypeExperimenter<<16 | 2302
	ErrBundleExists      ErrorCode = errorTypeExperimenter<<16 | 2303
	ErrBundleClosed      ErrorCode = errorTypeExperimenter<<16 | 2304
	ErrOutOfBundles      ErrorCode = errorTypeExperimenter<<16 | 2305
	ErrBundleType        ErrorCode = errorTypeExperimenter<<16 | 2306
	ErrBundleFlags       ErrorCode = errorTypeExperimenter<<16 | 2307
	ErrBundleLength      ErrorCode = errorTypeExperimenter<<16 | 2308
	ErrBundleXID         ErrorCode = errorTypeExperimenter<<16 | 2309
	ErrBundleUnsupported ErrorCode = errorTypeExperimenter<<16 | 2310
	ErrBundleTooMany     ErrorCode = errorTypeExperimenter<<16 | 2312
	ErrBundleFailed      ErrorCode = errorTypeExperimenter<<16 | 2313
)

// Values of BundleControl.Type. The reply to each is its value plus one.
const (
	BundleOpen    = 0
	BundleClose   = 2
	BundleCommit  = 4
	BundleDiscard = 6
)

// Flags of a bundle.
const (
	BundleAtomic = 1 << iota
	BundleOrdered
)

// BundleControl opens, closes, commits or discards a bundle, or confirms that.
type BundleControl struct {
	ID         uint32
	Type       uint16
	Flags      uint16
	Properties []byte
}

// BundleAdd puts one encoded message into a bundle.
type BundleAdd struct {
	ID    uint32
	Flags uint16
	Frame []byte
}

func (c *coder) onf(expType uint32) {
	c.u32(new(uint32(experimenterONF)), &expType)
}

func (*BundleControl) messageType() Type { return TypeExperimenter }
func (*BundleAdd) messageType() Type     { return TypeExperimenter }

func (m *BundleControl) code(c *coder) {
	c.onf(onfBundleControl)
	c.u32(&m.ID)
	c.u16(&m.Type)
	c.u16(&m.Flags)
	c.rest(&m.Properties)
}

func (m *BundleAdd) code(c *coder) {
	c.onf(onfBundleAdd)
	c.u32(&m.ID)
	c.pad(2)
	c.u16(&m.Flags)
	c.rest(&m.Frame)
}
