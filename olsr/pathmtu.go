package olsr

import (
	"net/netip"
	"time"
)

// minPacketSize keeps one link with a tiny path MTU from splitting every message on its interface into many.
const minPacketSize = 256

// SetPathMTU sets a link's path MTU: it loses longer IP packets, although its interface would send them.
// Zero clears it. Such a link is advertised as the last resort, and OLSR's own packets are kept short enough to cross it.
func (r *Router) SetPathMTU(ifaceName string, remote netip.Addr, mtu int, now time.Time) {
	r.setTime(now)
	mtu = max(mtu, 0)
	if l := r.link(ifaceName, remote); l != nil && l.pathMTU != mtu {
		l.pathMTU = mtu
		r.changed = true
		r.updatePacketSizes()
		r.updateLink(l)
	}
}

func (r *Router) updatePacketSizes() {
	for _, i := range r.interfaces {
		i.pathMTU = 0
	}
	for _, l := range r.links {
		size := max(l.pathMTU, minPacketSize)
		if l.pathMTU != 0 && (l.iface.pathMTU == 0 || size < l.iface.pathMTU) {
			l.iface.pathMTU = size
		}
	}
}

// delivery returns the share of our packets that cross a link.
func (r *Router) delivery(l *link) float64 {
	// A neighbour that makes a link the last resort reports the worst quality, whatever it
	// receives. With that figure, every flood would be repeated for as long as the fault lasts.
	if l.measured.out == minUsable && (l.pathMTU != 0 || l.failed || r.ambiguous(l)) {
		return float64(l.measured.in) / perfect
	}
	return float64(l.measured.out) / perfect
}
