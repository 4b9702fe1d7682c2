package babelv2

import (
	"cmp"
	"net/netip"
	"time"

	"meshflow/agent/internal/protocol"
	"meshflow/babel"
)

// failingCost makes a gateway the last resort. A router that hears of no other keeps it.
const failingCost = 16384

// SetPolicy implements protocol.Protocol.
func (p *Protocol) SetPolicy(policy protocol.Policy, now time.Time) {
	p.policy = policy
	p.applyPolicy(now)
}

// applyPolicy is also due whenever the routers' main addresses change.
func (p *Protocol) applyPolicy(now time.Time) {
	if p.Router == nil {
		return
	}
	p.changed = true
	if p.policy.AllowsAll() && len(p.policy.Failing) == 0 {
		p.Router.SetPenalty(nil, now)
	} else {
		p.Router.SetPenalty(p.penalty, now)
	}
}

// nameFor returns the main address by which the policy knows a route's origin, or the zero value.
func (p *Protocol) nameFor(id babel.RouterID, prefix netip.Prefix) netip.Addr {
	return cmp.Or(p.AddressOf(id, prefix.Addr()), p.AddressOf(id, families[0]), p.AddressOf(id, families[1]))
}

func (p *Protocol) penalty(d babel.Destination, id babel.RouterID) int {
	prefix := d.Prefix
	if family, isGateway := gatewayMarked(prefix); isGateway {
		prefix = netip.PrefixFrom(family, 0)
	}
	// A host route may be the one that names its router. A border router has judged the routes from OLSR.
	mayNameRouter := prefix.IsSingleIP() && (!p.AddressOf(id, prefix.Addr()).IsValid() || isMainAddress(prefix.Addr(), id))
	originator := p.nameFor(id, prefix)
	switch {
	case IsMarker(prefix), mayNameRouter, id.IsRedistributed():
	case p.policy.Refuses(prefix, originator) != "":
		return babel.Infinity
	case p.policy.Avoids(prefix, originator):
		return failingCost
	}
	return 0
}

// A Refusal is a route that the mesh's policy does not allow.
type Refusal struct {
	Prefix     netip.Prefix
	Originator netip.Addr // if it is known
	Reason     string
}

// Refusals lists those that neighbours offer. A router that refuses a route does not pass it on.
func (p *Protocol) Refusals() (all []Refusal) {
	if p.Router == nil || p.policy.AllowsAll() {
		return nil
	}
	for _, r := range p.Router.Refused() {
		if originator := p.nameFor(r.RouterID, r.Prefix); !IsMarker(r.Prefix) {
			all = append(all, Refusal{r.Prefix, originator, p.policy.Refuses(r.Prefix, originator)})
		}
	}
	return all
}
