package olsr

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/wire"
)

// This file lets the receiving end of a link watch it, so that the sender need not probe. When a steady stream
// stops, the receiver sends a silence report, which reaches the sender over other links.

// typeSilence is that of a silence report. Its body is the main address of the router that is silent,
// and then that of the reporter's interface.
const typeSilence wire.Type = 226

// features are bits in the second of a HELLO's two reserved bytes, which olsrd ignores.
type features uint8

const (
	featuresAt = 1 // in the body

	relaysReports features = 1 << 0 // and also answers a sync request with a digest
	watchesLinks  features = 1 << 1
)

// An Alert is a sign that a link may be down. The router's owner can test the link.
type Alert struct {
	Hop
	Cause AlertCause
}

// An AlertCause is the kind of sign.
type AlertCause uint8

// Causes of an Alert.
const (
	NeighborMissed   AlertCause = iota // a HELLO has not come, or another router has withdrawn its link to the neighbour
	SilenceReported                    // the neighbour says that our frames have stopped arriving
	SilenceOverheard                   // another router says so of the neighbour's frames
)

// maxAlerts bounds those that wait for an owner who never asks.
const maxAlerts = 64

// Alerts returns those that are new since the last call.
func (r *Router) Alerts() []Alert {
	alerts := r.alerts
	r.alerts = nil
	return alerts
}

func (r *Router) alert(l *link, cause AlertCause) {
	a := Alert{l.hop(), cause}
	if l.cost != Unusable && len(r.alerts) < maxAlerts && !slices.Contains(r.alerts, a) {
		r.alerts = append(r.alerts, a)
	}
}

// SetWatching says whether the owner counts each neighbour's frames, and calls ReportSilence when a steady stream stops.
func (r *Router) SetWatching(watching bool, now time.Time) {
	r.setTime(now)
	if r.watching != watching {
		r.watching = watching
		r.triggerHellos()
	}
}

// relaysQuickly reports whether no neighbour would hold up a silence report, as olsrd does for up to 2 s.
func (r *Router) relaysQuickly() bool {
	return !slices.ContainsFunc(r.links, func(l *link) bool { return l.cost != Unusable && l.features&relaysReports == 0 })
}

func (r *Router) ownFeatures() features {
	if r.watching && r.relaysQuickly() && !r.Quiet() {
		return relaysReports | watchesLinks
	}
	return relaysReports
}

// watchedByNeighbor reports whether the router can leave it to the neighbour to notice a fault.
// It cannot if another gateway could take over, but nobody would be left to say so.
func (r *Router) watchedByNeighbor(l *link) bool {
	if l.features&watchesLinks == 0 || r.Quiet() {
		return false
	}
	return !r.leadsToSpareGateway(l) || r.detour(l) > 0 && !slices.Contains(r.gateways, l.neighbor.main)
}

// ReportSilence tells a neighbour that its steady stream has stopped arriving.
func (r *Router) ReportSilence(ifaceName string, remote netip.Addr, now time.Time) {
	const maxHops, spareHops = 16, 1
	r.setTime(now)
	l := r.link(ifaceName, remote)
	if l == nil || l.features&relaysReports == 0 || r.detour(l) == 0 {
		return
	}
	body := slices.Concat(l.neighbor.main.AsSlice(), l.iface.Addr.AsSlice())
	m := r.newMessage(typeSilence, time.Second, uint8(min(r.detour(l)+spareHops, maxHops)), body)
	for _, i := range r.interfaces {
		r.enqueue(i, m, immediate)
	}
}

// receiveSilenceReport relays a report if it can still reach its router from here. MPRs cannot serve:
// they were chosen for a topology that has the silent link.
func (r *Router) receiveSilenceReport(l *link, m *wire.Message, isNew bool) error {
	if len(m.Body) < 2*r.addrSize() {
		return malformed(errors.New("a silence report needs two addresses"))
	}
	silent, _ := netip.AddrFromSlice(m.Body[:r.addrSize()])
	reporter, _ := netip.AddrFromSlice(m.Body[r.addrSize() : 2*r.addrSize()])
	to, n := r.routers[silent], r.neighbors[m.Originator]
	switch {
	case !isNew:
	case silent == r.main && n != nil:
		for _, suspect := range n.links {
			if suspect.remote == reporter && suspect != l {
				r.alert(suspect, SilenceReported)
			}
		}
	case to != nil && to.best.first != nil && int(to.best.hops) < int(m.TTL):
		r.relay(l.iface, *m, immediate)
	}
	if isNew {
		r.suspectDeath(silent, SilenceOverheard)
	}
	return nil
}

// suspectDeath handles a neighbour that another router has lost. If it has died, nobody else will tell the routers that send to it.
// Among moving routers its frequent HELLOs do, and links are lost all the time.
func (r *Router) suspectDeath(main netip.Addr, cause AlertCause) {
	if n := r.neighbors[main]; n != nil && !r.moving() {
		for _, l := range n.links {
			r.alert(l, cause)
		}
	}
}

// edgeRemoved handles a TC that no longer lists a link.
func (r *Router) edgeRemoved(from *routerRecord, to netip.Addr, tc *wire.Message) {
	r.suspectDeath(to, NeighborMissed)
	// A neighbour that withdraws its link to us says so in a HELLO. Here only the TC has come, by another way.
	n := r.neighbors[from.main]
	if to != r.main || n == nil || tc.Hops == 0 || !newer(tc.Seq, n.helloSeq) {
		return
	}
	for _, l := range n.links {
		if l.features&relaysReports != 0 {
			l.symmetricUntil, l.withdrawnByNeighbor = 0, true
			l.estimator.resumed = true
			r.updateLink(l)
		}
	}
}
