package egress

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/rib"
	"meshflow/bpf"
)

// pathMTULifetime is that of RFC 1191. Then the tunnel tries larger packets again.
const pathMTULifetime = 10 * time.Minute

// The least MTU that each family allows, and the headers that a tunnel adds.
const (
	leastIPv4MTU, ipv4Overhead = 576, 28
	leastIPv6MTU, ipv6Overhead = 1280, 48
)

// A pathMTU is what a router on the way to a gateway has said of its link.
type pathMTU struct {
	gateway netip.Addr
	mtu     int
	heardAt time.Time
}

// reconcileTunnels keeps a tunnel to each gateway that can be reached, and to others for the grace period.
func (s *Selector) reconcileTunnels() (reachable map[netip.Addr]bool) {
	reachable = map[netip.Addr]bool{}
	for _, gateway := range slices.Concat(s.routes.Gateways, s.divertedTo()) {
		if tunnel, usable := s.tunnelTo(gateway); usable {
			s.tunnels[gateway] = tunnel
			reachable[gateway] = true
			delete(s.unreachableSince, gateway)
		}
	}
	for gateway := range s.tunnels {
		switch since, known := s.unreachableSince[gateway]; {
		case reachable[gateway]:
		case !known:
			s.unreachableSince[gateway] = time.Now()
		case time.Since(since) >= gracePeriod:
			delete(s.unreachableSince, gateway)
			delete(s.tunnels, gateway)
		}
	}
	return reachable
}

// tunnelTo reports false for a gateway that takes no tunnels, or that none can reach.
func (s *Selector) tunnelTo(gateway netip.Addr) (bpf.Tunnel, bool) {
	route, routed := s.routes.HostRoute(gateway)
	out := s.routes.Interfaces.ByName[route.Interface]
	mtu := min(out.MTU, s.config.Traffic.TunnelMTU)
	if learned := s.pathMTUs[gateway]; time.Since(learned.heardAt) < pathMTULifetime {
		mtu = min(mtu, learned.mtu)
	}
	takesTunnels := slices.Contains(slices.Concat(s.gateways, s.former, s.divertedTo()), gateway)
	wideEnough := gateway.Is4() || mtu >= leastIPv6MTU+ipv6Overhead
	// With source-specific routes a connection's source decides its gateway, and another would drop its packets.
	bySource := gateway.Is6() && slices.ContainsFunc(s.routes.Others, func(r rib.Route) bool { return r.Source.IsValid() })
	source := s.routes.MainAddress(gateway)
	return bpf.Tunnel{Source: source, Ifindex: out.Index, MTU: mtu}, routed && takesTunnels && wideEnough && source.IsValid() && !bySource
}

// reportTooBig is for any goroutine. A report that finds the queue full is repeated by the next large packet.
func (s *Selector) reportTooBig(gateway netip.Addr, mtu int) {
	actor.TrySend(s.tooBig, pathMTU{gateway, mtu, time.Now()})
}

// learnPathMTU reports whether a tunnel has become narrower.
func (s *Selector) learnPathMTU(report pathMTU) bool {
	least := leastIPv4MTU + ipv4Overhead
	if report.gateway.Is6() {
		least = leastIPv6MTU // which is too narrow for a tunnel
	}
	report.mtu = max(report.mtu, least)
	if report.mtu >= s.tunnels[report.gateway].MTU {
		return false
	}
	maps.DeleteFunc(s.pathMTUs, func(_ netip.Addr, old pathMTU) bool { return time.Since(old.heardAt) >= pathMTULifetime })
	s.pathMTUs[report.gateway] = report
	s.log.Info("a link on the way to a gateway is narrower than its tunnel", "gateway", report.gateway, "mtu", report.mtu)
	return true
}
