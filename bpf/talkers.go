package bpf

import (
	"errors"
	"net/netip"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// A Talker is a source and destination whose packets cross a mesh interface, as in a list of top talkers.
type Talker struct {
	Source, Destination netip.Addr
	Enters              bool // the packets come from the kernel, not from a neighbour
	Own                 bool // the router itself has generated them
	Bytes               uint64
}

// Talkers returns what has been counted since the last call. Counting begins with a call, and ends a few seconds after the last.
func (d *Datapath) Talkers() (talkers []Talker, err error) {
	const term = 5 * time.Second
	err = eachEntry(d.maps[cMapTalkers].BatchLookupAndDelete, func(t *cTalker, bytes *uint64) {
		talkers = append(talkers, Talker{toAddr(t.EthType, t.Src), toAddr(t.EthType, t.Dst), t.Enters != 0, t.Own != 0, *bytes})
	})
	return talkers, errors.Join(err, d.changeSettings(func(s *cSettings) { s.TalkersEnd = coarseTime(term) }))
}

func toAddr(etherType uint16, bytes [16]byte) netip.Addr {
	if etherType == networkOrder(unix.ETH_P_IP) {
		return netip.AddrFrom4([4]byte(bytes[:]))
	}
	return netip.AddrFrom16(bytes)
}

// eachEntry reads a hash map in batches, because iteration by key starts over when its current entry is deleted.
func eachEntry[K, V any](read func(*ebpf.MapBatchCursor, any, any, *ebpf.BatchOptions) (int, error), f func(*K, *V)) error {
	const batch = 64
	keys, values := make([]K, batch), make([]V, batch)
	for cursor := new(ebpf.MapBatchCursor); ; {
		n, err := read(cursor, keys, values, nil)
		for i := range n {
			f(&keys[i], &values[i])
		}
		if errors.Is(err, ebpf.ErrKeyNotExist) {
			return nil
		} else if err != nil {
			return err
		}
	}
}
