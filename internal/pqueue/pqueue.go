// Package pqueue is a priority queue, for shortest-path searches and timers.
package pqueue

import "container/heap"

// An Item knows whether it leaves the queue before another.
type Item[T any] interface{ Before(T) bool }

// A Queue is a heap, so Items[0] is the next to leave. The zero value is an empty queue.
type Queue[T Item[T]] struct {
	Items []T
	// Moved, if set, is told each new index of an item. Fix and Remove need that index.
	Moved func(item T, index int)
}

// Len returns the number of items.
func (q *Queue[T]) Len() int { return len(q.Items) }

// Push adds an item. Unlike heap.Push it does not allocate for each, which a route calculation would feel.
func (q *Queue[T]) Push(item T) {
	q.Items = append(q.Items, item)
	last := len(q.Items) - 1
	if q.Moved != nil {
		q.Moved(item, last)
	}
	q.Fix(last)
}

// Pop removes and returns the first item. The queue must not be empty.
func (q *Queue[T]) Pop() T { return q.Remove(0) }

// Remove removes and returns the item at an index.
func (q *Queue[T]) Remove(index int) T {
	item := q.Items[index]
	heap.Remove((*heapAdapter[T])(q), index)
	return item
}

// Fix restores the order after the item at an index has changed.
func (q *Queue[T]) Fix(index int) { heap.Fix((*heapAdapter[T])(q), index) }

// heapAdapter keeps the methods of heap.Interface off Queue. Items never pass through its Push and Pop.
type heapAdapter[T Item[T]] Queue[T]

func (h *heapAdapter[T]) Len() int           { return len(h.Items) }
func (h *heapAdapter[T]) Less(i, j int) bool { return h.Items[i].Before(h.Items[j]) }
func (h *heapAdapter[T]) Push(any)           {}

func (h *heapAdapter[T]) Swap(i, j int) {
	h.Items[i], h.Items[j] = h.Items[j], h.Items[i]
	if h.Moved != nil {
		h.Moved(h.Items[i], i)
		h.Moved(h.Items[j], j)
	}
}

func (h *heapAdapter[T]) Pop() any {
	last := len(h.Items) - 1
	clear(h.Items[last:]) // so that the collector can free what the item points to
	h.Items = h.Items[:last]
	return nil
}
