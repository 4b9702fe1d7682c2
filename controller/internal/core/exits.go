package core

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"reflect"
	"slices"

	"meshflow/controller/internal/routing"
	"meshflow/controller/internal/traffic"
	of "meshflow/openflow"
)

// maxGatewayRules leaves a router room for the rules that move its flows.
const maxGatewayRules = 60

// A GatewayRule pins new connections to a gateway, or keeps them from it. It is stored as JSON.
type GatewayRule struct {
	ID          string       `json:"id"`
	Source      netip.Prefix `json:"source"`
	Destination netip.Prefix `json:"destination"`
	Action      string       `json:"action"` // pin or block
	Gateway     netip.Addr   `json:"gateway"`
}

func (r GatewayRule) pair() traffic.Pair {
	return traffic.Pair{Source: r.Source, Destination: r.Destination}
}

func anywhere(family netip.Addr) netip.Prefix { return netip.PrefixFrom(family, 0).Masked() }

// Key implements Setting.
func (r GatewayRule) Key() string { return KindGatewayRules + "/" + r.ID }

func (r GatewayRule) normalised() (Setting, error) {
	r.Action, r.Source, r.Destination = lower(r.Action), cmp.Or(r.Source, anywhere(r.Gateway)).Masked(), cmp.Or(r.Destination, anywhere(r.Gateway)).Masked()
	switch {
	case r.Action != "pin" && r.Action != "block":
		return nil, errors.New("the action is pin or block")
	case !r.Gateway.IsValid():
		return nil, errors.New("a rule names a gateway by its main address")
	case r.Source.Addr().Is4() != r.Gateway.Is4() || r.Destination.Addr().Is4() != r.Gateway.Is4():
		return nil, errors.New("the prefixes and the gateway must be of one address family")
	}
	err := identify(&r.ID)
	return r, err
}

func (r GatewayRule) admit(c *Core) (Setting, error) {
	for _, other := range c.gatewayRules {
		switch mine, theirs := r.pair(), other.pair(); {
		case other.ID == r.ID || !mine.Overlaps(theirs):
		case !mine.Covers(theirs) && !theirs.Covers(mine):
			return nil, fmt.Errorf("%w: the rule %s covers some of the same connections, and neither lies within the other", ErrConflict, other.ID)
		case mine == theirs && (r.Action == "pin" || other.Action == "pin"):
			return nil, fmt.Errorf("%w: the rule %s has the same prefixes, and only blocks add up", ErrConflict, other.ID)
		}
	}
	return r, roomFor(c.gatewayRules, r.ID, maxGatewayRules, "gateway rules")
}

func (r GatewayRule) apply(c *Core) { c.gatewayRules[r.ID] = r }

// narrowestFirst orders the rules.
func (c *Core) narrowestFirst() []GatewayRule {
	return slices.SortedFunc(maps.Values(c.gatewayRules), func(a, b GatewayRule) int {
		return cmp.Or(cmp.Compare(b.Source.Bits()+b.Destination.Bits(), a.Source.Bits()+a.Destination.Bits()), cmp.Compare(a.ID, b.ID))
	})
}

// rulesFor returns the gateway of the narrowest pin that no narrower rule blocks, and all that are blocked.
func (c *Core) rulesFor(pair traffic.Pair) (pinned netip.Addr, blocked []netip.Addr) {
	for _, r := range c.narrowestFirst() {
		switch {
		case !r.pair().Covers(pair):
		case r.Action == "block":
			blocked = append(blocked, r.Gateway)
		case !pinned.IsValid() && !slices.Contains(blocked, r.Gateway):
			pinned = r.Gateway
		}
	}
	return pinned, blocked
}

// exiting is what a router has been told of gateways.
type exiting struct {
	exits  *of.MeshExits         // nil at first, when it may have an earlier master's
	handed map[traffic.Pair]bool // in transit, and given to the kernel on their way into a tunnel
	// Detours are judged when the shares change, and not again: the traffic that takes them would speak against them.
	detours map[*graph]detours
}

func newExiting() exiting {
	return exiting{handed: map[traffic.Pair]bool{}, detours: map[*graph]detours{}}
}

type detours struct {
	of     *traffic.Shares
	shares []of.ExitShare
}

func (c *Core) tellExits(s *session) {
	var m of.MeshExits
	handed := map[traffic.Pair]bool{}
	for _, n := range c.nodesOf(s) {
		if n.role != routing.Steerable || n.isGateway() {
			continue
		}
		rules := slices.Concat(n.movingRules(handed), c.sharingRules(n))
		m.Rules = append(m.Rules, rules...)
		// A relay without rules needs the gateways too, for its ICMP errors about other routers' connections.
		mayTunnel := c.policies != Policies{} || len(c.gatewayRules) > 0
		if len(rules) == 0 && (!mayTunnel || len(n.gateways) < 2) {
			continue
		}
		for _, g := range n.gateways {
			if g.unwraps() && len(m.Gateways) < of.MaxExitGateways {
				m.Gateways = append(m.Gateways, g.addr)
			}
		}
	}
	if m.Rules = m.Rules[:min(len(m.Rules), of.MaxExitRules)]; !reflect.DeepEqual(&m, s.exits) {
		s.exits = &m
		s.Send(&m)
	}
	for pair := range s.handed {
		if !handed[pair] {
			s.Send(lane{Pair: pair, priority: pairPriority}.flow(steerTable, nil))
		}
	}
	for pair := range handed {
		if !s.handed[pair] {
			s.enter()
			s.Send(lane{Pair: pair, priority: pairPriority}.flow(steerTable, of.Apply(of.Output(of.PortLocal))))
		}
	}
	s.handed = handed
}

// movingRules returns a rule for each pair that a router has to put into a tunnel, and notes those in transit.
func (n *node) movingRules(inTransit map[traffic.Pair]bool) (rules []of.ExitRule) {
	for pair, move := range n.plan.Moves {
		if !move.Leaves || move.From != n.index {
			continue
		}
		rules = append(rules, of.ExitRule{
			Source: pair.Source, Destination: pair.Destination, Moves: n.withoutNAT, TunnelPort: n.ports[pair],
			Shares: []of.ExitShare{{Gateway: n.byIndex[move.To].addr, Weight: 1}},
		})
		if source, _ := n.announcer(pair.Source.Addr()); source.by != n {
			inTransit[pair] = true
		}
	}
	slices.SortFunc(rules, func(a, b of.ExitRule) int {
		return cmp.Or(a.Source.Compare(b.Source), a.Destination.Compare(b.Destination))
	})
	return rules
}

// sharingRules returns a router's rules for new connections: the operator's, and then the balancer's.
func (c *Core) sharingRules(n *node) (rules []of.ExitRule) {
	home := n.home()
	if home == nil {
		return nil
	}
	usual := n.usualShares(home)
	for _, r := range c.narrowestFirst() {
		if c.graphOf(r.Gateway) != n.graph || !n.owns(r.Source) {
			continue
		}
		pinned, blocked := c.rulesFor(r.pair())
		if shares := n.allowed(usual, home, pinned, blocked); len(shares) > 0 {
			rules = append(rules, of.ExitRule{Source: r.Source, Destination: r.Destination, Shares: shares})
		}
	}
	if len(usual) > 1 {
		rules = append(rules, of.ExitRule{Source: anywhere(n.addr), Destination: anywhere(n.addr), Shares: usual})
	}
	return rules
}

// owns reports whether connections from a prefix could begin at the router.
func (n *node) owns(p netip.Prefix) bool {
	return p.Contains(n.addr) || slices.ContainsFunc(n.aliases, p.Contains) || slices.ContainsFunc(n.networks, p.Overlaps)
}

// share names a gateway that takes no tunnels as "by the routes", which is right only for a router's home.
func share(gateway *node, part float64) of.ExitShare {
	s := of.ExitShare{Weight: uint8(math.Round(part * math.MaxUint8))}
	if gateway.unwraps() {
		s.Gateway = gateway.addr
	}
	return s
}

// usualShares lists a router's home first.
func (n *node) usualShares(home *node) []of.ExitShare {
	all := n.shares[home]
	if all == nil {
		return []of.ExitShare{share(home, 1)}
	}
	if n.session.detours[n.graph].of != all {
		shares, kept := []of.ExitShare{{}}, 1.0
		for _, g := range n.gateways {
			if part := all.Of[g.index]; g != home && part > 0.02 && g.unwraps() && n.plan.Detour(n.mesh, n.index, home.index, g.index) {
				shares, kept = append(shares, share(g, part)), kept-part
			}
		}
		shares[0] = share(home, max(kept, 0))
		n.session.detours[n.graph] = detours{all, shares}
	}
	return n.session.detours[n.graph].shares
}

// allowed returns nothing if the operator's rules leave no gateway. The routes then decide.
func (n *node) allowed(usual []of.ExitShare, home *node, pinned netip.Addr, blocked []netip.Addr) []of.ExitShare {
	if g := n.nodes[pinned]; g != nil && (g.unwraps() || g == home) {
		return []of.ExitShare{share(g, 1)}
	}
	shares := slices.DeleteFunc(slices.Clone(usual), func(s of.ExitShare) bool {
		return s.Weight == 0 || slices.Contains(blocked, cmp.Or(s.Gateway, home.addr))
	})
	open := slices.DeleteFunc(slices.Clone(n.gateways), func(g *node) bool { return !g.unwraps() || slices.Contains(blocked, g.addr) })
	if other := n.nearest(open); len(shares) == 0 && other != nil {
		return []of.ExitShare{share(other, 1)}
	}
	return shares
}
