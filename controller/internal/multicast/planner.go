package multicast

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	of "meshflow/openflow"
)

const (
	// settling is how long the same routers must have had receivers before they get a tree.
	settling = time.Second
	// maxBranches is for all trees that begin at one router. It keeps them within that router's record.
	maxBranches = 512
	// tolerance is by how much a tree may cost more than a new one.
	tolerance = 1.25
)

// A Planner remembers only since when each set of members has stood. The zero value is ready.
type Planner struct{ since map[string]time.Time }

// A Plan is what the routers should do, and why.
type Plan struct {
	Orders  map[*Router]*of.MeshMulticastPlan // without rules
	Decided map[netip.Addr][]Tree             // by the router that they begin at
	View
}

// planning is the making of one Plan.
type planning struct {
	*Mesh
	Plan
	groups   []*group
	standing map[netip.Addr]Tree // as the routers report them
	wanted   map[netip.Addr]Tree
	taken    map[*Router]int // by wanted trees
	copies   map[*Router]int
}

// Plan takes the rules narrowest first.
func (pl *Planner) Plan(m *Mesh, rules []Rule, now time.Time) Plan {
	p := &planning{
		Mesh: m, Plan: Plan{Orders: map[*Router]*of.MeshMulticastPlan{}, Decided: map[netip.Addr][]Tree{}},
		groups: m.groups(rules), standing: m.reported(), wanted: map[netip.Addr]Tree{}, taken: map[*Router]int{}, copies: map[*Router]int{},
	}
	p.weigh()
	before := pl.since
	pl.since = map[string]time.Time{}
	for _, c := range p.classes() {
		if pl.since[c.key] = before[c.key]; before[c.key].IsZero() {
			pl.since[c.key] = now
		}
		p.decide(c, now.Sub(pl.since[c.key]) >= settling)
	}
	for _, g := range p.groups {
		p.deliver(g)
	}
	p.orderBranches()
	return p.Plan
}

// A class is the groups that have the same members, and so share a tree.
type class struct {
	key    string
	groups []*group
}

// classes returns those first that are on a tree, as they should not lose their room to a newcomer.
func (p *planning) classes() []*class {
	var established, others []*class
	byKey := map[string]*class{}
	for _, g := range p.groups {
		if !g.flows() {
			continue
		}
		key := fmt.Sprint(inOrder(g.members))
		if byKey[key] == nil {
			if byKey[key] = (&class{key: key}); p.inUse(g).ID.IsValid() {
				established = append(established, byKey[key])
			} else {
				others = append(others, byKey[key])
			}
		}
		byKey[key].groups = append(byKey[key].groups, g)
	}
	return append(established, others...)
}

// inUse returns a tree that a sender puts the group on.
func (p *planning) inUse(g *group) Tree {
	for _, sender := range inOrder(g.senders) {
		if t := p.standing[g.senders[sender].Tree]; t.ID.IsValid() {
			return t
		}
	}
	return Tree{}
}

// decide gives a class's groups their tree. The master of its first sender has the say.
func (p *planning) decide(c *class, settled bool) {
	groups := slices.DeleteFunc(slices.Clone(c.groups), func(g *group) bool { return g.rule.Mode == Unicast })
	senders, members := map[netip.Addr]bool{}, map[netip.Addr]bool{}
	for _, g := range groups {
		for sender := range g.senders {
			senders[sender] = true
		}
		for member, wanted := range g.wanted {
			if wanted {
				members[member] = true
			}
		}
	}
	if len(senders) == 0 {
		return
	}
	first := inOrder(senders)[0]
	var shared Tree
	if settled && len(members) > 0 && !p.Routers[first].Foreign {
		shared = p.choose(first, groups, senders, members)
	}
	for _, g := range groups {
		switch theirs := p.Routers[first].Decided; {
		case p.Routers[first].Foreign:
			if at := slices.IndexFunc(theirs, func(t Tree) bool { return slices.Contains(t.Groups, g.address) }); at >= 0 {
				p.want(g, theirs[at], first)
			}
		case settled:
			p.want(g, shared, first)
		default:
			p.want(g, p.inUse(g), first)
		}
	}
}

// choose returns a new tree, or the one in use if that is about as good.
func (p *planning) choose(first netip.Addr, groups []*group, senders, members map[netip.Addr]bool) (fresh Tree) {
	hasRoom := func(at netip.Addr) bool { return p.taken[p.Routers[at]] < int(p.Routers[at].Room) }
	limit := maxBranches
	for _, t := range p.Decided[first] {
		limit -= len(t.Branches)
	}
	for _, root := range inOrder(senders) {
		if fresh.Branches == nil && hasRoom(root) {
			fresh = p.grow(root, senders, members, hasRoom, limit)
		}
	}
	if fresh.Branches == nil {
		return Tree{}
	}
	old := p.inUse(groups[0])
	differs := func(sender netip.Addr) bool { return !maps.Equal(p.reach(old, sender), p.reach(fresh, sender)) }
	crowded := func(at netip.Addr) bool { return !hasRoom(at) }
	if old.ID.IsValid() && p.cost(old) <= tolerance*p.cost(fresh) && !slices.ContainsFunc(inOrder(senders), differs) && !slices.ContainsFunc(inOrder(old.Branches), crowded) {
		return old
	}
	fresh.name(first, p.standing, p.wanted)
	return fresh
}

func (p *planning) want(g *group, t Tree, first netip.Addr) {
	if !t.ID.IsValid() {
		return
	}
	if !p.wanted[t.ID].ID.IsValid() {
		p.wanted[t.ID] = t
		for at := range t.Branches {
			p.taken[p.Routers[at]]++
		}
	}
	g.tree = t
	at := slices.IndexFunc(p.Decided[first], func(other Tree) bool { return other.ID == t.ID })
	if at < 0 {
		at, p.Decided[first] = len(p.Decided[first]), append(p.Decided[first], Tree{ID: t.ID, Branches: t.Branches})
	}
	p.Decided[first][at].Groups = append(p.Decided[first][at].Groups, g.address)
}
