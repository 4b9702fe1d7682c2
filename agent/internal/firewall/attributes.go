package firewall

import (
	"bytes"
	"encoding/binary"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// attributes are those of one netlink message, or nested in one. Netfilter's numbers are big-endian.
// One that is missing reads as zero.
type attributes []attribute

type attribute struct {
	kind  uint16
	value []byte
}

func parseAttributes(data []byte) attributes {
	parsed, _ := nl.ParseRouteAttr(data) // the kernel has written them
	all := make(attributes, len(parsed))
	for i, a := range parsed {
		all[i] = attribute{a.Attr.Type & nl.NLA_TYPE_MASK, a.Value}
	}
	return all
}

func (all attributes) bytes(kind uint16) []byte {
	for _, a := range all {
		if a.kind == kind {
			return a.value
		}
	}
	return nil
}

func (all attributes) has(kind uint16) bool { return all.bytes(kind) != nil }

func (all attributes) nested(kind uint16) attributes { return parseAttributes(all.bytes(kind)) }

func (all attributes) text(kind uint16) string { return unix.ByteSliceToString(all.bytes(kind)) }

func (all attributes) number(kind uint16) uint32 { return uint32(all.number64(kind)) }

func (all attributes) number64(kind uint16) (n uint64) {
	for _, b := range all.bytes(kind) {
		n = n<<8 | uint64(b)
	}
	return n
}

// value returns the bytes of an attribute that holds a constant.
func (all attributes) value(kind uint16) []byte { return all.nested(kind).bytes(unix.NFTA_DATA_VALUE) }

// verdict decodes an attribute that holds a verdict.
func (all attributes) verdict(kind uint16) verdict {
	v := all.nested(kind).nested(unix.NFTA_DATA_VERDICT)
	return verdict{int32(v.number(unix.NFTA_VERDICT_CODE)), v.text(unix.NFTA_VERDICT_CHAIN)}
}

// comment returns the comment in a rule's user data, which nft encodes as type-length-value items.
func comment(userData []byte) string {
	const typeComment = 0
	for len(userData) >= 2 && len(userData) >= 2+int(userData[1]) {
		end := 2 + int(userData[1])
		if userData[0] == typeComment {
			return string(bytes.TrimRight(userData[2:end], "\x00"))
		}
		userData = userData[end:]
	}
	return ""
}

func native32(n uint32) []byte { return binary.NativeEndian.AppendUint32(nil, n) }
