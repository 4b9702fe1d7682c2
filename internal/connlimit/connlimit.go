// Package connlimit bounds the connections of a server so that idle clients cannot lock others out.
//
// A server marks the times when it waits for a client. While all slots are taken, a
// new client gets the slot of the client that has kept the server waiting the longest.
package connlimit

import (
	"context"
	"io"
	"sync"
	"time"
)

// A Limiter hands out a fixed number of slots. It is safe for concurrent use.
type Limiter struct {
	grace time.Duration
	taken chan struct{} // one element for each slot in use

	mu      sync.Mutex
	waiting map[*Slot]time.Time // since when each has waited for its client
}

// New returns a limiter that evicts only clients that have been waited for longer than grace.
func New(slots int, grace time.Duration) *Limiter {
	return &Limiter{grace: grace, taken: make(chan struct{}, slots), waiting: map[*Slot]time.Time{}}
}

// A Slot is one connection's share of a Limiter.
type Slot struct {
	limiter *Limiter
	evict   func()
}

// Acquire waits for a slot until ctx ends. If the slot is later needed for a new client,
// evict is called. That must close the connection, so that its owner calls Release.
func (l *Limiter) Acquire(ctx context.Context, evict func()) (*Slot, error) {
	slot := &Slot{l, evict}
	for {
		select {
		case l.taken <- struct{}{}:
			return slot, nil
		default:
		}
		retry := l.evictIdlest()
		select {
		case l.taken <- struct{}{}:
			return slot, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(retry):
		}
	}
}

// evictIdlest evicts one client if any has been idle for longer than the grace period. It returns when to look again.
func (l *Limiter) evictIdlest() (retry time.Duration) {
	l.mu.Lock()
	var idlest *Slot
	var longest time.Duration
	for slot, since := range l.waiting {
		if waited := time.Since(since); waited > longest {
			idlest, longest = slot, waited
		}
	}
	if longest < l.grace {
		l.mu.Unlock()
		return l.grace - longest
	}
	delete(l.waiting, idlest)
	l.mu.Unlock()
	idlest.evict()
	return l.grace
}

// Idle says that the server waits for the client from now on.
func (s *Slot) Idle() {
	s.limiter.mu.Lock()
	defer s.limiter.mu.Unlock()
	s.limiter.waiting[s] = time.Now()
}

// Busy says that the server no longer waits for the client, which is then safe from eviction.
func (s *Slot) Busy() {
	s.limiter.mu.Lock()
	defer s.limiter.mu.Unlock()
	delete(s.limiter.waiting, s)
}

// Release gives the slot back. Call it once.
func (s *Slot) Release() {
	s.Busy()
	<-s.limiter.taken
}

// Writer returns a writer that counts the slot as idle while a write to w is blocked.
func (s *Slot) Writer(w io.Writer) io.Writer { return slotWriter{s, w} }

type slotWriter struct {
	slot *Slot
	out  io.Writer
}

func (w slotWriter) Write(data []byte) (int, error) {
	w.slot.Idle()
	defer w.slot.Busy()
	return w.out.Write(data)
}
