package ubus

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"iter"
	"maps"
	"math"
	"slices"
)

// This file is libubox's encoding. A blob is a big-endian word with an id and a length, and then data padded
// to four bytes. In a blobmsg, which holds JSON's kinds of values, the id is a type and the data begins with a name.

var be = binary.BigEndian

const (
	blobHeaderSize = 4
	idShift        = 24
	lengthMask     = 1<<idShift - 1
	named          = 0x80 // in the id
)

// The types of a blobmsg.
const (
	typeNull   = 0
	typeArray  = 1
	typeTable  = 2
	typeString = 3
	typeInt64  = 4
	typeInt32  = 5
	typeBool   = 7
	typeDouble = 8
)

func padded(size int) int { return (size + 3) &^ 3 }

func pad(data []byte) []byte { return append(data, make([]byte, padded(len(data))-len(data))...) }

func blob(id byte, parts ...[]byte) []byte {
	data := slices.Concat(parts...)
	header := be.AppendUint32(nil, uint32(id)<<idShift|uint32(blobHeaderSize+len(data)))
	return pad(append(header, data...))
}

func text(s string) []byte { return append([]byte(s), 0) }

func number(n uint32) []byte { return be.AppendUint32(nil, n) }

func blobmsg(kind byte, name string, parts ...[]byte) []byte {
	header := pad(append(be.AppendUint16(nil, uint16(len(name))), text(name)...))
	return blob(named|kind, header, slices.Concat(parts...))
}

// blobs yields the id and data of each blob in a list, up to the first that is malformed.
func blobs(list []byte) iter.Seq2[byte, []byte] {
	return func(yield func(byte, []byte) bool) {
		for len(list) >= blobHeaderSize {
			size := int(be.Uint32(list) & lengthMask)
			if size < blobHeaderSize || size > len(list) || !yield(list[0], list[blobHeaderSize:size]) {
				return
			}
			list = list[min(padded(size), len(list)):]
		}
	}
}

func untilZero(data []byte) string {
	before, _, _ := bytes.Cut(data, []byte{0})
	return string(before)
}

// decodeStrings returns the members of a table that are strings.
func decodeStrings(table []byte) map[string]string {
	const lengthSize = 2
	members := map[string]string{}
	for id, data := range blobs(table) {
		if id != named|typeString || len(data) < lengthSize {
			continue
		}
		valueAt := padded(lengthSize + int(be.Uint16(data)) + 1)
		if valueAt <= len(data) {
			members[untilZero(data[lengthSize:])] = untilZero(data[valueAt:])
		}
	}
	return members
}

// encodeTable returns the members of a value that encodes as a JSON object.
func encodeTable(value any) ([]byte, error) {
	encoded, err := json.Marshal(value)
	if err != nil {
		return nil, err
	}
	decoder := json.NewDecoder(bytes.NewReader(encoded))
	decoder.UseNumber()
	var members map[string]any
	err = decoder.Decode(&members)
	return encodeMembers(members), err
}

func encodeMembers(members map[string]any) (list []byte) {
	for _, name := range slices.Sorted(maps.Keys(members)) {
		list = append(list, encodeValue(name, members[name])...)
	}
	return list
}

func encodeValue(name string, value any) []byte {
	switch v := value.(type) {
	case map[string]any:
		return blobmsg(typeTable, name, encodeMembers(v))
	case []any:
		var list []byte
		for _, item := range v {
			list = append(list, encodeValue("", item)...)
		}
		return blobmsg(typeArray, name, list)
	case string:
		return blobmsg(typeString, name, text(v))
	case bool:
		if v {
			return blobmsg(typeBool, name, []byte{1})
		}
		return blobmsg(typeBool, name, []byte{0})
	case json.Number:
		if whole, err := v.Int64(); err == nil {
			return blobmsg(typeInt64, name, be.AppendUint64(nil, uint64(whole)))
		}
		fraction, _ := v.Float64() // it was encoded from one
		return blobmsg(typeDouble, name, be.AppendUint64(nil, math.Float64bits(fraction)))
	}
	return blobmsg(typeNull, name)
}
