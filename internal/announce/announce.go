// Package announce says which router may announce which prefix. Routers and controllers judge by the same code.
package announce

import (
	"net/netip"
	"slices"
)

// Limits of a Policy, with which it fits one OpenFlow message.
const (
	MaxGateways = 256
	MaxNetworks = 1024
	MaxRouters  = 2048 // in all networks together
	MaxChecks   = 4
)

var (
	private = prefixes("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "198.18.0.0/15", "169.254.0.0/16", "fc00::/7")
	// Each of these stands for all of IPv4: NAT64's prefix, and the one that olsrd's smart gateways use.
	translated = prefixes("64:ff9b::/96", "::ffff:0:0/96")
)

func prefixes(texts ...string) (all []netip.Prefix) {
	for _, text := range texts {
		all = append(all, netip.MustParsePrefix(text))
	}
	return all
}

func covers(outer, inner netip.Prefix) bool {
	return outer.Bits() <= inner.Bits() && outer.Contains(inner.Addr())
}

// IsInternet reports whether a prefix is a default route, or a large part of one: public addresses
// from a /16 up in IPv4, or more than a provider's /32 in IPv6. A router accepts too few smaller prefixes to make up most of the Internet.
func IsInternet(p netip.Prefix) bool {
	longest := 16
	if p.Addr().Is6() {
		longest = 31
	}
	if slices.ContainsFunc(translated, func(all netip.Prefix) bool { return covers(p, all) }) {
		return true
	}
	return p.Bits() <= longest && !slices.ContainsFunc(private, func(outer netip.Prefix) bool { return covers(outer, p) })
}

// A Policy names routers by prefixes that hold their main addresses. The zero value allows all.
type Policy struct {
	OnlyGateways bool           `json:"only_gateways,omitempty"` // only Gateways may announce the Internet
	Gateways     []netip.Prefix `json:"gateways,omitempty"`
	Networks     []Network      `json:"networks,omitempty"`
	// Blocked gateways keep their default route, which connections can be steered past, but no longer prefix of the Internet.
	Blocked []netip.Addr `json:"blocked,omitempty"`
	// Check has the addresses that a gateway's neighbours ping through it.
	Check []netip.Addr `json:"check,omitempty"`
}

// A Network may be announced, whole or in part, only by its routers. Of several that hold a prefix, the smallest decides.
type Network struct {
	Prefix  netip.Prefix   `json:"prefix"`
	Routers []netip.Prefix `json:"routers"`
}

// Reasons for a refusal.
const (
	NoGateway      = "the mesh's policy does not name the router as a gateway"
	BlockedGateway = "a gateway rule blocks the router"
	OthersNetwork  = "the mesh's policy does not give the router this network"
)

// Refuses returns why a router may not announce a prefix, or "". It takes the router's main address.
func (p *Policy) Refuses(prefix netip.Prefix, router netip.Addr) string {
	isAmong := func(routers []netip.Prefix) bool {
		return slices.ContainsFunc(routers, func(named netip.Prefix) bool { return named.Contains(router) })
	}
	var deciding *Network
	for at, n := range p.Networks {
		if covers(n.Prefix, prefix) && (deciding == nil || n.Prefix.Bits() > deciding.Prefix.Bits()) {
			deciding = &p.Networks[at]
		}
	}
	const defaultBits = 3 // because of 2000::/3
	isInternet := IsInternet(prefix) && (deciding == nil || deciding.Prefix.Bits() == 0)
	switch {
	case prefix.IsSingleIP() && prefix.Addr() == router:
	case isInternet && p.OnlyGateways && !isAmong(p.Gateways):
		return NoGateway
	case isInternet && prefix.Bits() > defaultBits && slices.Contains(p.Blocked, router):
		return BlockedGateway
	case !isInternet && deciding != nil && !isAmong(deciding.Routers):
		return OthersNetwork
	}
	return ""
}

// AllowsAll reports whether Refuses can only return "".
func (p *Policy) AllowsAll() bool { return !p.OnlyGateways && len(p.Networks)+len(p.Blocked) == 0 }
