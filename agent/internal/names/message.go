package names

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"meshflow/olsr/wire"
)

// MessageType is the plugin's OLSR message.
const MessageType wire.Type = 130

const (
	protocolVersion = 1
	bodyHeader      = 4      // version, and number of records
	recordHeader    = 4 + 16 // kind, length of the text, and an address of either family
	maxBody         = 512    // leaves room for a HELLO, and for relays with a smaller MTU
)

var be = binary.BigEndian

func padded(size int) int { return (size + 3) &^ 3 }

// Encode returns the bodies of as many messages as the records need.
func Encode(records []Record) (bodies [][]byte) {
	// olsrd reads a text up to a zero byte. Each record starts with one, so only the last text needs a terminator.
	end := make([]byte, 4)
	for len(records) > 0 {
		body := make([]byte, bodyHeader, maxBody)
		count := 0
		for _, r := range records {
			if len(body)+recordHeader+padded(len(r.Text))+len(end) > maxBody {
				break
			}
			encoded := make([]byte, recordHeader+padded(len(r.Text)))
			be.PutUint16(encoded, uint16(r.Kind))
			be.PutUint16(encoded[2:], uint16(len(r.Text)))
			copy(encoded[4:], r.Addr.AsSlice())
			copy(encoded[recordHeader:], r.Text)
			body = append(body, encoded...)
			count++
		}
		be.PutUint16(body, protocolVersion)
		be.PutUint16(body[2:], uint16(count))
		bodies = append(bodies, slices.Concat(body, end))
		records = records[max(count, 1):]
	}
	return bodies
}

// decode returns the valid records, and the error of the first invalid one.
func decode(m *wire.Message) (records []Record, err error) {
	if len(m.Body) < bodyHeader || be.Uint16(m.Body) != protocolVersion {
		return nil, fmt.Errorf("the message is not of version %d", protocolVersion)
	}
	rest := m.Body[bodyHeader:]
	for range be.Uint16(m.Body[2:]) {
		if len(rest) < recordHeader || len(rest) < recordHeader+padded(int(be.Uint16(rest[2:]))) {
			return records, errors.New("the message is cut short")
		}
		size := int(be.Uint16(rest[2:]))
		addr, _ := netip.AddrFromSlice(rest[4:][:m.Originator.BitLen()/8])
		r := Record{Kind(be.Uint16(rest)), addr, string(rest[recordHeader:][:size])}
		rest = rest[recordHeader+padded(size):]
		if r.Kind > Position { // MAC addresses, and kinds that are defined later
			continue
		}
		if r, bad := r.sanitized(); bad != nil {
			err = cmp.Or(err, bad)
		} else {
			records = append(records, r)
		}
	}
	return records, err
}

// sanitized returns a record that is safe to write to the files, without the fields that its kind does not use.
func (r Record) sanitized() (Record, error) {
	reachable := r.Addr.IsGlobalUnicast() || r.Addr.Is4() && r.Addr.IsLinkLocalUnicast()
	if r.Kind <= DNSServer && (!reachable || r.Addr.Is4In6()) {
		return r, fmt.Errorf("%v is no address in a mesh", r.Addr)
	}
	switch r.Kind {
	case Host:
		if first, _, _ := strings.Cut(r.Text, "."); strings.EqualFold(first, "localhost") {
			return r, fmt.Errorf("the name %.130q is every machine's own", r.Text)
		}
		return r, ValidateHost(r.Text)
	case DNSServer:
		return Record{Kind: r.Kind, Addr: r.Addr}, nil
	case Service:
		return Record{Kind: r.Kind, Text: r.Text}, ValidateService(r.Text)
	}
	at := max(strings.LastIndexByte(r.Text, ','), 0)
	place, err := ParsePosition(r.Text[:at])
	return PositionRecord(place, r.Text[at:] == ",1", r.Addr), err
}
