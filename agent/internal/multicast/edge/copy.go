package edge

import (
	"net/netip"
	"slices"
	"time"
)

// Routers exchange UDP datagrams that begin with: kind, part, parts, a zero, and a number of 32 bits.
const (
	kindCopy     = iota + 1 // a part of a packet
	kindAsking              // the same, and: do you still want this group?
	kindWanted              // the group's address
	kindUnwanted            // likewise

	headerSize = 8
	maxParts   = 8
)

// overhead is what a copy adds to a packet.
func overhead(family netip.Addr) int {
	const udp = 8
	if family.Is4() {
		return 20 + udp + headerSize
	}
	return 40 + udp + headerSize
}

// split cuts a packet itself, where IP would: a fragment has no port for a tree's flow to match.
func split(kind byte, number uint32, packet []byte, room int) (datagrams [][]byte) {
	parts := (len(packet) + room - 1) / room
	if parts > maxParts {
		return nil
	}
	for part := range slices.Chunk(packet, (len(packet)+parts-1)/parts) {
		header := be.AppendUint32([]byte{kind, byte(len(datagrams)), byte(parts), 0}, number)
		datagrams = append(datagrams, slices.Concat(header, part))
	}
	return datagrams
}

func answer(wanted bool, group netip.Addr) []byte {
	datagram := append(make([]byte, headerSize), group.AsSlice()...)
	datagram[0] = kindUnwanted
	if wanted {
		datagram[0] = kindWanted
	}
	return datagram
}

// A sourceRouter sends copies here. It numbers the packets of all its groups in one sequence.
type sourceRouter struct {
	heardAt  time.Time
	latest   uint32
	seen     [window / 64]uint64
	pending  []assembly // oldest first
	answered map[netip.Addr]bool
}

const (
	maxSourceRouters = 256
	// window is by how many packets a copy may lag behind its duplicate, which has come by another path.
	window     = 8192
	maxPending = 8
)

type assembly struct {
	number uint32
	parts  [][]byte
}

// assemble returns a packet once it is whole.
func (r *sourceRouter) assemble(number uint32, part, parts int, data []byte) []byte {
	if parts == 1 {
		return data
	}
	at := slices.IndexFunc(r.pending, func(a assembly) bool { return a.number == number && len(a.parts) == parts })
	if at < 0 {
		r.pending = append(slices.Delete(r.pending, 0, len(r.pending)/maxPending), assembly{number, make([][]byte, parts)})
		at = len(r.pending) - 1
	}
	all := r.pending[at].parts
	all[part] = data
	if slices.ContainsFunc(all, func(p []byte) bool { return p == nil }) {
		return nil
	}
	r.pending = slices.Delete(r.pending, at, at+1)
	return slices.Concat(all...)
}

// isNew notes a number. One that is far off means that the router has restarted.
func (r *sourceRouter) isNew(number uint32) bool {
	bit := func(n uint32) (*uint64, uint64) { return &r.seen[n%window/64], 1 << (n % 64) }
	if ahead := int32(number - r.latest); ahead >= window || ahead <= -window {
		r.latest, r.seen = number, [window / 64]uint64{}
	}
	for int32(number-r.latest) > 0 {
		r.latest++
		word, mask := bit(r.latest)
		*word &^= mask
	}
	word, mask := bit(number)
	isNew := *word&mask == 0
	*word |= mask
	return isNew
}
