package radio

import (
	"cmp"
	"slices"
)

// QueueLimit is how many frames a station holds.
const QueueLimit = 64

// A queue serves its flows round robin. A FIFO has only one.
type queue struct {
	flows  [][]*Frame // whose turn is next comes first
	length int
}

// pushTail drops what does not fit, control frames too, as many drivers, bridges and shapers do. It returns false then.
func (q *queue) pushTail(f *Frame) bool {
	f.Flow, f.Urgent = 0, false
	return q.length < QueueLimit && q.pushFair(f)
}

// pushFair drops from the longest flow, as Linux's Wi-Fi stack does, and returns false then.
// So a bulk transfer does not hold up a router's HELLOs and probes.
func (q *queue) pushFair(f *Frame) bool {
	if at := slices.IndexFunc(q.flows, func(frames []*Frame) bool { return frames[0].Flow == f.Flow }); at >= 0 {
		q.flows[at] = append(q.flows[at], f)
	} else {
		q.flows = append(q.flows, []*Frame{f})
	}
	if q.length < QueueLimit {
		q.length++
		return true
	}
	longest := slices.MaxFunc(q.flows, func(a, b []*Frame) int { return cmp.Compare(len(a), len(b)) })
	at := slices.IndexFunc(q.flows, func(frames []*Frame) bool { return frames[0] == longest[0] })
	q.flows[at] = longest[1:]
	if len(longest) == 1 {
		q.flows = slices.Delete(q.flows, at, at+1)
	}
	return false
}

func (q *queue) pop() *Frame {
	if q.length == 0 {
		return nil
	}
	turn := max(0, slices.IndexFunc(q.flows, func(frames []*Frame) bool { return frames[0].Urgent }))
	frames := q.flows[turn]
	q.flows = slices.Delete(q.flows, turn, turn+1)
	q.length--
	if len(frames) > 1 {
		q.flows = append(q.flows, frames[1:])
	}
	return frames[0]
}
