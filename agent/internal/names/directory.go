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

// Limits on the records that other routers can make this one store. Beyond them, new records are refused.
const (
	maxRecords          = 16384
	maxRecordsPerRouter = 256
)

// A Directory holds the records that other routers announce. Its times count
// from boot, so its JSON stays valid across a restart of the daemon.
type Directory struct {
	Routers map[netip.Addr][]Entry `json:"routers"`
	size    int
}

// An Entry is a record as it is stored, with its expiry time.
type Entry struct {
	Kind  Kind          `json:"kind"`
	Addr  netip.Addr    `json:"address"`
	Text  string        `json:"text"`
	Until time.Duration `json:"until_ns"`
}

func (e Entry) record() Record { return Record{e.Kind, e.Addr, e.Text} }

// replaces reports whether r refreshes or updates old. A router has only one position.
func (r Record) replaces(old Record) bool {
	return r == old || r.Kind == Position && old.Kind == Position
}

// Learn stores the records of a message of MessageType. An error names the first one that it refused.
func (d *Directory) Learn(m *wire.Message, now time.Duration) (changed bool, err error) {
	if d.Routers == nil {
		d.Routers = map[netip.Addr][]Entry{}
	}
	records, err := decode(m)
	for _, r := range records {
		entries := d.Routers[m.Originator]
		entry := Entry{r.Kind, r.Addr, r.Text, now + m.Validity.Duration()}
		switch at := slices.IndexFunc(entries, func(e Entry) bool { return r.replaces(e.record()) }); {
		case at >= 0:
			changed = changed || entries[at].record() != r
			entries[at] = entry
		case len(entries) >= maxRecordsPerRouter || d.size >= maxRecords:
			err = cmp.Or(err, fmt.Errorf("the limit is %d records of one router, and %d of all", maxRecordsPerRouter, maxRecords))
		default:
			changed = true
			d.Routers[m.Originator] = append(entries, entry)
			d.size++
		}
	}
	return changed, err
}

// Expire removes expired entries, and those that expire so late that they must date from before a reboot.
func (d *Directory) Expire(now time.Duration) {
	const longestValidity = wire.Time(0xff)
	d.size = 0
	for main, entries := range d.Routers {
		entries = slices.DeleteFunc(entries, func(e Entry) bool { return e.Until <= now || e.Until > now+longestValidity.Duration() })
		d.Routers[main] = entries
		d.size += len(entries)
		if len(entries) == 0 {
			delete(d.Routers, main)
		}
	}
}

// all yields the records of a kind, by router.
func (d *Directory) all(kind Kind) iter.Seq2[netip.Addr, Record] {
	return func(yield func(netip.Addr, Record) bool) {
		for _, main := range slices.SortedFunc(maps.Keys(d.Routers), netip.Addr.Compare) {
			for _, e := range d.Routers[main] {
				if e.Kind == kind && !yield(main, e.record()) {
					return
				}
			}
		}
	}
}
