package olsr

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr/wire"
)

// This file lets a router take the place of another daemon unnoticed. While that still runs, a Router gets all that it
// receives and sends, and the Router's own packets are discarded. Save then gives the state to Resume from.

// Adopt takes a datagram that the other daemon has sent, and carries on from its sequence numbers and link qualities.
func (r *Router) Adopt(ifaceName string, data []byte, now time.Time) {
	r.setTime(now)
	out := r.iface(ifaceName)
	packet, err := wire.Parse(data, r.addrSize())
	if out == nil || err != nil {
		return
	}
	out.packetSeq = packet.Seq
	for _, m := range packet.Messages {
		if m.Originator != r.main {
			continue
		}
		r.messageSeq = m.Seq
		r.sent.add(r.now)
		switch m.Type {
		case r.helloType():
			if hello, err := m.Hello(); err == nil {
				r.adoptQualities(out, hello)
			}
		case r.tcType():
			if tc, err := m.TC(); err == nil {
				r.ansn = tc.ANSN
			}
		}
	}
}

func (r *Router) adoptQualities(out *iface, hello wire.Hello) {
	const packets = qualityWindow // that the adopted quality counts for
	for _, listed := range hello.Links {
		l := r.link(out.Name, listed.Addr)
		if l == nil || listed.Type == wire.LinkUnspecified {
			continue
		}
		measured := float64(r.config.Metric.decode(listed.Quality).in)
		if rule := r.policy.costRule(l); rule.Factor { // the other daemon has applied it too
			measured = min(measured*rule.Value, perfect)
		}
		l.estimator = estimator{}
		l.estimator.resume(uint16(math.Round(packets*measured/perfect)), packets, r.now)
		l.measured.in = uint8(measured)
		r.updateLink(l)
	}
}

// AdoptGateway keeps a default route with the gateway that the other daemon's next hop leads to most cheaply.
// It reports false if it knows of no such gateway.
func (r *Router) AdoptGateway(prefix netip.Prefix, nextHop netip.Addr) bool {
	var chosen netip.Addr
	cheapest := Unusable
	for _, main := range r.gateways {
		gateway := r.routers[main]
		if gateway == nil || !slices.Contains(tupleKeys(gateway.networks), prefix) {
			continue
		}
		for _, p := range []path{gateway.best, gateway.second} {
			if p.first != nil && p.first.remote == nextHop && p.cost < cheapest {
				chosen, cheapest = main, p.cost
			}
		}
	}
	r.routes = slices.Clone(r.routes) // callers may hold the old table
	route := findRoute(r.routes, prefix)
	if route == nil || !chosen.IsValid() {
		return false
	}
	route.Originator, r.keepGatewayFrom = chosen, r.now
	return true
}
