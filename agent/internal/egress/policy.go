package egress

import (
	"net/netip"

	"meshflow/agent/internal/statefile"
	"meshflow/bpf"
	of "meshflow/openflow"
)

// A policy is what the controllers have said.
type policy struct {
	gateways []netip.Addr // those that take tunnels
	rules    []of.GatewayRule
	// Former gateways get no new connections, and keep theirs. All are such once the controller is lost.
	former []netip.Addr
}

// savedPolicy is the file NAME.exits. Fields without a tag are stored under their names.
type savedPolicy struct {
	Gateways []netip.Addr `json:"gateways"`
	Rules    []savedRule  `json:"rules"`
	Former   []netip.Addr `json:"former"`
	// Tunnels let a daemon that took over after a crash keep connections on their gateways while it learns the routes again.
	Tunnels map[netip.Addr]savedTunnel `json:"tunnels,omitempty"`
}

type savedTunnel struct {
	Source  netip.Addr
	Ifindex int
	MTU     int
}

type savedRule struct {
	Source, Destination netip.Prefix
	Moves               bool
	TunnelPort          uint16
	Shares              []savedShare
}

type savedShare struct {
	Gateway netip.Addr
	Weight  uint8
}

func (p policy) saved() savedPolicy {
	return savedPolicy{Gateways: p.gateways, Former: p.former, Rules: statefile.Convert(p.rules, func(r of.GatewayRule) savedRule {
		shares := statefile.Convert(r.Shares, func(s of.GatewayShare) savedShare { return savedShare(s) })
		return savedRule{r.Source, r.Destination, r.Moves, r.TunnelPort, shares}
	})}
}

func (s savedPolicy) policy() policy {
	return policy{gateways: s.Gateways, former: s.Former, rules: statefile.Convert(s.Rules, func(r savedRule) of.GatewayRule {
		shares := statefile.Convert(r.Shares, func(s savedShare) of.GatewayShare { return of.GatewayShare(s) })
		return of.GatewayRule{Source: r.Source, Destination: r.Destination, Moves: r.Moves, TunnelPort: r.TunnelPort, Shares: shares}
	})}
}

func (s *Selector) save() {
	saved := s.saved()
	saved.Tunnels = map[netip.Addr]savedTunnel{}
	for gateway, tunnel := range s.tunnels {
		saved.Tunnels[gateway] = savedTunnel(tunnel)
	}
	s.file.Save(saved)
}

func (s *Selector) restore() {
	saved := s.file.Load()
	s.policy = saved.policy()
	for gateway, tunnel := range saved.Tunnels {
		s.tunnels[gateway] = bpf.Tunnel(tunnel)
	}
}
