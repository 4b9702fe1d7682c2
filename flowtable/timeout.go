package flowtable

import (
	"math"
	"time"

	of "meshflow/openflow"
)

// A flowTimer is a flow in the queue of those that can expire. It keeps Before out of Flow's exported methods.
type flowTimer struct{ *Flow }

func (t flowTimer) Before(other flowTimer) bool { return t.deadline < other.deadline }
func (t flowTimer) setIndex(index int)          { t.timerIndex = int32(index) }

func (f *Flow) expires() bool { return f.IdleTimeout != 0 || f.HardTimeout != 0 }

// timeoutAt returns when a timeout that runs from start ends. A timeout of zero never does.
func timeoutAt(start time.Duration, seconds uint16) time.Duration {
	if seconds == 0 {
		return math.MaxInt64
	}
	return start + time.Duration(seconds)*time.Second
}

func (f *Flow) nextDeadline(lastUsed time.Duration) time.Duration {
	return min(timeoutAt(f.created, f.HardTimeout), timeoutAt(lastUsed, f.IdleTimeout))
}

// NextExpiry returns when Expire next has work, if any flow has a timeout.
func (p *Pipeline) NextExpiry() (time.Time, bool) {
	if p.timers.Len() == 0 {
		return time.Time{}, false
	}
	return p.epoch.Add(p.timers.Items[0].deadline), true
}

// Expire removes the flows whose time is up. It reads a flow's counter only
// when the flow would expire without traffic, so idle tables cost nothing.
func (p *Pipeline) Expire(now time.Time) {
	elapsed := now.Sub(p.epoch)
	for p.timers.Len() > 0 && p.timers.Items[0].deadline <= elapsed {
		f := p.timers.Items[0].Flow
		if timeoutAt(f.created, f.HardTimeout) <= elapsed {
			p.remove(f, of.RemovedHardTimeout)
			continue
		}
		lastUsed := max(f.created, p.usage(f.Counter)[0].LastUsed.Sub(p.epoch))
		f.deadline = f.nextDeadline(lastUsed)
		if f.deadline <= elapsed {
			p.remove(f, of.RemovedIdleTimeout)
		} else {
			p.timers.Fix(0)
		}
	}
}

func (p *Pipeline) flowRemovedMessage(r removal, now time.Time) *of.FlowRemoved {
	f := r.flow
	return &of.FlowRemoved{
		Cookie: f.Cookie, Priority: f.Priority, Reason: r.reason, TableID: f.Subtable.Table,
		Age:         of.AgeOf(now.Sub(p.epoch) - f.created),
		IdleTimeout: f.IdleTimeout, HardTimeout: f.HardTimeout,
		Counter: p.usage(f.Counter)[0].Counter,
		Match:   of.UnpackMatch(f.match),
	}
}
