package olsr

import (
	"encoding/binary"
	"hash/crc32"
	"net/netip"
)

// A digest lets a neighbour send only the part of its database that differs. Routers fall into buckets by
// their main address, and each bucket has a checksum of what its routers advertise. An empty digest matches nothing.
type digest []uint32

const (
	routersPerBucket = 4
	maxBuckets       = 256
)

func (d digest) bucket(main netip.Addr) int {
	return int(crc32.ChecksumIEEE(main.AsSlice()) % uint32(len(d)))
}

// digest leaves out the other end of the sync, since no router keeps a record of itself.
func (r *Router) digest(buckets int, peer netip.Addr) digest {
	d := make(digest, buckets)
	var content []byte
	for main, from := range r.routers {
		if main == peer || len(from.edges) == 0 || buckets == 0 {
			continue
		}
		content = binary.BigEndian.AppendUint16(append(content[:0], main.AsSlice()...), from.ansn)
		for _, t := range from.edges {
			content = append(content, t.key.AsSlice()...)
		}
		for _, t := range from.aliases {
			content = append(content, t.key.AsSlice()...)
		}
		for _, t := range from.networks {
			content, _ = t.key.AppendBinary(content) // it cannot fail
		}
		d[d.bucket(main)] += crc32.ChecksumIEEE(content)
	}
	return d
}

func (d digest) append(b []byte) []byte {
	for _, sum := range d {
		b = binary.BigEndian.AppendUint32(b, sum)
	}
	return b
}

func parseDigest(b []byte) digest {
	d := make(digest, len(b)/4)
	for i := range d {
		d[i] = binary.BigEndian.Uint32(b[4*i:])
	}
	return d
}

// differsFrom returns a test for the routers that a peer with this digest may know differently.
func (r *Router) differsFrom(theirs digest, peer netip.Addr) func(main netip.Addr) bool {
	ours := r.digest(len(theirs), peer)
	return func(main netip.Addr) bool {
		return len(ours) == 0 || ours[ours.bucket(main)] != theirs[ours.bucket(main)]
	}
}
