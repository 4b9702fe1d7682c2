// Package frontier is the queue of the controller's shortest-path searches.
package frontier

import "container/heap"

// An Item knows its place among others.
type Item[T any] interface{ Before(T) bool }

// A Queue yields its first item. One with at most one item is ready.
type Queue[T Item[T]] []T

// Add puts an item in.
func (q *Queue[T]) Add(item T) { heap.Push((*ordered[T])(q), item) }

// Take removes the first item. There must be one.
func (q *Queue[T]) Take() T { return heap.Pop((*ordered[T])(q)).(T) }

type ordered[T Item[T]] []T

func (o *ordered[T]) Len() int           { return len(*o) }
func (o *ordered[T]) Less(i, j int) bool { return (*o)[i].Before((*o)[j]) }
func (o *ordered[T]) Swap(i, j int)      { (*o)[i], (*o)[j] = (*o)[j], (*o)[i] }
func (o *ordered[T]) Push(item any)      { *o = append(*o, item.(T)) }

func (o *ordered[T]) Pop() any {
	last := (*o)[len(*o)-1]
	*o = (*o)[:len(*o)-1]
	return last
}
