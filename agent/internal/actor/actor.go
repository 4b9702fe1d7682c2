// Package actor has what the daemon's services need to work side by side. Each service keeps its
// state on one goroutine. It passes on only its latest state, so that a slow one holds up no other.
package actor

import (
	"context"
	"errors"
	"sync"
	"time"
)

// A Mailbox holds the latest value posted to it.
type Mailbox[T any] chan T

// NewMailbox returns an empty one.
func NewMailbox[T any]() Mailbox[T] { return make(Mailbox[T], 1) }

// Post replaces a value that was not yet taken. It never waits.
func (m Mailbox[T]) Post(value T) {
	for {
		select {
		case m <- value:
			return
		default:
			m.Poll(new(T))
		}
	}
}

// Poll moves the value to *into, if there is one.
func (m Mailbox[T]) Poll(into *T) {
	select {
	case *into = <-m:
	default:
	}
}

// TrySend drops the value if the queue is full.
func TrySend[T any](queue chan<- T, value T) {
	select {
	case queue <- value:
	default:
	}
}

// Send waits for room in the queue, or until ctx ends.
func Send[T any](ctx context.Context, queue chan<- T, value T) {
	select {
	case queue <- value:
	case <-ctx.Done():
	}
}

// A Signal says that something has happened once or more.
type Signal chan struct{}

// NewSignal returns one that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise never waits.
func (s Signal) Raise() { TrySend(s, struct{}{}) }

// A Feed gives one service's latest state to several others. Nobody changes a value that has been published.
type Feed[T any] struct {
	mu          sync.Mutex
	latest      T
	published   bool
	subscribers []Mailbox[T]
}

// Publish never waits.
func (f *Feed[T]) Publish(value T) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.latest, f.published = value, true
	for _, subscriber := range f.subscribers {
		subscriber.Post(value)
	}
}

// Subscribe returns a mailbox that starts with the latest value, if there has been one.
func (f *Feed[T]) Subscribe() Mailbox[T] {
	f.mu.Lock()
	defer f.mu.Unlock()
	subscriber := NewMailbox[T]()
	if f.published {
		subscriber.Post(f.latest)
	}
	f.subscribers = append(f.subscribers, subscriber)
	return subscriber
}

// Latest returns the zero value before the first Publish.
func (f *Feed[T]) Latest() T {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.latest
}

// Calls lets other goroutines run a function on the goroutine that owns some state.
type Calls chan func()

// Call returns when f has run, or with an error if ctx ends before f starts.
func (c Calls) Call(ctx context.Context, f func()) error {
	done := make(chan struct{})
	select {
	case c <- func() { f(); close(done) }:
		<-done
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Sleep reports whether the time has passed before ctx ended.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// ErrHandOver ends the services' context when another daemon will take over. Routes,
// hooks, flows and sysctls then stay as they are, and the mesh is not told.
var ErrHandOver = errors.New("handing over")

// HandingOver reports whether ctx has ended with ErrHandOver.
func HandingOver(ctx context.Context) bool { return errors.Is(context.Cause(ctx), ErrHandOver) }
