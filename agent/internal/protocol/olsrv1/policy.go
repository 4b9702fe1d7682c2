package olsrv1

import (
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/protocol"
)

// SetPolicy implements protocol.Protocol.
func (p *Protocol) SetPolicy(policy protocol.Policy, now time.Time) {
	p.policy = policy
	for _, s := range p.Speakers {
		p.applyPolicy(s, now)
	}
}

// hasWorkingGateway reports whether there is one to take in place of those that fail.
func (p *Protocol) hasWorkingGateway(s *Speaker) bool {
	works := func(gateway netip.Addr) bool { return !slices.Contains(p.policy.Failing, gateway) }
	return len(p.policy.Failing) > 0 && slices.ContainsFunc(s.Gateways(), works)
}

func (p *Protocol) applyPolicy(s *Speaker, now time.Time) {
	policy, avoids := p.policy, p.hasWorkingGateway(s)
	s.avoidsGateways = avoids
	if policy.AllowsAll() && !avoids {
		s.SetVeto(nil, now)
		return
	}
	s.SetVeto(func(prefix netip.Prefix, originator netip.Addr) string {
		if avoids && policy.Avoids(prefix, originator) {
			return "pings through the gateway get no answer"
		}
		return policy.Refuses(prefix, originator)
	}, now)
}
