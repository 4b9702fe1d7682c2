package pqueue

import (
	"math/rand/v2"
	"slices"
	"testing"
)

type entry struct{ key, index int }

func (e *entry) Before(other *entry) bool { return e.key < other.key }

func TestItemsLeaveInOrderAfterChangesAndRemovals(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	queue := Queue[*entry]{Moved: func(e *entry, index int) { e.index = index }}
	var entries []*entry
	for range 500 {
		e := &entry{key: random.IntN(200)}
		entries = append(entries, e)
		queue.Push(e)
	}
	var want []int
	for n, e := range entries {
		switch n % 3 {
		case 0:
			if queue.Remove(e.index) != e {
				t.Fatalf("index %d held another item", e.index)
			}
			continue
		case 1:
			e.key = random.IntN(200)
			queue.Fix(e.index)
		}
		want = append(want, e.key)
	}
	slices.Sort(want)
	var got []int
	for queue.Len() > 0 {
		got = append(got, queue.Pop().key)
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

type number int

func (n number) Before(other number) bool { return n < other }

func TestAQueueWithRoomDoesNotAllocate(t *testing.T) {
	queue := Queue[number]{Items: make([]number, 0, 2)}
	allocations := testing.AllocsPerRun(10, func() {
		queue.Push(2000)
		queue.Push(1000)
		queue.Pop()
		queue.Pop()
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}
