package routing

import "slices"

// A Step tells one router its next hop to one destination.
type Step struct{ Router, Destination, Next Node }

func (tr *tree) markPending(n Node) {
	if !tr.isPending[n] {
		tr.isPending[n] = true
		tr.pending = append(tr.pending, n)
	}
}

// Repeat makes a step pending although the plan has not changed.
func (t *Table) Repeat(router, destination Node) {
	t.Replan()
	t.trees[destination].markPending(router)
	t.rounds = nil
}

// RepeatFor repeats all steps to a destination.
func (t *Table) RepeatFor(destination Node) {
	t.Replan()
	for n, next := range t.trees[destination].next {
		if next != None {
			t.Repeat(Node(n), destination)
		}
	}
}

// RepeatFrom repeats all of a router's steps.
func (t *Table) RepeatFrom(router Node) {
	t.Replan()
	for _, tr := range t.trees {
		if tr.next[router] != None {
			t.Repeat(router, tr.root)
		}
	}
}

// RepeatVia repeats a router's steps that name a neighbour. It does not replan.
func (t *Table) RepeatVia(router, neighbor Node) {
	for _, tr := range t.trees {
		if int(router) < len(tr.next) && tr.next[router] == neighbor {
			tr.markPending(router)
			t.rounds = nil
		}
	}
}

// Pending reports whether any router has yet to be told of a destination.
func (t *Table) Pending(destination Node) bool {
	tr := t.trees[destination]
	return slices.ContainsFunc(tr.pending, func(n Node) bool { return tr.isPending[n] })
}

// Round returns steps that can take effect in any order, and none if all is
// done. They must have done so before the next round begins.
//
// A router changes after all routers that its new path can pass.
// So a packet follows old hops until it meets a new one, and only new ones from
// there: it cannot loop, and meets no router that lacks its next hop.
func (t *Table) Round() []Step {
	t.Replan()
	if t.rounds == nil {
		t.rounds = [][]Step{}
		depths := make([]int, len(t.edges))
		for _, tr := range t.trees {
			t.order(tr, depths)
		}
	}
	if len(t.rounds) == 0 {
		return nil
	}
	round := t.rounds[0]
	t.rounds[0] = nil // for the collector
	t.rounds = t.rounds[1:]
	for _, s := range round {
		t.trees[s.Destination].isPending[s.Router] = false
	}
	return round
}

func (t *Table) order(tr *tree, depths []int) {
	slices.Sort(tr.pending)
	tr.pending = slices.DeleteFunc(slices.Compact(tr.pending), func(n Node) bool {
		tr.isPending[n] = tr.isPending[n] && t.roles[n] != Legacy
		return !tr.isPending[n]
	})
	if len(tr.pending) == 0 {
		tr.pending = nil
		return
	}
	t.affected.clear()
	for _, n := range tr.pending {
		depth := t.roundOf(tr, n, depths)
		for len(t.rounds) < depth {
			t.rounds = append(t.rounds, nil)
		}
		t.rounds[depth-1] = append(t.rounds[depth-1], Step{n, tr.root, tr.next[n]})
	}
}

// roundOf returns the highest number of pending routers on any path from n. It caches its results in depths.
func (t *Table) roundOf(tr *tree, n Node, depths []int) (depth int) {
	if t.affected.has[n] {
		return depths[n]
	}
	if tr.next[n] != None {
		depth = t.roundOf(tr, tr.next[n], depths)
	} else {
		for i := range t.edges[n] {
			if e := &t.edges[n][i]; t.olsrMayTake(tr, n, e) {
				depth = max(depth, t.roundOf(tr, e.to, depths))
			}
		}
	}
	if tr.isPending[n] {
		depth++
	}
	t.affected.add(n)
	depths[n] = depth
	return depth
}
