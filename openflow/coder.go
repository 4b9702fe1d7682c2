package openflow

import (
	"bytes"
	"encoding/binary"
	"slices"
)

// A coder encodes or decodes a structure's wire layout.
// Each layout is written once, in a code method, so that encoding and decoding
// cannot disagree. It keeps the first error, after which decoding reads zeros.
type coder struct {
	decoding  bool
	buf       []byte
	pos, end  int       // decoding: next byte, and the end of the innermost block
	badLength ErrorCode // the error code for a wrong length in the innermost block
	err       error
}

// A layout is a pointer to a structure that has a wire format.
type layout[T any] interface {
	*T
	code(*coder)
}

func (c *coder) fail(code ErrorCode, format string, args ...any) {
	if c.err == nil {
		c.err = Errorf(code, format, args...)
	}
}

func (c *coder) offset() int {
	if c.decoding {
		return c.pos
	}
	return len(c.buf)
}

// next returns the next n bytes: the input when decoding, zeros to fill in
// when encoding.
func (c *coder) next(n int) []byte {
	if !c.decoding {
		c.buf = append(c.buf, make([]byte, n)...)
		return c.buf[len(c.buf)-n:]
	}
	if c.err != nil || c.end-c.pos < n {
		c.fail(c.badLength, "%d bytes needed at offset %d, %d left", n, c.pos, c.end-c.pos)
		return make([]byte, n)
	}
	c.pos += n
	return c.buf[c.pos-n : c.pos]
}

func (c *coder) pad(n int) { c.next(n) }

// align pads whatever began at start to a multiple of eight bytes.
func (c *coder) align(start int) { c.pad(-(c.offset() - start) & 7) }

func (c *coder) u8(v *uint8) {
	if b := c.next(1); c.decoding {
		*v = b[0]
	} else {
		b[0] = *v
	}
}

func (c *coder) u16(v *uint16) {
	if b := c.next(2); c.decoding {
		*v = binary.BigEndian.Uint16(b)
	} else {
		binary.BigEndian.PutUint16(b, *v)
	}
}

func (c *coder) u32(vs ...*uint32) {
	for _, v := range vs {
		if b := c.next(4); c.decoding {
			*v = binary.BigEndian.Uint32(b)
		} else {
			binary.BigEndian.PutUint32(b, *v)
		}
	}
}

func (c *coder) u64(vs ...*uint64) {
	for _, v := range vs {
		if b := c.next(8); c.decoding {
			*v = binary.BigEndian.Uint64(b)
		} else {
			binary.BigEndian.PutUint64(b, *v)
		}
	}
}

func (c *coder) array(v []byte) {
	if b := c.next(len(v)); c.decoding {
		copy(v, b)
	} else {
		copy(b, v)
	}
}

// text codes a string in a zero-terminated field of n bytes.
func (c *coder) text(v *string, n int) {
	if b := c.next(n); c.decoding {
		b, _, _ = bytes.Cut(b[:n-1], []byte{0})
		*v = string(b)
	} else {
		copy(b[:n-1], *v)
	}
}

// rest codes all that remains of the innermost block.
func (c *coder) rest(v *[]byte) {
	if !c.decoding {
		c.buf = append(c.buf, *v...)
	} else if c.more() {
		*v = slices.Clone(c.next(c.end - c.pos))
	}
}

func (c *coder) more() bool { return c.err == nil && c.pos < c.end }

// A block is a run of bytes whose size is in a 16-bit length field.
type block struct {
	start, lengthAt int
	outerEnd        int
	outerBadLength  ErrorCode
}

// open codes the length field of a block that began at start. Until close,
// decoding stays inside the block and reports a wrong length with the code badLength.
func (c *coder) open(start int, badLength ErrorCode) block {
	return c.enter(start, c.lengthField(), badLength)
}

// lengthField skips a length field that enter and close deal with, and returns its offset.
func (c *coder) lengthField() int {
	at := c.offset()
	c.pad(2)
	return at
}

// enter is open for a block whose length field was passed earlier.
func (c *coder) enter(start, lengthAt int, badLength ErrorCode) block {
	b := block{start, lengthAt, c.end, c.badLength}
	c.badLength = badLength
	if c.decoding && c.err == nil {
		length := int(binary.BigEndian.Uint16(c.buf[lengthAt:]))
		if end := start + length; end < c.pos || end > c.end {
			c.fail(badLength, "length %d at offset %d does not fit its surroundings", length, lengthAt)
		} else {
			c.end = end
		}
	}
	return b
}

func (c *coder) close(b block) {
	if !c.decoding {
		// A length that overflows here also overflows the message, which Append refuses.
		binary.BigEndian.PutUint16(c.buf[b.lengthAt:], uint16(len(c.buf)-b.start))
	} else if c.more() {
		c.fail(c.badLength, "%d stray bytes at offset %d", c.end-c.pos, c.pos)
	}
	c.end, c.badLength = b.outerEnd, b.outerBadLength
}

// each codes the elements that fill the rest of the innermost block.
func each[T any](c *coder, items *[]T, code func(*T)) {
	if !c.decoding {
		for i := range *items {
			code(&(*items)[i])
		}
		return
	}
	for c.more() {
		var zero T
		*items = append(*items, zero)
		code(&(*items)[len(*items)-1])
	}
}

// list is each for structures that know their layout.
func list[T any, P layout[T]](c *coder, items *[]T) {
	each(c, items, func(item *T) { P(item).code(c) })
}
