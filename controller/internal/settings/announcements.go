package settings

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"meshflow/internal/announce"
)

// Announcements is the mesh's policy: who may be a gateway, and who may announce which network.
type Announcements struct {
	Gateways []netip.Prefix     `json:"gateways"` // nil for any router
	Networks []announce.Network `json:"networks"`
	Check    []netip.Addr       `json:"check"`
}

// Key implements Setting.
func (Announcements) Key() string        { return KindAnnouncements }
func (a Announcements) putInto(set *Set) { set.Announcements = &a }
func (Announcements) admit(*Set) error   { return nil }

func (a Announcements) normalize() (Setting, error) {
	routers := 0
	seen := map[netip.Prefix]bool{}
	for _, n := range a.Networks {
		if n.Prefix != n.Prefix.Masked() {
			return nil, fmt.Errorf("the network %v has host bits set: write %v", n.Prefix, n.Prefix.Masked())
		}
		if seen[n.Prefix] {
			return nil, fmt.Errorf("the network %v is listed twice: name all its routers in one entry", n.Prefix)
		}
		seen[n.Prefix] = true
		routers += len(n.Routers)
	}
	switch {
	case len(a.Gateways) > announce.MaxGateways, len(a.Networks) > announce.MaxNetworks, routers > announce.MaxRouters:
		return nil, fmt.Errorf("the limits are %d gateways, and %d networks with %d routers in all",
			announce.MaxGateways, announce.MaxNetworks, announce.MaxRouters)
	case len(a.Check) > announce.MaxChecks:
		return nil, fmt.Errorf("the limit is %d addresses to check", announce.MaxChecks)
	case slices.ContainsFunc(a.Check, func(target netip.Addr) bool { return !target.IsGlobalUnicast() }):
		return nil, errors.New("check takes the addresses of hosts beyond the gateways")
	}
	return a, nil
}

// Policy returns what routers are to apply: the announcements, and the gateways that a rule blocks for all connections.
func (s *Set) Policy() (p announce.Policy) {
	if a := s.Announcements; a != nil {
		p = announce.Policy{OnlyGateways: a.Gateways != nil, Gateways: a.Gateways, Networks: a.Networks, Check: a.Check}
	}
	for _, r := range ByID(s.GatewayRules) {
		if r.BlocksAll() {
			p.Blocked = append(p.Blocked, r.Gateway)
		}
	}
	return p
}

// BlocksAll reports whether the rule keeps all connections from its gateway.
func (r GatewayRule) BlocksAll() bool {
	return r.Action == Block && r.Source.Bits()+r.Destination.Bits() == 0
}
