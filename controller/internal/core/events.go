package core

import (
	"context"
	"fmt"
	"time"
)

const maxSubscribers, eventBacklog = 64, 1024

// Events returns what happens from now on. The channel closes when ctx ends, or after an event of the kind lost.
func (c *Core) Events(ctx context.Context) (<-chan Event, error) {
	return ask(ctx, c, func() (<-chan Event, error) {
		if len(c.subscribers) == maxSubscribers {
			return nil, fmt.Errorf("%w: %d event streams", ErrLimit, maxSubscribers)
		}
		events := make(chan Event, eventBacklog)
		c.subscribers[events] = true
		context.AfterFunc(ctx, func() { c.inbox <- func() { c.unsubscribe(events) } })
		return events, nil
	})
}

func (c *Core) unsubscribe(events chan Event) {
	if c.subscribers[events] {
		delete(c.subscribers, events)
		close(events)
	}
}

func (c *Core) emit(e Event) {
	e.At = time.Now()
	for events := range c.subscribers {
		if len(events) < eventBacklog-1 {
			events <- e
			continue
		}
		events <- Event{At: e.At, Kind: "lost"}
		c.unsubscribe(events)
	}
}
