package olsr

import (
	"net/netip"
	"time"
)

// leastPacketSize keeps one very narrow link from cutting every message on its interface into many.
const leastPacketSize = 256

// SetNarrow says that a link loses IP packets longer than mtu, although its
// interface would send them. Zero takes that back. A narrow link is advertised
// as the last resort, and OLSR's own packets are kept short enough to cross it.
func (r *Router) SetNarrow(ifaceName string, remote netip.Addr, mtu int, now time.Time) {
	r.setTime(now)
	mtu = max(mtu, 0)
	at, ok := r.findLink(ifaceName, remote)
	if !ok || r.links[at].mtu == mtu {
		return
	}
	r.links[at].mtu = mtu
	r.changed = true
	r.updatePacketSizes()
	r.evaluate(r.links[at])
}

func (r *Router) updatePacketSizes() {
	for _, i := range r.interfaces {
		i.narrowMTU = 0
	}
	for _, l := range r.links {
		size := max(l.mtu, leastPacketSize)
		if l.mtu != 0 && (l.iface.narrowMTU == 0 || size < l.iface.narrowMTU) {
			l.iface.narrowMTU = size
		}
	}
}

// delivery returns the share of our packets that cross a link.
func (r *Router) delivery(l *link) float64 {
	// A neighbour that makes a link the last resort reports the worst quality, whatever
	// it receives. Believing it would repeat every flood for as long as the fault lasts.
	if l.measured.out == leastUseful && (l.mtu != 0 || r.ambiguous(l)) {
		return float64(l.measured.in) / perfect
	}
	return float64(l.measured.out) / perfect
}
