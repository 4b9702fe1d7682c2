package multicast

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/settings"
	of "meshflow/openflow"
)

const (
	// holdDown is how long a set of members must stay the same before it gets a tree.
	holdDown = time.Second
	// maxBranches is for all trees that begin at one router. It keeps them within that router's record.
	maxBranches = 512
	// costTolerance is by what factor a tree in use may cost more than a new one.
	costTolerance = 1.25
)

// holdDowns says since when each set of members has existed. It is all that one plan passes to the next.
type holdDowns map[string]time.Time

// A plan is what the routers should do, and why.
type plan struct {
	messages map[*router]*of.MeshMulticastPlan // without rules
	decided  map[netip.Addr][]tree             // by the router at which they begin
	groups   []api.Group
	trees    []api.Tree
}

// A pass is one plan being made.
type pass struct {
	*mesh
	result    plan
	groups    []*group
	installed map[netip.Addr]tree
	wanted    map[netip.Addr]tree
	roomUsed  map[*router]int // by wanted trees
	served    map[*router]int // receivers of each sender's router
}

// plan takes the rules with the most specific first, and updates the timers.
func (m *mesh) plan(rules []settings.MulticastRule, timers *holdDowns, now time.Time) plan {
	p := &pass{
		mesh: m, result: plan{messages: map[*router]*of.MeshMulticastPlan{}, decided: map[netip.Addr][]tree{}},
		groups: m.collectGroups(rules), installed: m.installedTrees(),
		wanted: map[netip.Addr]tree{}, roomUsed: map[*router]int{}, served: map[*router]int{},
	}
	p.markTreeMembers()
	since := holdDowns{}
	for _, set := range p.memberSets() {
		since[set.key] = cmp.Or((*timers)[set.key], now)
		p.decide(set, now.Sub(since[set.key]) >= holdDown)
	}
	*timers = since
	for _, g := range p.groups {
		p.addDeliveries(g)
	}
	p.addBranches()
	return p.result
}

// A memberSet is the groups that have the same members, and so share a tree.
type memberSet struct {
	key    string
	groups []*group
}

// memberSets returns those first that are on a tree, so that a new one does not take their room in the routers' tables.
func (p *pass) memberSets() []*memberSet {
	var onTree, others []*memberSet
	byKey := map[string]*memberSet{}
	for _, g := range p.groups {
		if !g.isActive() {
			continue
		}
		key := fmt.Sprint(sortedKeys(g.members))
		if byKey[key] == nil {
			byKey[key] = &memberSet{key: key}
			if p.treeInUse(g).id.IsValid() {
				onTree = append(onTree, byKey[key])
			} else {
				others = append(others, byKey[key])
			}
		}
		byKey[key].groups = append(byKey[key].groups, g)
	}
	return append(onTree, others...)
}

// treeInUse returns a tree that some sender puts the group on.
func (p *pass) treeInUse(g *group) tree {
	for _, sender := range sortedKeys(g.senders) {
		if t := p.installed[g.senders[sender].Tree]; t.id.IsValid() {
			return t
		}
	}
	return tree{}
}

// decide gives a set's groups their tree. The master of the sender with the lowest address chooses it.
func (p *pass) decide(set *memberSet, stable bool) {
	groups := slices.DeleteFunc(slices.Clone(set.groups), func(g *group) bool { return g.rule.Mode == settings.ModeUnicast })
	senders, members := map[netip.Addr]bool{}, map[netip.Addr]bool{}
	for _, g := range groups {
		for sender := range g.senders {
			senders[sender] = true
		}
		maps.Copy(members, g.wantsTree)
	}
	if len(senders) == 0 {
		return
	}
	first := sortedKeys(senders)[0]
	var shared tree
	if stable && len(members) > 0 && !p.routers[first].remote {
		shared = p.chooseTree(first, groups, senders, members)
	}
	for _, g := range groups {
		switch published := p.routers[first].decided; {
		case p.routers[first].remote:
			if i := slices.IndexFunc(published, func(t tree) bool { return slices.Contains(t.groups, g.address) }); i >= 0 {
				p.useTree(g, published[i], first)
			}
		case stable:
			p.useTree(g, shared, first)
		default:
			p.useTree(g, p.treeInUse(g), first)
		}
	}
}

// chooseTree returns a new tree, or the one in use if that is about as good.
func (p *pass) chooseTree(first netip.Addr, groups []*group, senders, members map[netip.Addr]bool) (fresh tree) {
	hasRoom := func(at netip.Addr) bool { return p.roomUsed[p.routers[at]] < int(p.routers[at].Room) }
	limit := maxBranches
	for _, t := range p.result.decided[first] {
		limit -= len(t.branches)
	}
	for _, root := range sortedKeys(senders) {
		if fresh.branches == nil && hasRoom(root) {
			fresh = p.buildTree(root, senders, members, hasRoom, limit)
		}
	}
	if fresh.branches == nil {
		return tree{}
	}
	old := p.treeInUse(groups[0])
	reachesOthers := func(sender netip.Addr) bool { return !maps.Equal(p.reach(old, sender), p.reach(fresh, sender)) }
	isFull := func(at netip.Addr) bool { return !hasRoom(at) }
	cheapEnough := old.id.IsValid() && p.cost(old) <= costTolerance*p.cost(fresh)
	if cheapEnough && !slices.ContainsFunc(sortedKeys(senders), reachesOthers) && !slices.ContainsFunc(sortedKeys(old.branches), isFull) {
		return old
	}
	fresh.assignID(first, p.installed, p.wanted)
	return fresh
}

func (p *pass) useTree(g *group, t tree, first netip.Addr) {
	if !t.id.IsValid() {
		return
	}
	if !p.wanted[t.id].id.IsValid() {
		p.wanted[t.id] = t
		for at := range t.branches {
			p.roomUsed[p.routers[at]]++
		}
	}
	g.tree = t
	decided := p.result.decided[first]
	i := slices.IndexFunc(decided, func(other tree) bool { return other.id == t.id })
	if i < 0 {
		i = len(decided)
		decided = append(decided, tree{id: t.id, branches: t.branches})
	}
	decided[i].groups = append(decided[i].groups, g.address)
	p.result.decided[first] = decided
}
