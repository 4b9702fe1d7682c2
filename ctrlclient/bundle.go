package ctrlclient

import (
	"encoding/binary"

	"meshflow/flowtable"
	of "meshflow/openflow"
)

// Limits of one connection. The size lets one bundle fill the tables with typical flows.
const (
	maxBundles         = 16
	bundleBytes        = 1 << 20
	bundleBytesPerFlow = 256
)

// A bundle collects messages that take effect together or not at all.
type bundle struct {
	flags  uint16
	closed bool
	frames []byte // still encoded, which takes a fraction of their decoded size
}

func (c *conn) openBundle(id uint32, flags uint16) error {
	if len(c.bundles) == maxBundles {
		return of.Errorf(of.ErrOutOfBundles, "the limit of %d open bundles is reached", maxBundles)
	}
	if flags&^(of.BundleAtomic|of.BundleOrdered) != 0 {
		return of.Errorf(of.ErrBundleFlags, "unknown bundle flags %#x", flags)
	}
	c.bundles[id] = &bundle{flags: flags}
	return nil
}

func (b *bundle) checkFlags(flags uint16) error {
	if flags != b.flags {
		return of.Errorf(of.ErrBundleFlags, "the bundle was opened with flags %#x, not %#x", b.flags, flags)
	}
	return nil
}

func (c *conn) handleBundleControl(xid uint32, m *of.BundleControl) (err error) {
	switch b := c.bundles[m.ID]; {
	case m.Type > of.BundleDiscard || m.Type%2 != 0:
		err = of.Errorf(of.ErrBundleType, "unknown bundle request %d", m.Type)
	case m.Type == of.BundleOpen && b != nil:
		err = of.Errorf(of.ErrBundleExists, "bundle %d is open already", m.ID)
	case m.Type == of.BundleOpen:
		err = c.openBundle(m.ID, m.Flags)
	case b == nil:
		err = of.Errorf(of.ErrBundleID, "no bundle %d", m.ID)
	case m.Type == of.BundleDiscard:
		delete(c.bundles, m.ID)
	case m.Type == of.BundleClose && b.closed:
		err = of.Errorf(of.ErrBundleClosed, "bundle %d is closed already", m.ID)
	case m.Type == of.BundleClose:
		err = b.checkFlags(m.Flags)
		b.closed = err == nil
	default:
		delete(c.bundles, m.ID)
		err = c.commitBundle(b, m.Flags)
	}
	if err != nil {
		return err
	}
	return c.reply(xid, &of.BundleControl{ID: m.ID, Type: m.Type + 1, Flags: m.Flags})
}

// firstFrame cuts off whatever follows the first message.
func firstFrame(b []byte) []byte {
	if len(b) < of.HeaderSize {
		return b
	}
	return b[:min(len(b), int(binary.BigEndian.Uint16(b[2:])))]
}

func (c *conn) addToBundle(xid uint32, m *of.BundleAdd) error {
	if c.bundles[m.ID] == nil {
		if err := c.openBundle(m.ID, m.Flags); err != nil {
			return err
		}
	}
	b := c.bundles[m.ID]
	frame := firstFrame(m.Frame)
	h, _, err := of.Decode(frame)
	limit := bundleBytes + bundleBytesPerFlow*c.config.MaxFlows
	size := len(frame)
	for _, open := range c.bundles {
		size += len(open.frames)
	}
	switch {
	case b.closed:
		return of.Errorf(of.ErrBundleClosed, "bundle %d is closed", m.ID)
	case b.flags != m.Flags:
		return b.checkFlags(m.Flags)
	case len(m.Frame) < of.HeaderSize:
		return of.Errorf(of.ErrBundleLength, "the bundled message is cut short")
	case err != nil:
		return err
	case h.XID != xid:
		return of.Errorf(of.ErrBundleXID, "the bundled message has xid %d, its wrapper %d", h.XID, xid)
	case h.Type != of.TypeMeterMod && (h.Type < of.TypeFlowMod || h.Type > of.TypeTableMod):
		return of.Errorf(of.ErrBundleUnsupported, "messages of type %d cannot be bundled", h.Type)
	case size > limit:
		return of.Errorf(of.ErrBundleTooMany, "open bundles may hold %d bytes; raise that with --max-flows", limit)
	}
	b.frames = append(b.frames, frame...)
	return nil
}

func (c *conn) commitBundle(b *bundle, flags uint16) error {
	if err := b.checkFlags(flags); err != nil {
		return err
	}
	var h of.Header
	var frame []byte
	var refusal error
	c.Change(func(p *flowtable.Pipeline) {
		refusal = p.Atomically(func() error {
			for rest := b.frames; len(rest) > 0; rest = rest[len(frame):] {
				var m of.Message
				frame = firstFrame(rest)
				h, m, _ = of.Decode(frame) // it decoded when it was added
				if err := c.modify(m); err != nil {
					return err
				}
			}
			return nil
		})
	})
	if refusal == nil {
		return nil
	}
	if err := c.refuse(h.XID, frame, refusal); err != nil {
		return err
	}
	return of.Errorf(of.ErrBundleFailed, "a bundle changed nothing: %v", refusal)
}
