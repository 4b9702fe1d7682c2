package routing

import (
	"container/heap"
	"slices"
)

// tieSlack is by how much a legacy router's idea of a path's ETX may differ from ours.
const tieSlack = 1024 / 8

// Replan brings the plan up to date. What changes becomes pending.
func (t *Table) Replan() {
	if len(t.dirty.members) == 0 {
		return
	}
	for _, tr := range t.trees {
		tr.grow(len(t.edges))
		t.mend(tr, t.dirty.members)
	}
	t.dirty.clear()
	t.rounds = nil
}

func (tr *tree) grow(nodes int) {
	if more := nodes - len(tr.next); more > 0 {
		unreached := slices.Repeat([]uint32{infinite}, more)
		tr.olsr, tr.cost = append(tr.olsr, unreached...), append(tr.cost, unreached...)
		tr.next, tr.isPending = append(tr.next, slices.Repeat([]Node{None}, more)...), append(tr.isPending, make([]bool, more)...)
	}
}

func (t *Table) mend(tr *tree, dirty []Node) {
	t.affected.clear()
	for _, n := range dirty {
		t.affected.add(n)
	}
	t.settle(tr.olsr, func(n Node) uint32 { return t.olsrDistance(tr, n) }, func(a *Arc) uint32 { return a.ETX })
	t.settle(tr.cost, func(n Node) uint32 { cost, _ := t.choose(tr, n); return cost }, func(a *Arc) uint32 { return a.Weight })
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
	return t.roles[from] != Dependent && t.roles[e.to] != Dependent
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
	obeys := t.roles[n] == Dependent || t.roles[n] == Steerable && !tr.suspended && !t.passive
	unsteered, steered, next := uint32(0), uint32(infinite), None
	for i := range t.edges[n] {
		e := &t.edges[n][i]
		through := add(tr.cost[e.to], e.out.Weight)
		if through > unsteered && t.olsrMayTake(tr, n, e) {
			unsteered = through
		}
		if obeys && e.out.Named && (through < steered || through == steered && e.to == tr.next[n]) {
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

// settle makes every router's value what its neighbours' values give, starting
// from the affected ones, to which it adds all that saw a value change. It is
// the algorithm of Ramalingam and Reps: a value that has to rise is first
// voided, with all that rests on it, so nothing counts to infinity.
func (t *Table) settle(values []uint32, given func(Node) uint32, length func(*Arc) uint32) {
	for _, n := range t.affected.members {
		if due := given(n); due != values[n] {
			t.enqueue(n, min(due, values[n]))
		}
	}
	for len(t.queue) > 0 {
		n, key := t.dequeue()
		if key != t.queued[n] {
			continue
		}
		t.queued[n] = infinite
		due := given(n)
		low := min(due, values[n])
		switch {
		case due == values[n]:
			continue
		case low > key:
			t.enqueue(n, low)
			continue
		case due < values[n]:
			values[n] = due
		default:
			values[n] = infinite
			t.enqueue(n, due)
		}
		t.affected.add(n)
		for i := range t.edges[n] {
			e := &t.edges[n][i]
			if t.affected.add(e.to); add(low, length(&e.back)) <= values[e.to] {
				t.enqueue(e.to, add(low, length(&e.back)))
			}
		}
	}
}

// scratch is working memory.
type scratch struct {
	affected set
	queue    queue
	queued   []uint32 // each router's key in the queue, or infinite
}

func (s *scratch) enqueue(n Node, key uint32) {
	if key < s.queued[n] {
		s.queued[n], s.queue = key, append(s.queue, uint64(key)<<16|uint64(n))
		heap.Fix(&s.queue, len(s.queue)-1)
	}
}

func (s *scratch) dequeue() (n Node, key uint32) {
	first := s.queue[0]
	heap.Pop(&s.queue)
	return Node(first), uint32(first >> 16)
}

// A queue is a heap of keys with their routers. Passing those through Push and Pop would allocate.
type queue []uint64

func (q queue) Len() int           { return len(q) }
func (q queue) Less(i, j int) bool { return q[i] < q[j] }
func (q queue) Swap(i, j int)      { q[i], q[j] = q[j], q[i] }
func (q *queue) Push(any)          { *q = append(*q, 0) }

func (q *queue) Pop() any {
	*q = (*q)[:len(*q)-1]
	return nil
}

// A set of routers is cleared in the time that it took to fill.
type set struct {
	members []Node
	has     [MaxNodes]bool
}

func (s *set) add(n Node) {
	if !s.has[n] {
		s.has[n], s.members = true, append(s.members, n)
	}
}

func (s *set) clear() {
	for _, n := range s.members {
		s.has[n] = false
	}
	s.members = s.members[:0]
}
