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
func (o *sourceRouter) assemble(number uint32, part, parts int, data []byte) []byte {
	if parts == 1 {
		return data
	}
	at := slices.IndexFunc(o.pending, func(a assembly) bool { return a.number == number && len(a.parts) == parts })
	if at < 0 {
		o.pending = append(slices.Delete(o.pending, 0, len(o.pending)/maxPending), assembly{number, make([][]byte, parts)})
		at = len(o.pending) - 1
	}
	all := o.pending[at].parts
	all[part] = data
	if slices.ContainsFunc(all, func(p []byte) bool { return p == nil }) {
		return nil
	}
	o.pending = slices.Delete(o.pending, at, at+1)
	return slices.Concat(all...)
}

// isNew notes a number. One that is far off means that the router has restarted.
func (o *sourceRouter) isNew(number uint32) bool {
	bit := func(n uint32) (*uint64, uint64) { return &o.seen[n%window/64], 1 << (n % 64) }
	if ahead := int32(number - o.latest); ahead >= window || ahead <= -window {
		o.latest, o.seen = number, [window / 64]uint64{}
	}
	for int32(number-o.latest) > 0 {
		o.latest++
		word, mask := bit(o.latest)
		*word &^= mask
	}
	word, mask := bit(number)
	isNew := *word&mask == 0
	*word |= mask
	return isNew
}
