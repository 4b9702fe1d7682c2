package channel

import (
	"context"

	of "meshflow/openflow"
)

// maxAnswers bounds the parts that one call collects.
const maxAnswers = 1024

// A call gathers the answers to the transactions from first up to its barrier.
type call struct {
	first, barrier uint32
	answers        []of.Message
	done           chan struct{}
}

// Call sends messages and a barrier, and returns their answers, which Serve's receiver then does not get.
func (c *Conn) Call(ctx context.Context, messages ...of.Message) ([]of.Message, error) {
	c.mu.Lock()
	k := &call{first: c.xid + 1, barrier: c.xid + 1 + uint32(len(messages)), done: make(chan struct{})}
	c.xid, c.calls = k.barrier, append(c.calls, k)
	c.mu.Unlock()
	for i, m := range messages {
		c.Reply(k.first+uint32(i), m)
	}
	c.Reply(k.barrier, &of.BarrierRequest{})
	select {
	case <-k.done:
		return k.answers, nil
	case <-c.ended:
		return nil, context.Canceled
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// collect reports whether a message answers a call.
func (c *Conn) collect(xid uint32, m of.Message) bool {
	switch m.(type) {
	case *of.BarrierReply, *of.MultipartReply, *of.ErrorMessage:
	default:
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for at, k := range c.calls {
		switch {
		case xid-k.first > k.barrier-k.first:
			continue
		case xid == k.barrier:
			c.calls = append(c.calls[:at], c.calls[at+1:]...)
			close(k.done)
		case len(k.answers) < maxAnswers:
			k.answers = append(k.answers, m)
		}
		return true
	}
	return false
}
