package flowtable

import (
	"bufio"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
)

// This file defines version 1 of the journal's stored format: a header line, and then batches of records.
// It uses no type of the pipeline or of package openflow, so that a change to those cannot change the format.
const (
	journalHeader    = "meshflow flows 1\n"
	batchHeaderSize  = 8 // the length of the records, and their CRC-32
	recordHeaderSize = 18
)

// Values of recordID.kind. An entry may refer to entries of a lower kind.
const (
	recordPort  = 0
	recordMeter = 1
	recordGroup = 2
	recordFlow  = 3
)

// Values of record.owner.
const (
	storedOperator   = 0
	storedController = 1
)

// A recordID names an entry. A later record with the same ID replaces an earlier one.
type recordID struct {
	kind uint8
	key  uint32 // the number of a port, meter or group, or the counter of a flow
}

// A record is the stored state of one port setting, meter, group or flow.
type record struct {
	recordID
	owner    uint8
	created  int64    // nanoseconds since boot
	message  []byte   // the OpenFlow 1.3 message that adds the entry; empty if the entry was removed
	counters []uint32 // of a group, and then of its buckets
}

// A batch is encoded records that take effect together or not at all.
type batch []byte

func (b *batch) add(r record) {
	out := *b
	if len(out) == 0 {
		out = make([]byte, batchHeaderSize)
	}
	out = append(out, r.kind, r.owner)
	out = be.AppendUint32(out, r.key)
	out = be.AppendUint64(out, uint64(r.created))
	out = be.AppendUint16(out, uint16(len(r.counters)))
	out = be.AppendUint16(out, uint16(len(r.message)))
	out = append(out, r.message...)
	for _, id := range r.counters {
		out = be.AppendUint32(out, id)
	}
	*b = out
}

// finish fills in the header, and returns the batch as it is stored.
func (b batch) finish() []byte {
	if len(b) > 0 {
		be.PutUint32(b, uint32(len(b)-batchHeaderSize))
		be.PutUint32(b[4:], crc32.ChecksumIEEE(b[batchHeaderSize:]))
	}
	return b
}

// readRecords passes each record of a journal of size bytes to visit.
// It ignores a truncated last batch, whose commit was never confirmed to a peer.
func readRecords(file io.Reader, size int64, visit func(record) error) error {
	in := bufio.NewReader(file)
	header := make([]byte, len(journalHeader))
	if _, err := io.ReadFull(in, header); err != nil || string(header) != journalHeader {
		return fmt.Errorf("it begins with %q, not %q", header, journalHeader)
	}
	for at := int64(len(header)); at+batchHeaderSize <= size; {
		if _, err := io.ReadFull(in, header[:batchHeaderSize]); err != nil {
			return err
		}
		end := at + batchHeaderSize + int64(be.Uint32(header))
		if end > size {
			break
		}
		body := make([]byte, be.Uint32(header))
		if _, err := io.ReadFull(in, body); err != nil {
			return err
		}
		if crc32.ChecksumIEEE(body) != be.Uint32(header[4:]) {
			return fmt.Errorf("the batch at byte %d has a wrong checksum", at)
		}
		if err := parseBatch(body, visit); err != nil {
			return fmt.Errorf("the batch at byte %d: %w", at, err)
		}
		at = end
	}
	return nil
}

var errShortRecord = errors.New("a record is cut short")

func parseBatch(b []byte, visit func(record) error) error {
	for len(b) > 0 {
		if len(b) < recordHeaderSize {
			return errShortRecord
		}
		r := record{recordID: recordID{kind: b[0], key: be.Uint32(b[2:])}, owner: b[1], created: int64(be.Uint64(b[6:]))}
		messageEnd := recordHeaderSize + int(be.Uint16(b[16:]))
		end := messageEnd + 4*int(be.Uint16(b[14:]))
		if len(b) < end {
			return errShortRecord
		}
		r.message = b[recordHeaderSize:messageEnd]
		for at := messageEnd; at < end; at += 4 {
			r.counters = append(r.counters, be.Uint32(b[at:]))
		}
		if err := visit(r); err != nil {
			return err
		}
		b = b[end:]
	}
	return nil
}
