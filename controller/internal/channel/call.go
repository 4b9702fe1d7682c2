package channel

import (
	"context"
	"slices"

	of "meshflow/openflow"
)

// maxReplies bounds the messages that one call collects.
const maxReplies = 1024

// A call collects the replies whose transaction ids lie from first to barrier.
type call struct {
	first, barrier uint32
	replies        []of.Message
	done           chan struct{}
}

// Call sends messages followed by a barrier and returns their replies. Serve does not pass these to its receive function.
func (c *Conn) Call(ctx context.Context, messages ...of.Message) ([]of.Message, error) {
	c.mu.Lock()
	pending := &call{first: c.xid + 1, barrier: c.xid + 1 + uint32(len(messages)), done: make(chan struct{})}
	c.xid = pending.barrier
	c.calls = append(c.calls, pending)
	c.mu.Unlock()
	for i, m := range messages {
		c.Reply(pending.first+uint32(i), m)
	}
	c.Reply(pending.barrier, &of.BarrierRequest{})
	select {
	case <-pending.done:
		return pending.replies, nil
	case <-c.ended:
		return nil, context.Canceled
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// collect adds a reply to the call that waits for it, and reports whether there is one.
func (c *Conn) collect(xid uint32, m of.Message) bool {
	switch m.(type) {
	case *of.BarrierReply, *of.MultipartReply, *of.ErrorMessage:
	default:
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for at, pending := range c.calls {
		switch {
		case xid-pending.first > pending.barrier-pending.first:
			continue
		case xid == pending.barrier:
			c.calls = slices.Delete(c.calls, at, at+1)
			close(pending.done)
		case len(pending.replies) < maxReplies:
			pending.replies = append(pending.replies, m)
		}
		return true
	}
	return false
}
