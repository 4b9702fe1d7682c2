// Package history passes events to their subscribers, and keeps short time series. Both are in memory only.
package history

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"meshflow/controller/internal/api"
)

const maxSubscribers, backlog = 64, 1024

// Events is the controller's stream of events. It is safe for concurrent use.
type Events struct {
	mu                sync.Mutex // guards the fields below
	subscribers       map[chan api.Event]bool
	membershipChanged time.Time
}

// NewEvents returns a stream without subscribers.
func NewEvents() *Events {
	return &Events{subscribers: map[chan api.Event]bool{}, membershipChanged: time.Now()}
}

// Subscribe returns the events from now on. The channel closes when ctx ends, or after an event of the kind "lost".
func (e *Events) Subscribe(ctx context.Context) (<-chan api.Event, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if len(e.subscribers) == maxSubscribers {
		return nil, fmt.Errorf("%w: %d event streams", api.ErrLimit, maxSubscribers)
	}
	subscriber := make(chan api.Event, backlog)
	e.subscribers[subscriber] = true
	context.AfterFunc(ctx, func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		e.unsubscribe(subscriber)
	})
	return subscriber, nil
}

func (e *Events) unsubscribe(subscriber chan api.Event) {
	if e.subscribers[subscriber] {
		delete(e.subscribers, subscriber)
		close(subscriber)
	}
}

// Emit stamps an event with the time and sends it. It never waits: a subscriber whose backlog is full is dropped.
func (e *Events) Emit(event api.Event) {
	e.mu.Lock()
	defer e.mu.Unlock()
	event.At = time.Now()
	if strings.HasPrefix(event.Kind, "router-") {
		e.membershipChanged = event.At
	}
	for subscriber := range e.subscribers {
		if len(subscriber) < backlog-1 {
			subscriber <- event
			continue
		}
		subscriber <- api.Event{At: event.At, Kind: "lost"}
		e.unsubscribe(subscriber)
	}
}

// MembershipChanged returns when a router last connected, disconnected, appeared or vanished, or else when e was made.
func (e *Events) MembershipChanged() time.Time {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.membershipChanged
}
