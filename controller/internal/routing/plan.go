package routing

import (
	"slices"

	"meshflow/internal/pqueue"
)

// tieSlack is by how much a path's ETX in a legacy router's database may differ from ours.
const tieSlack = 1024 / 8

// Replan brings the plan up to date. What changes becomes pending.
func (t *Table) Replan() {
	if len(t.dirty.members) == 0 {
		return
	}
	for _, tr := range t.trees {
		tr.grow(len(t.edges))
		t.recompute(tr, t.dirty.members)
	}
	t.dirty.clear()
	t.rounds = nil
}

func (tr *tree) grow(nodes int) {
	if more := nodes - len(tr.next); more > 0 {
		unreached := slices.Repeat([]uint32{infinite}, more)
		tr.olsr, tr.cost = append(tr.olsr, unreached...), append(tr.cost, unreached...)
		tr.next = append(tr.next, slices.Repeat([]Node{None}, more)...)
		tr.isPending = append(tr.isPending, make([]bool, more)...)
	}
}

func (t *Table) recompute(tr *tree, dirty []Node) {
	t.affected.clear()
	for _, n := range dirty {
		t.affected.add(n)
	}
	t.propagate(tr.olsr, func(n Node) uint32 { return t.olsrDistance(tr, n) }, func(a *Arc) uint32 { return a.ETX })
	cost := func(n Node) uint32 {
		cost, _ := t.choose(tr, n)
		return cost
	}
	t.propagate(tr.cost, cost, func(a *Arc) uint32 { return a.Weight })
	for _, n := range t.affected.members {
		if t.roles[n] == Legacy {
			continue
		}
		if _, next := t.choose(tr, n); next != tr.next[n] {
			tr.next[n] = next
			tr.markPending(n)
		}
	}
}

func (t *Table) olsrKnows(from Node, e *edge) bool {
	return t.roles[from] != ControllerOnly && t.roles[e.to] != ControllerOnly
}

func (t *Table) olsrDistance(tr *tree, n Node) uint32 {
	if n == tr.root {
		return 0
	}
	best := uint32(infinite)
	for i := range t.edges[n] {
		if e := &t.edges[n][i]; add(tr.olsr[e.to], e.out.ETX) < best && t.olsrKnows(n, e) {
			best = add(tr.olsr[e.to], e.out.ETX)
		}
	}
	return best
}

func (t *Table) olsrMayTake(tr *tree, from Node, e *edge) bool {
	return tr.olsr[e.to] < tr.olsr[from] && add(tr.olsr[e.to], e.out.ETX) <= add(tr.olsr[from], tieSlack) && t.olsrKnows(from, e)
}

// choose returns a router's cost and next hop, given its neighbours' costs. Of
// equal choices it prefers OLSR's, and then the one that it has made before.
func (t *Table) choose(tr *tree, n Node) (cost uint32, next Node) {
	if n == tr.root {
		return 0, None
	}
	steerable := t.roles[n] == ControllerOnly || t.roles[n] == Steerable && !tr.suspended && !t.passive
	unsteered, steered, next := uint32(0), uint32(infinite), None
	for i := range t.edges[n] {
		e := &t.edges[n][i]
		through := add(tr.cost[e.to], e.out.Weight)
		if through > unsteered && t.olsrMayTake(tr, n, e) {
			unsteered = through
		}
		if steerable && e.out.Selectable && (through < steered || through == steered && e.to == tr.next[n]) {
			steered, next = through, e.to
		}
	}
	if unsteered == 0 {
		unsteered = infinite
	}
	if unsteered <= steered {
		return unsteered, None
	}
	return steered, next
}

// propagate makes every router's value equal to what derive gives from its neighbours' values. It starts from the affected
// routers, and adds to those all that see a value change. This is the incremental algorithm of Ramalingam and Reps: a value
// that has to rise is first set to infinite, with all that depend on it, so nothing counts to infinity.
func (t *Table) propagate(values []uint32, derive func(Node) uint32, length func(*Arc) uint32) {
	for _, n := range t.affected.members {
		if derived := derive(n); derived != values[n] {
			t.enqueue(n, min(derived, values[n]))
		}
	}
	for t.queue.Len() > 0 {
		n, key := t.dequeue()
		if key != t.queued[n] {
			continue
		}
		t.queued[n] = infinite
		derived := derive(n)
		low := min(derived, values[n])
		switch {
		case derived == values[n]:
			continue
		case low > key:
			t.enqueue(n, low)
			continue
		case derived < values[n]:
			values[n] = derived
		default:
			values[n] = infinite
			t.enqueue(n, derived)
		}
		t.affected.add(n)
		for i := range t.edges[n] {
			e := &t.edges[n][i]
			t.affected.add(e.to)
			if add(low, length(&e.back)) <= values[e.to] {
				t.enqueue(e.to, add(low, length(&e.back)))
			}
		}
	}
}

// scratch is working memory.
type scratch struct {
	affected set
	queue    pqueue.Queue[entry]
	queued   []uint32 // each router's key in the queue, or infinite
}

func (s *scratch) enqueue(n Node, key uint32) {
	if key < s.queued[n] {
		s.queued[n] = key
		s.queue.Push(entry(key)<<16 | entry(n))
	}
}

func (s *scratch) dequeue() (n Node, key uint32) {
	first := s.queue.Pop()
	return Node(first), uint32(first >> 16)
}

// An entry of the queue is a key followed by a router, so that equal keys are ordered by router.
type entry uint64

func (e entry) Before(other entry) bool { return e < other }

// A set of routers is cleared in the time that it took to fill.
type set struct {
	members []Node
	has     [MaxNodes]bool
}

func (s *set) add(n Node) {
	if !s.has[n] {
		s.has[n] = true
		s.members = append(s.members, n)
	}
}

func (s *set) clear() {
	for _, n := range s.members {
		s.has[n] = false
	}
	s.members = s.members[:0]
}
