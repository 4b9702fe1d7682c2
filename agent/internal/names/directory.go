package names

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/wire"
)

// Limits on what the mesh can make a router remember. Past them, newcomers are refused.
const (
	maxRecords          = 16384
	maxRecordsPerRouter = 256
)

// A Directory holds what other routers announce. Its times count from the machine's
// start, so it encodes to JSON that a successor can use.
type Directory struct {
	Routers map[netip.Addr][]Entry `json:"routers"`
	size    int
}

// An Entry is a record that holds for a while.
type Entry struct {
	Record
	Until time.Duration `json:"until_ns"`
}

// replaces reports whether r is newer word on the same subject.
func (r Record) replaces(old Record) bool {
	return r == old || r.Kind == Position && old.Kind == Position
}

// Learn takes in a message of MessageType. An error names a part that it left out.
func (d *Directory) Learn(m *wire.Message, now time.Duration) (changed bool, err error) {
	if d.Routers == nil {
		d.Routers = map[netip.Addr][]Entry{}
	}
	records, err := decode(m)
	for _, r := range records {
		entries, entry := d.Routers[m.Originator], Entry{r, now + m.Validity.Duration()}
		switch at := slices.IndexFunc(entries, func(e Entry) bool { return r.replaces(e.Record) }); {
		case at >= 0:
			changed, entries[at] = changed || entries[at].Record != r, entry
		case len(entries) >= maxRecordsPerRouter || d.size >= maxRecords:
			err = cmp.Or(err, fmt.Errorf("the limit is %d records of one router, and %d of all", maxRecordsPerRouter, maxRecords))
		default:
			changed, d.Routers[m.Originator] = true, append(entries, entry)
			d.size++
		}
	}
	return changed, err
}

// Expire forgets what no longer holds, and what cannot be from this run of the machine.
func (d *Directory) Expire(now time.Duration) {
	const longestValidity = wire.Time(0xff)
	d.size = 0
	for main, entries := range d.Routers {
		entries = slices.DeleteFunc(entries, func(e Entry) bool { return e.Until <= now || e.Until > now+longestValidity.Duration() })
		if d.Routers[main], d.size = entries, d.size+len(entries); len(entries) == 0 {
			delete(d.Routers, main)
		}
	}
}

// all yields the records of a kind, by router.
func (d *Directory) all(kind Kind) iter.Seq2[netip.Addr, Record] {
	return func(yield func(netip.Addr, Record) bool) {
		for _, main := range slices.SortedFunc(maps.Keys(d.Routers), netip.Addr.Compare) {
			for _, e := range d.Routers[main] {
				if e.Kind == kind && !yield(main, e.Record) {
					return
				}
			}
		}
	}
}
