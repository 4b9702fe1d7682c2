package multicast

import (
	"maps"
	"net/netip"
	"slices"

	of "meshflow/openflow"
)

// A View is a Plan for people.
type View struct {
	Groups []Group    `json:"groups"`
	Trees  []TreeView `json:"trees"`
}

// A Group has senders or receivers somewhere in the mesh.
type Group struct {
	Group     netip.Addr   `json:"group"`
	Rule      string       `json:"rule,omitempty"` // none if it may not cross the mesh
	Receivers []netip.Addr `json:"receivers"`
	Senders   []Sender     `json:"senders"`
}

// A Sender is a router whose clients send to a group.
type Sender struct {
	Router        netip.Addr `json:"router"`
	Hosts         int        `json:"hosts"`
	BitsPerSecond float64    `json:"bits_per_second"`
	Tree          netip.Addr `json:"tree,omitzero"`
	Receivers     []Receiver `json:"receivers"`
}

// A Receiver is a router as one sender serves it.
type Receiver struct {
	Router netip.Addr `json:"router"`
	Mode   Mode       `json:"mode"`
	Reason string     `json:"reason,omitempty"` // why it is not on a tree
}

// A TreeView is a tree in use.
type TreeView struct {
	ID      netip.Addr      `json:"id"`
	Groups  []netip.Addr    `json:"groups"`
	Routers []netip.Addr    `json:"routers"` // each has one flow for it
	Links   [][2]netip.Addr `json:"links"`   // from and to
}

func (p *planning) orders(at netip.Addr) *of.MeshMulticastPlan {
	r := p.Routers[at]
	if p.Orders[r] == nil {
		p.Orders[r] = new(of.MeshMulticastPlan)
	}
	return p.Orders[r]
}

// deliver tells each sender of a group how to reach its receivers.
func (p *planning) deliver(g *group) {
	view := Group{Group: g.address, Senders: []Sender{}}
	view.Receivers = slices.DeleteFunc(append([]netip.Addr{}, inOrder(g.members)...), func(at netip.Addr) bool { return !g.members[at] })
	for _, at := range inOrder(g.senders) {
		sender := Sender{Router: at, Hosts: int(g.senders[at].Senders), BitsPerSecond: 1000 * float64(g.senders[at].Kbps), Receivers: []Receiver{}}
		if g.rule != nil {
			p.serve(g, &sender, view.Receivers)
		}
		view.Senders = append(view.Senders, sender)
	}
	if g.rule != nil {
		view.Rule = g.rule.ID
	}
	p.Groups = append(p.Groups, view)
}

func (p *planning) serve(g *group, s *Sender, receivers []netip.Addr) {
	tree, reached := p.usable(g, s.Router)
	d := of.Delivery{Group: g.address, Tree: tree.ID}
	for _, at := range receivers {
		r := Receiver{Router: at, Mode: Unserved}
		switch {
		case at == s.Router:
			continue
		case p.copies[p.Routers[s.Router]] >= of.MaxCopies:
			r.Reason = "the sender's router is at its limit of receivers"
		case reached[at]:
			r.Mode, d.OnTree = OnTree, append(d.OnTree, at)
		case p.Path(s.Router, at) == nil:
			r.Reason = "no way leads there"
		default:
			r.Mode, r.Reason, d.Unicast = Unicast, g.whyUnicast(at), append(d.Unicast, at)
		}
		if s.Receivers = append(s.Receivers, r); r.Mode != Unserved {
			p.copies[p.Routers[s.Router]]++
		}
	}
	orders := p.orders(s.Router)
	if s.Tree, orders.Deliveries = tree.ID, append(orders.Deliveries, d); tree.ID.IsValid() {
		p.show(tree, g.address, s.Router)
	}
}

// usable returns the tree that a sender should use now: the old one, until the next stands or does as well.
func (p *planning) usable(g *group, sender netip.Addr) (Tree, map[netip.Addr]bool) {
	if !g.tree.ID.IsValid() {
		return Tree{}, nil
	}
	tree, old := p.standing[g.tree.ID], p.standing[g.senders[sender].Tree]
	reached := p.reach(tree, sender)
	if before := p.reach(old, sender); !tree.holds(g.tree) && len(before) > len(reached) {
		tree, reached = old, before
	}
	if len(reached) == 0 {
		return Tree{}, nil
	}
	return tree, reached
}

func (g *group) whyUnicast(member netip.Addr) string {
	switch {
	case g.rule.Mode == Unicast:
		return "the rule says so"
	case !g.wanted[member]:
		return "no full link on its way carries a packet twice"
	case g.tree.Branches[member].Delivers:
		return "its branch is being installed"
	}
	return "it has just joined, or no tree gets past the legacy routers and full tables on the way"
}

func (p *planning) show(t Tree, group, sender netip.Addr) {
	at := slices.IndexFunc(p.Trees, func(v TreeView) bool { return v.ID == t.ID })
	if at < 0 {
		at, p.Trees = len(p.Trees), append(p.Trees, TreeView{ID: t.ID, Routers: inOrder(t.Branches)})
	}
	v := &p.Trees[at]
	v.Groups = slices.Compact(append(v.Groups, group))
	p.walk(t, sender, func(from, to netip.Addr) {
		if link := [2]netip.Addr{from, to}; !slices.Contains(v.Links, link) {
			v.Links = append(v.Links, link)
		}
	})
}

// orderBranches lists the trees that are wanted, and those that a sender still uses.
func (p *planning) orderBranches() {
	all := maps.Clone(p.wanted)
	for _, g := range p.groups {
		for _, sent := range g.senders {
			if t := p.standing[sent.Tree]; t.ID.IsValid() && !all[t.ID].ID.IsValid() {
				all[t.ID] = t
			}
		}
	}
	for _, id := range inOrder(all) {
		for at, b := range all[id].Branches {
			if p.Routers[at] != nil && len(p.orders(at).Branches) < 2*of.MaxTrees {
				p.orders(at).Branches = append(p.orders(at).Branches, of.MeshBranch{Tree: id, Delivers: b.Delivers, Ports: b.Ports})
			}
		}
	}
}
