package multicast

import (
	"maps"
	"net/netip"
	"slices"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/settings"
	of "meshflow/openflow"
)

// modeUnserved is the mode of a receiver that gets neither a unicast copy nor one by a tree.
const modeUnserved = "unserved"

func (p *pass) messageFor(at netip.Addr) *of.MeshMulticastPlan {
	r := p.routers[at]
	if p.result.messages[r] == nil {
		p.result.messages[r] = new(of.MeshMulticastPlan)
	}
	return p.result.messages[r]
}

// addDeliveries tells each sender of a group how to reach its receivers.
func (p *pass) addDeliveries(g *group) {
	shown := api.Group{Group: g.address, Senders: []api.Sender{}, Receivers: []netip.Addr{}}
	for _, at := range sortedKeys(g.members) {
		if g.members[at] {
			shown.Receivers = append(shown.Receivers, at)
		}
	}
	for _, at := range sortedKeys(g.senders) {
		sent := g.senders[at]
		sender := api.Sender{Router: at, Hosts: int(sent.Senders), BitsPerSecond: 1000 * float64(sent.Kbps), Receivers: []api.Receiver{}}
		if g.rule != nil {
			p.addDelivery(g, &sender, shown.Receivers)
		}
		shown.Senders = append(shown.Senders, sender)
	}
	if g.rule != nil {
		shown.Rule = g.rule.ID
	}
	p.result.groups = append(p.result.groups, shown)
}

func (p *pass) addDelivery(g *group, s *api.Sender, receivers []netip.Addr) {
	t, reached := p.usableTree(g, s.Router)
	delivery := of.Delivery{Group: g.address, Tree: t.id}
	for _, at := range receivers {
		r := api.Receiver{Router: at, Mode: modeUnserved}
		switch {
		case at == s.Router:
			continue
		case p.served[p.routers[s.Router]] >= of.MaxCopies:
			r.Reason = "the sender's router is at its limit of receivers"
		case reached[at]:
			r.Mode = settings.ModeTree
			delivery.OnTree = append(delivery.OnTree, at)
		case p.path(s.Router, at) == nil:
			r.Reason = "no way leads there"
		default:
			r.Mode, r.Reason = settings.ModeUnicast, g.whyUnicast(at)
			delivery.Unicast = append(delivery.Unicast, at)
		}
		s.Receivers = append(s.Receivers, r)
		if r.Mode != modeUnserved {
			p.served[p.routers[s.Router]]++
		}
	}
	message := p.messageFor(s.Router)
	message.Deliveries = append(message.Deliveries, delivery)
	s.Tree = t.id
	if t.id.IsValid() {
		p.describeTree(t, g.address, s.Router)
	}
}

// usableTree returns the tree that a sender should use now, and whom that reaches.
// It is the old tree until the new one is installed whole, or reaches as many.
func (p *pass) usableTree(g *group, sender netip.Addr) (tree, map[netip.Addr]bool) {
	if !g.tree.id.IsValid() {
		return tree{}, nil
	}
	t, old := p.installed[g.tree.id], p.installed[g.senders[sender].Tree]
	reached := p.reach(t, sender)
	if before := p.reach(old, sender); !t.contains(g.tree) && len(before) > len(reached) {
		t, reached = old, before
	}
	if len(reached) == 0 {
		return tree{}, nil
	}
	return t, reached
}

func (g *group) whyUnicast(member netip.Addr) string {
	switch {
	case g.rule.Mode == settings.ModeUnicast:
		return "the rule says so"
	case !g.wantsTree[member]:
		return "no full link on its way carries a packet twice"
	case g.tree.branches[member].delivers:
		return "its branch is being installed"
	}
	return "it has just joined, or no tree gets past the legacy routers and full tables on the way"
}

func (p *pass) describeTree(t tree, group, sender netip.Addr) {
	i := slices.IndexFunc(p.result.trees, func(shown api.Tree) bool { return shown.ID == t.id })
	if i < 0 {
		i = len(p.result.trees)
		p.result.trees = append(p.result.trees, api.Tree{ID: t.id, Routers: sortedKeys(t.branches)})
	}
	shown := &p.result.trees[i]
	shown.Groups = slices.Compact(append(shown.Groups, group))
	p.walk(t, sender, func(from, to netip.Addr) {
		if ends := [2]netip.Addr{from, to}; !slices.Contains(shown.Links, ends) {
			shown.Links = append(shown.Links, ends)
		}
	})
}

// addBranches gives routers their branches of the wanted trees, and of those that a sender still uses.
func (p *pass) addBranches() {
	all := maps.Clone(p.wanted)
	for _, g := range p.groups {
		for _, sent := range g.senders {
			if t := p.installed[sent.Tree]; t.id.IsValid() && !all[t.id].id.IsValid() {
				all[t.id] = t
			}
		}
	}
	for _, id := range sortedKeys(all) {
		for at, b := range all[id].branches {
			if p.routers[at] != nil && len(p.messageFor(at).Branches) < 2*of.MaxTrees {
				message := p.messageFor(at)
				message.Branches = append(message.Branches, of.MeshBranch{Tree: id, Delivers: b.delivers, Ports: b.ports})
			}
		}
	}
}
