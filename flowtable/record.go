package flowtable

import (
	"bufio"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"time"

	of "meshflow/openflow"
)

// The journal's format, which docs/restarts.md describes.
const (
	journalHeader    = "meshflow flows 1\n"
	batchHeaderSize  = 8
	recordHeaderSize = 18
)

// A recordKind says what a record is about. Each kind may refer to those before it.
type recordKind uint8

const (
	recordPort recordKind = iota
	recordMeter
	recordGroup
	recordFlow
)

// A recordID names an entry: by its number, or a flow by its counter.
type recordID struct {
	kind recordKind
	key  uint32
}

// A record is the latest word on an entry.
type record struct {
	recordID
	owner    Owner
	created  time.Duration // since boot
	counters []CounterID
	message  of.Message // that makes the entry; nil if it has gone
	flow     *Flow      // when writing, in the place of message
}

// A batch is records that count together or not at all.
type batch []byte

func (b *batch) add(r record) {
	out := *b
	if len(out) == 0 {
		const typicalCommit = 256
		out = make([]byte, batchHeaderSize, typicalCommit)
	}
	out = append(out, byte(r.kind), byte(r.owner))
	out = be.AppendUint32(out, r.key)
	out = be.AppendUint64(out, uint64(r.created))
	out = be.AppendUint16(out, uint16(len(r.counters)))
	sizeAt := len(out)
	out = append(out, 0, 0)
	if r.flow != nil {
		out = r.flow.appendFlowMod(out)
	} else if r.message != nil {
		out, _ = of.Append(out, 0, r.message) // it came as a message, so it fits one
	}
	be.PutUint16(out[sizeAt:], uint16(len(out)-sizeAt-2))
	for _, id := range r.counters {
		out = be.AppendUint32(out, uint32(id))
	}
	*b = out
}

// seal returns the batch as it is stored, and empties it.
func (b *batch) seal() []byte {
	out := *b
	if *b = nil; len(out) > 0 {
		be.PutUint32(out, uint32(len(out)-batchHeaderSize))
		be.PutUint32(out[4:], crc32.ChecksumIEEE(out[batchHeaderSize:]))
	}
	return out
}

// readRecords returns the entries that stand at the end of a journal of some size.
// A last batch that is cut short was never confirmed to anyone, and is left out.
func readRecords(file io.Reader, size int64) (map[recordID]record, error) {
	in, header := bufio.NewReader(file), make([]byte, len(journalHeader))
	if _, err := io.ReadFull(in, header); err != nil || string(header) != journalHeader {
		return nil, fmt.Errorf("it begins with %q, not %q", header, journalHeader)
	}
	records := map[recordID]record{}
	for at := int64(len(header)); at+batchHeaderSize <= size; {
		if _, err := io.ReadFull(in, header[:batchHeaderSize]); err != nil {
			return nil, err
		}
		end := at + batchHeaderSize + int64(be.Uint32(header))
		if end > size {
			break
		}
		body := make([]byte, be.Uint32(header))
		if _, err := io.ReadFull(in, body); err != nil {
			return nil, err
		}
		if crc32.ChecksumIEEE(body) != be.Uint32(header[4:]) {
			return nil, fmt.Errorf("the batch at byte %d has a wrong checksum", at)
		}
		if err := applyBatch(records, body); err != nil {
			return nil, fmt.Errorf("the batch at byte %d: %w", at, err)
		}
		at = end
	}
	return records, nil
}

var errShortRecord = errors.New("a record is cut short")

func applyBatch(records map[recordID]record, b []byte) (err error) {
	for len(b) > 0 {
		if len(b) < recordHeaderSize {
			return errShortRecord
		}
		r := record{recordID: recordID{recordKind(b[0]), be.Uint32(b[2:])}, owner: Owner(b[1]), created: time.Duration(be.Uint64(b[6:]))}
		counters, size := int(be.Uint16(b[14:])), int(be.Uint16(b[16:]))
		if b = b[recordHeaderSize:]; len(b) < size+4*counters {
			return errShortRecord
		}
		frame := b[:size]
		for b = b[size:]; len(r.counters) < counters; b = b[4:] {
			r.counters = append(r.counters, CounterID(be.Uint32(b)))
		}
		if size == 0 {
			delete(records, r.recordID)
			continue
		}
		if _, r.message, err = of.Decode(frame); err != nil {
			return err
		}
		records[r.recordID] = r
	}
	return nil
}

func (p *Pipeline) flowRecord(id CounterID, f *Flow) record {
	r := record{recordID: recordID{recordFlow, uint32(id)}}
	if f != nil {
		r.owner, r.created, r.flow = f.Owner, p.epoch.Sub(p.journal.boot)+f.created, f
	}
	return r
}

const (
	flowModSize     = 48 // up to the match
	matchHeaderSize = 4
)

// appendFlowMod appends the message that makes f, unless modifications have grown f beyond
// a message. It copies match and instructions as they are packed, to keep flow-mods fast.
func (f *Flow) appendFlowMod(out []byte) []byte {
	size := f.recordSize() - recordHeaderSize
	if size > of.MaxSize {
		return out
	}
	start := len(out)
	m := of.NewFlowMod(of.FlowAdd)
	m.TableID, m.Cookie, m.Priority, m.Flags = f.Subtable.Table, f.Cookie, f.Priority, f.Flags
	m.IdleTimeout, m.HardTimeout = f.IdleTimeout, f.HardTimeout
	out, _ = of.Append(out, 0, m) // without match and instructions it cannot fail
	be.PutUint16(out[start+2:], uint16(size))
	out = be.AppendUint16(out[:start+flowModSize+2], uint16(matchHeaderSize+len(f.match)))
	out = append(out, f.match...)
	out = append(out, make([]byte, -(len(out)-start)&7)...)
	return append(out, f.Program.packed...)
}

// recordSize is what f takes in the journal.
func (f *Flow) recordSize() int {
	return recordHeaderSize + flowModSize + (matchHeaderSize+len(f.match)+7)&^7 + len(f.Program.packed)
}

func (p *Pipeline) groupRecord(id uint32) record {
	r := record{recordID: recordID{recordGroup, id}}
	if g := p.groups[id]; g != nil {
		r.owner, r.created, r.counters = g.owner, g.created.Sub(p.journal.boot), g.counters()
		r.message = &of.GroupMod{Command: of.CommandAdd, Group: g.Group}
	}
	return r
}

func (p *Pipeline) meterRecord(id uint32) record {
	r := record{recordID: recordID{recordMeter, id}}
	if m := p.meters[id]; m != nil {
		r.owner, r.created = m.owner, m.created.Sub(p.journal.boot)
		r.message = &of.MeterMod{Command: of.CommandAdd, Meter: m.Meter}
	}
	return r
}

func portRecord(number uint32, s portSetting) record {
	r := record{recordID: recordID{recordPort, number}, owner: s.owner}
	if s.config != 0 {
		r.message = &of.PortMod{PortNo: number, Config: s.config, Mask: s.config}
	}
	return r
}
