package flowtable

import (
	"container/heap"
	"math"
	"time"

	of "meshflow/openflow"
)

// timerHeap holds the flows that can expire, soonest first.
type timerHeap []*Flow

func (h timerHeap) Len() int           { return len(h) }
func (h timerHeap) Less(i, j int) bool { return h[i].deadline < h[j].deadline }

func (h timerHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].timerIndex, h[j].timerIndex = int32(i), int32(j)
}

func (h *timerHeap) Push(x any) {
	f := x.(*Flow)
	f.timerIndex = int32(len(*h))
	*h = append(*h, f)
}

func (h *timerHeap) Pop() any {
	last := len(*h) - 1
	f := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return f
}

func (f *Flow) expires() bool { return f.IdleTimeout != 0 || f.HardTimeout != 0 }

func after(start time.Duration, seconds uint16) time.Duration {
	if seconds == 0 {
		return math.MaxInt64
	}
	return start + time.Duration(seconds)*time.Second
}

func (f *Flow) nextDeadline(lastUsed time.Duration) time.Duration {
	return min(after(f.created, f.HardTimeout), after(lastUsed, f.IdleTimeout))
}

// NextExpiry returns when Expire next has work, if any flow has a timeout.
func (p *Pipeline) NextExpiry() (time.Time, bool) {
	if len(p.timers) == 0 {
		return time.Time{}, false
	}
	return p.epoch.Add(p.timers[0].deadline), true
}

// Expire removes the flows whose time is up. It reads a flow's counter only
// when the flow would expire without traffic, so idle tables cost nothing.
func (p *Pipeline) Expire(now time.Time) {
	elapsed := now.Sub(p.epoch)
	for len(p.timers) > 0 && p.timers[0].deadline <= elapsed {
		f := p.timers[0]
		if after(f.created, f.HardTimeout) <= elapsed {
			p.remove(f, of.RemovedHardTimeout)
			continue
		}
		lastUsed := max(f.created, p.usage(f.Counter)[0].LastUsed.Sub(p.epoch))
		if f.deadline = f.nextDeadline(lastUsed); f.deadline <= elapsed {
			p.remove(f, of.RemovedIdleTimeout)
		} else {
			heap.Fix(&p.timers, 0)
		}
	}
}

func (p *Pipeline) report(r removal, now time.Time) *of.FlowRemoved {
	f := r.flow
	return &of.FlowRemoved{
		Cookie: f.Cookie, Priority: f.Priority, Reason: r.reason, TableID: f.Subtable.Table,
		Age:         of.AgeOf(now.Sub(p.epoch) - f.created),
		IdleTimeout: f.IdleTimeout, HardTimeout: f.HardTimeout,
		Counter: p.usage(f.Counter)[0].Counter,
		Match:   of.UnpackMatch(f.match),
	}
}
