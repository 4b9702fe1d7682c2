package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"meshflow/controller/internal/multicast"
	"meshflow/controller/internal/routing"
	of "meshflow/openflow"
)

// A MulticastRule lets groups cross the mesh. It is stored as JSON.
type MulticastRule struct {
	ID            string         `json:"id"`
	Groups        netip.Prefix   `json:"groups"`
	BitsPerSecond float64        `json:"bits_per_second"` // of each group, from each router
	Mode          multicast.Mode `json:"mode"`
	Threshold     float64        `json:"threshold"`
}

// Key implements Setting.
func (r MulticastRule) Key() string { return KindMulticastRules + "/" + r.ID }

func (r MulticastRule) normalised() (Setting, error) {
	// A relay on one radio spends twice a link's load in airtime, so a quarter is early enough.
	const defaultThreshold, leastRate, mostRate = 0.25, 1e3, 1e9
	r.Groups, r.Mode, r.Threshold = r.Groups.Masked(), cmp.Or(multicast.Mode(lower(string(r.Mode))), multicast.Adaptive), cmp.Or(r.Threshold, defaultThreshold)
	switch first := r.Groups.Addr(); {
	case !first.IsMulticast() || first.Is4In6() || r.Groups.Bits() < 4 || first.Is6() && r.Groups.Bits() < 8:
		return nil, errors.New("groups is a multicast address or prefix, such as 239.1.0.0/16 or ff15::/16")
	case r.BitsPerSecond < leastRate || r.BitsPerSecond > mostRate:
		return nil, fmt.Errorf("bits_per_second is from %.0f to %.0f", leastRate, mostRate)
	case r.Mode != multicast.Adaptive && r.Mode != multicast.Unicast && r.Mode != multicast.OnTree:
		return nil, fmt.Errorf("the mode is adaptive, unicast or tree, not %q", r.Mode)
	case r.Threshold < 0 || r.Threshold > 1:
		return nil, errors.New("the threshold is a share of a link's capacity, up to 1")
	}
	err := identify(&r.ID)
	return r, err
}

func (r MulticastRule) admit(c *Core) (Setting, error) {
	for _, other := range c.casting.rules {
		if other.ID != r.ID && other.Groups == r.Groups {
			return nil, fmt.Errorf("%w: the rule %s has the same groups", ErrConflict, other.ID)
		}
	}
	return r, roomFor(c.casting.rules, r.ID, of.MaxMulticastRules, "multicast rules")
}

func (r MulticastRule) apply(c *Core) { c.casting.rules[r.ID], c.casting.stale = r, true }

func (c *Core) removeMulticastRule(id string) {
	delete(c.casting.rules, id)
	c.casting.stale = true
}

// casting is the controller's multicast. It is planned apart from other traffic, since a new receiver is waiting.
type casting struct {
	engineering
	rules   map[string]MulticastRule
	planner multicast.Planner
	plan    multicast.Plan
}

// cast is a router's part in it.
type cast struct {
	multicast     of.MeshMulticast
	toldMulticast *of.MeshMulticastPlan // nil at first, when it may have an earlier master's
}

func (c *Core) takeMulticast(s *session, m *of.MeshMulticast) {
	if len(m.Joined) > of.MaxJoinedGroups || len(m.Sent) > of.MaxSentGroups || len(m.Branches) > 2*of.MaxTrees {
		c.refuse("a router's multicast report is over the limits", "router", s.router.Addresses)
		return
	}
	m.Sent = slices.DeleteFunc(m.Sent, func(g of.SentGroup) bool { return !g.Group.IsMulticast() })
	s.multicast, c.casting.stale = *m, true
}

// planMulticast does so if that is due, and returns when to come back.
func (c *Core) planMulticast(now time.Time) time.Time {
	k := &c.casting
	if !k.stale || !c.informed() {
		return now.Add(time.Hour)
	} else if now.Before(k.next) {
		return k.next
	}
	var rules []multicast.Rule
	var allowed []of.GroupRule
	for _, r := range slices.SortedFunc(maps.Values(k.rules), func(a, b MulticastRule) int {
		return cmp.Or(cmp.Compare(b.Groups.Bits(), a.Groups.Bits()), cmp.Compare(a.ID, b.ID))
	}) {
		rules = append(rules, multicast.Rule{ID: r.ID, Groups: r.Groups, Mode: r.Mode, Threshold: r.Threshold})
		allowed = append(allowed, of.GroupRule{Groups: r.Groups, Kbps: uint32(r.BitsPerSecond / 1000)})
	}
	mesh := c.multicastMesh()
	k.plan = k.planner.Plan(mesh, rules, now)
	for _, s := range c.sessions {
		if !s.attached {
			continue
		}
		orders := cmp.Or(k.plan.Orders[mesh.Routers[s.router.Addresses[0]]], new(of.MeshMulticastPlan))
		if s.multicast.HasClients {
			orders.Rules = allowed
		}
		concerned := s.toldMulticast != nil || s.multicast.HasClients || len(s.multicast.Branches)+len(orders.Branches) > 0
		if concerned && !reflect.DeepEqual(orders, s.toldMulticast) {
			s.toldMulticast = orders
			s.Send(orders)
		}
	}
	c.cluster.announce()
	k.stale, k.next = false, time.Now().Add(4*time.Since(now))
	return now.Add(time.Hour)
}

// multicastMesh is empty while no router has a sender or a receiver.
func (c *Core) multicastMesh() *multicast.Mesh {
	m := &multicast.Mesh{Routers: map[netip.Addr]*multicast.Router{}, Path: c.unicastPath}
	if !slices.ContainsFunc(c.graphs[:], func(g *graph) bool { return slices.ContainsFunc(g.byIndex, (*node).hasGroups) }) {
		return m
	}
	connected := map[*session]*multicast.Router{}
	for _, g := range c.graphs {
		g.Replan()
		usual := g.usualLink()
		for _, n := range g.nodes {
			r := connected[n.session]
			if r == nil {
				r = &multicast.Router{Links: map[netip.Addr]multicast.Link{}}
			}
			if m.Routers[n.addr] = r; n.session != nil {
				connected[n.session], r.MeshMulticast, r.Foreign = r, n.session.multicast, n.session.remote()
			}
			if !n.hasDatapath() {
				r.Room, r.Branches = 0, nil
			}
			if r.Foreign {
				r.Decided = n.session.published.Trees
			}
			for to, port := range n.links {
				l := multicast.Link{Port: uint16(port), ETX: float64(n.advertised[to.addr]) / perfectETX, CapacityKbps: float64(n.likelyLink(to, usual).CapacityKbps)}
				if n.session != nil {
					l.SentKbps = n.session.portRates[port] * 8 / 1000
				}
				r.Links[to.addr] = l
			}
		}
	}
	return m
}

func (n *node) hasGroups() bool {
	return n != nil && n.session != nil && len(n.session.multicast.Joined)+len(n.session.multicast.Sent) > 0
}

func (c *Core) unicastPath(from, to netip.Addr) []netip.Addr {
	g, path := c.graphOf(from), []netip.Addr{from}
	for at, end := g.nodes[from].index, g.nodes[to].index; at != end; path = append(path, g.byIndex[at].addr) {
		hops := g.hops(at, end)
		if len(hops) == 0 || len(path) > routing.MaxNodes {
			return nil
		}
		at = hops[0]
	}
	return path
}

// Multicast is what the controller knows of it.
type Multicast struct {
	multicast.View
	Rules []MulticastRule // by id
}

// Multicast returns it as of the last plan.
func (c *Core) Multicast(ctx context.Context) (Multicast, error) {
	return ask(ctx, c, func() (Multicast, error) {
		return Multicast{c.casting.plan.View, slices.SortedFunc(maps.Values(c.casting.rules), func(a, b MulticastRule) int { return cmp.Compare(a.ID, b.ID) })}, nil
	})
}
